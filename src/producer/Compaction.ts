import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Schedule from "effect/Schedule"
import type { FoldError, RepositoryError, StreamError } from "../model/errors.js"
import { quoted } from "../model/text.js"
import { type StreamRecord, tailOf } from "../storage/records.js"
import { type Repositories, repositories, type Store } from "../storage/Store.js"
import { compact, type CompactRequest } from "./compact.js"
import { advanceRetention, oldestReadableOffset } from "./retention.js"
import { type PublishedSnapshot, publishedSnapshot } from "./snapshotPages.js"
import { requireStream } from "./streamRecords.js"
import { removeGarbage, sweepSnapshots } from "./sweep.js"
import { summarize } from "./worker.js"

/** How to compact. */
export interface CompactionOptions extends CompactRequest {
  /**
   * Whether to drop the history that the new snapshot covers. A schedule keeps the feed after each snapshot that is
   * still in its grace period, so that a slow replica can finish. Defaults to false.
   */
  readonly trim?: boolean | undefined
}

/** What to compact, and when. */
export interface ScheduledCompactionOptions extends CompactionOptions {
  readonly schedule: Schedule.Schedule<unknown>
  /** Defaults to every stream that has changed since its latest snapshot. */
  readonly streams?: ReadonlyArray<string> | undefined
}

const LIST_BATCH = 500

const trimTo = (store: Repositories, name: string, offset: number) =>
  advanceRetention(store, name, offset).pipe(
    Effect.flatMap((stream) => removeGarbage(store, stream)),
    // It has been trimmed further already.
    Effect.catchIf((error) => error._tag === "StreamError" && error.reason === "Gone", () => Effect.void)
  )

const run = Effect.fnUntraced(function*(name: string, options: CompactionOptions = {}) {
  const store = yield* repositories
  yield* sweepSnapshots(store)
  const { skipped, snapshot } = yield* compact(store, options, name)
  if (options.trim) yield* trimTo(store, name, snapshot.offset)
  return { ...publishedSnapshot(snapshot), ...options.skipUnfoldable && { skipped } }
})

const runScheduled = Effect.fnUntraced(function*(store: Repositories, name: string, options: CompactionOptions) {
  yield* run(name, { ...options, trim: false })
  if (options.trim) yield* trimTo(store, name, yield* oldestReadableOffset(store, yield* requireStream(store, name)))
})

/** The streams that have something to fold, or history that has been kept for a grace period. */
const streamsWithWork = Effect.fnUntraced(function*(store: Repositories, { trim }: CompactionOptions) {
  const names: Array<string> = []
  for (let after: number | undefined = -1; after !== undefined;) {
    const streams: ReadonlyArray<StreamRecord> = yield* store.streams.list(after, LIST_BATCH)
    for (const stream of streams) {
      const covered = stream.snapshot?.offset ?? 0
      const canTrim = trim && stream.snapshot?.boundary !== undefined && stream.retainedOffset < covered
      if (!stream.deleted && (tailOf(stream) > covered || canTrim)) names.push(stream.name)
    }
    after = streams.at(-1)?.id
  }
  return names
})

const runOnSchedule = Effect.fnUntraced(function*(options: ScheduledCompactionOptions) {
  const store = yield* repositories
  const logged = (what: string) => Effect.catchAllCause((cause) => Effect.logWarning(`${what}: ${summarize(cause)}`))
  const names = options.streams ? Effect.succeed(options.streams) : streamsWithWork(store, options)
  yield* Effect.flatMap(
    names,
    Effect.forEach((name) => runScheduled(store, name, options).pipe(logged(`Compacting ${quoted(name)} failed`)))
  ).pipe(
    logged("Compaction failed"),
    Effect.schedule(options.schedule),
    Effect.interruptible,
    Effect.forkScoped
  )
})

/** Makes snapshots from a feed's own entities, by `Entity-Key`: PUT replaces, DELETE removes and PATCH merges. */
export const Compaction = {
  /**
   * Folds the latest snapshot and the feed since then into a new snapshot, while publishing goes on. An entity that
   * cannot be folded stops the run, and nothing is published or trimmed.
   */
  run: (
    stream: string,
    options?: CompactionOptions
  ): Effect.Effect<PublishedSnapshot, FoldError | StreamError | RepositoryError, Store> => run(stream, options),

  /** Compacts on a schedule. A failure is logged, and the next run tries again. */
  layer: (options: ScheduledCompactionOptions): Layer.Layer<never, never, Store> =>
    Layer.scopedDiscard(runOnSchedule(options))
}

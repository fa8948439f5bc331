import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Schedule from "effect/Schedule"
import * as ScheduleIntervals from "effect/ScheduleIntervals"
import { millisOfMicros } from "../internal/calendar.js"
import { quoted } from "../internal/safeText.js"
import { summarize } from "../internal/workers.js"
import { firstOffsetToKeep } from "../log/cleanup/historyLimit.js"
import { oldestReadableOffset, trimTo } from "../log/cleanup/retention.js"
import { sweepSnapshots } from "../log/cleanup/sweep.js"
import type { CompactRequest } from "../log/LogOptions.js"
import { type PublishedSnapshot, publishedSnapshot } from "../log/PublishedSnapshot.js"
import { readFrom } from "../log/read/logReads.js"
import { compact } from "../log/snapshots/compact.js"
import { findStream, requireStream } from "../log/streams/streamRecords.js"
import type { FoldError, RepositoryError, StreamError } from "../model/errors.js"
import { effect3Only } from "../model/internal/effect4.js"
import { type Repositories, repositories, sourceOf } from "../storage/internal/storeServices.js"
import type { Store } from "../storage/Store.js"
import { type StreamRecord, tailOf, withStagedShown } from "../storage/storedRecords.js"

/** How to compact. */
export interface CompactionOptions extends CompactRequest {
  /**
   * Whether to drop the history that the new snapshot covers. A schedule keeps the feed after each snapshot that is
   * still in its grace period, so that a slow replica can finish, and the time that a capture retains.
   * Defaults to false.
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

const run = Effect.fnUntraced(function*(name: string, options: CompactionOptions = {}) {
  const store = yield* repositories
  yield* sweepSnapshots(store)
  const { skipped, snapshot } = yield* compact(store, options, name)
  if (options.trim) yield* trimTo(store, name, snapshot.offset)
  return { ...publishedSnapshot(snapshot), ...options.skipUnfoldable && { skipped } }
})

const runScheduled = Effect.fnUntraced(function*(store: Repositories, name: string, options: CompactionOptions) {
  yield* run(name, { ...options, trim: false })
  if (!options.trim) return
  const stream = yield* requireStream(store, name)
  const readableFrom = yield* oldestReadableOffset(store, stream)
  const retainMillis = yield* sourceOf(store)?.retainMillis(stream) ?? Effect.succeed(undefined)
  const keepFrom = retainMillis === undefined ? Infinity : yield* firstOffsetToKeep(store, stream, retainMillis)
  yield* trimTo(store, name, Math.min(readableFrom, keepFrom))
})

/** Whether a stream has something to fold, or history that has been kept for a grace period. */
const hasWork = (stream: StreamRecord, { trim }: CompactionOptions) => {
  const covered = stream.snapshot?.offset ?? 0
  const canTrim = trim && stream.snapshot?.boundary !== undefined && stream.retainedOffset < covered
  return !stream.deleted && (tailOf(withStagedShown(stream)) > covered || canTrim)
}

const streamsWithWork = Effect.fnUntraced(function*(store: Repositories, options: ScheduledCompactionOptions) {
  const found: Array<StreamRecord> = []
  for (let after: number | undefined = -1; after !== undefined;) {
    const streams: ReadonlyArray<StreamRecord> = yield* store.streams.list(after, LIST_BATCH)
    found.push(
      ...streams.filter((stream) => hasWork(stream, options) && (options.streams?.includes(stream.name) ?? true))
    )
    after = streams.at(-1)?.id
  }
  return found
})

/** When the schedule would first have run, had it started with the latest snapshot, or else with the first entity. */
const firstDue = Effect.fnUntraced(
  function*(store: Repositories, stream: StreamRecord, schedule: Schedule.Schedule<unknown>) {
    const since = stream.snapshot?.createdAt
      ?? millisOfMicros((yield* readFrom(store, stream, 0, 1))[0]!.header.lastModified)
    const [, , decision] = yield* schedule.step(since, undefined, schedule.initial)
    return decision._tag === "Continue" ? ScheduleIntervals.start(decision.intervals) : Infinity
  }
)

const runOnSchedule = Effect.fnUntraced(function*(options: ScheduledCompactionOptions) {
  const store = yield* repositories
  const turns = yield* Effect.makeSemaphore(1)
  const logged = (what: string) => Effect.catchAllCause((cause) => Effect.logWarning(`${what}: ${summarize(cause)}`))
  const compactOne = (name: string) =>
    runScheduled(store, name, options).pipe(logged(`Compacting ${quoted(name)} failed`), turns.withPermits(1))
  const names = options.streams
    ? Effect.succeed(options.streams)
    : Effect.map(streamsWithWork(store, options), (streams) => streams.map(({ name }) => name))

  // A process that is restarted more often than the schedule runs would otherwise never compact.
  const catchUp = Effect.gen(function*() {
    const streams = yield* streamsWithWork(store, options)
    const due = yield* Effect.forEach(
      streams,
      (stream) => Effect.map(firstDue(store, stream, options.schedule), (time) => ({ stream, time }))
    )
    for (const { stream, time } of due.toSorted((a, b) => a.time - b.time)) {
      const now = yield* Clock.currentTimeMillis
      yield* Effect.sleep(Math.max(0, time - now))
      const current = yield* findStream(store, stream.name)
      const isStillDue = current?.snapshot?.id === stream.snapshot?.id
      if (isStillDue) yield* compactOne(stream.name)
    }
  })
  const regular = Effect.schedule(
    Effect.flatMap(names, Effect.forEach(compactOne)).pipe(logged("Compaction failed")),
    options.schedule
  )
  for (const work of [catchUp.pipe(logged("Compaction failed")), Effect.asVoid(regular)]) {
    yield* Effect.forkScoped(Effect.interruptible(work))
  }
})

/**
 * Makes snapshots from a feed's own entities, by `Entity-Key`: PUT replaces, DELETE removes and PATCH merges.
 *
 * @example
 * ```ts
 * import { Schedule } from "effect"
 * import { Compaction } from "effect-datareplication"
 *
 * export const once = Compaction.run("shop/products", { trim: true })
 * export const hourly = Compaction.layer({ schedule: Schedule.spaced("1 hour"), trim: true })
 * ```
 */
export const Compaction = {
  /**
   * Folds the latest snapshot and the feed since then into a new snapshot, while publishing goes on. An entity that
   * cannot be folded stops the run, and nothing is published or trimmed.
   */
  run: (
    stream: string,
    options?: CompactionOptions
  ): Effect.Effect<PublishedSnapshot, FoldError | StreamError | RepositoryError, Store> => run(stream, options),

  /** Compacts on a schedule, whose first run counts from each stream's latest snapshot. A failure is logged, and the next run tries again. */
  layer: (options: ScheduledCompactionOptions): Layer.Layer<never, never, Store> =>
    effect3Only(Layer.scopedDiscard(runOnSchedule(options)), options)
}

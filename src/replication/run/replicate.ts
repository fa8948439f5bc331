import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import * as Schedule from "effect/Schedule"
import { type Head, readFeed } from "../../consumer/feed/feedReader.js"
import { concurrencyOf, readSnapshotPage } from "../../consumer/snapshot/snapshotReader.js"
import type { Http } from "../../http/internal/Http.js"
import { historyGone } from "../../http/internal/Reply.js"
import { makeRetrier } from "../../http/internal/retry.js"
import type { Emit } from "../../internal/batchStream.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { Entity, SnapshotEntityHeader } from "../../model/Entity.js"
import type { HttpError } from "../../model/errors.js"
import { StartFrom } from "../../model/StartFrom.js"
import { FIRST_GENERATION } from "../../wire/marks.js"
import type {
  EventOptions,
  ReplicaEvent,
  ReplicaSource,
  ReplicationError,
  ReplicatorOptions
} from "../ReplicatorTypes.js"
import { batchChanges, batchRecords, takesRecordsAtOnce } from "./replicaBatches.js"
import { checkBinding, findSnapshot, type Snapshot, streamNameOf, urlsOf } from "./replicaSource.js"
import { makeMonitor } from "./statusMonitor.js"

/** A source that is compacted and trimmed faster than it can be loaded would otherwise be loaded for ever. */
const MOST_LOADS_IN_A_ROW = 10
/** Loading the same snapshot again sooner than this is no progress, whatever was read in between. */
const SHORTEST_USEFUL_LOAD_MILLIS = 60_000

/** Counts the loads that have led nowhere. */
class Loads {
  private inARow = 0
  private last = { snapshot: "", time: 0, isRepeat: false }

  get areTooMany(): boolean {
    return this.inARow >= MOST_LOADS_IN_A_ROW
  }

  started({ checkpoint, pages }: Snapshot, time: number): void {
    const snapshot = JSON.stringify([checkpoint, pages[0]])
    const isRepeat = snapshot === this.last.snapshot && time - this.last.time < SHORTEST_USEFUL_LOAD_MILLIS
    this.last = { snapshot, time, isRepeat }
    this.inARow++
  }

  progressed(): void {
    if (!this.last.isRepeat) this.inARow = 0
  }
}

const isMissing = (error: ReplicationError) =>
  error._tag === "HttpError" && (error.status === 404 || error.status === 410)

/** Where a run goes on from, unless it has to load a snapshot. */
const resumePoint = (source: ReplicaSource, { checkpoint, rebind }: EventOptions) => {
  if (!rebind) return Effect.as(checkBinding(source, checkpoint), checkpoint)
  // The server can tell whether an offset is its own, so a stream that has only a new name is not loaded again.
  return Effect.succeed(
    checkpoint?._tag === "Offset" || checkpoint?.stream === streamNameOf(source) ? checkpoint : undefined
  )
}

/** A checkpoint from before generations belongs to the first. */
const withGeneration = (source: ReplicaSource, checkpoint: Checkpoint): Checkpoint =>
  typeof source === "string" && checkpoint._tag === "Offset"
    ? { generation: FIRST_GENERATION, ...checkpoint }
    : checkpoint

/** Loads a snapshot when there is no usable checkpoint, and reads the feed from where that leaves off. */
export const replicate = Effect.fnUntraced(function*(
  given: Http,
  options: ReplicatorOptions,
  source: ReplicaSource,
  run: EventOptions,
  emit: Emit<ReplicaEvent>
) {
  const { follow = false, onStatus } = run
  const { feed } = urlsOf(source)
  const stream = streamNameOf(source)
  const resumeAt = yield* resumePoint(source, run)
  const monitor = yield* makeMonitor(feed, onStatus)
  const schedule = Schedule.tapInput(
    follow ? given.settings.liveRetry : given.settings.retry,
    (error: HttpError) => monitor.failed(error.message)
  )
  const http = { ...given, settings: { ...given.settings, retry: schedule, liveRetry: schedule } }
  const retrier = makeRetrier(http.settings, follow)
  const latest = retrier(findSnapshot(http, source))
  const loads = new Loads()

  const loadPages = Effect.fnUntraced(function*({ checkpoint, pages, table }: Snapshot) {
    const records = batchRecords<Entity<SnapshotEntityHeader>>(
      (entities) => Effect.zipRight(monitor.loading, emit([{ _tag: "Records", entities }])),
      yield* FiberRef.get(takesRecordsAtOnce)
    )
    yield* Effect.zipRight(
      monitor.loading,
      emit([{ _tag: "SnapshotStarted", pages: pages.length, position: checkpoint, ...table && { table } }])
    )
    // A page that has gone is no refusal to wait out: its snapshot has a successor.
    const readPage = (url: string) =>
      retrier(Effect.catchIf(readSnapshotPage(http, url, records.add), isMissing, Effect.succeed)).pipe(
        Effect.flatMap((missing) => missing ? Effect.fail(missing) : Effect.void)
      )
    yield* Effect.forEach(pages, readPage, { concurrency: concurrencyOf(options), discard: true })
    yield* records.flush
    yield* emit([{ _tag: "SnapshotLoaded", checkpoint: { ...checkpoint, stream } }])
    return checkpoint
  })

  const load = (snapshot: Snapshot): Effect.Effect<Checkpoint, ReplicationError> =>
    Effect.flatMap(Clock.currentTimeMillis, (now) => {
      loads.started(snapshot, now)
      return Effect.catchIf(
        loadPages(snapshot),
        (error) => isMissing(error) && !loads.areTooMany,
        (error) =>
          Effect.flatMap(latest, (next) => next.pages[0] === snapshot.pages[0] ? Effect.fail(error) : load(next))
      )
    })

  const readFrom = (start: Checkpoint) => {
    const changes = batchChanges((entities, isMidTransaction) => {
      const checkpoint: Checkpoint = {
        ...entities.at(-1)!.checkpoint,
        stream,
        ...isMidTransaction && { midTransaction: true }
      }
      loads.progressed()
      return emit([{ _tag: "Changes", entities, checkpoint }])
    })
    const onHead = Effect.fnUntraced(function*({ hasNews, isEmpty }: Head) {
      // Another producer's feed that stays empty says nothing of its snapshot being replaced.
      if (isEmpty && start._tag === "Time") {
        const { checkpoint } = yield* findSnapshot(http, source)
        if (checkpoint._tag !== "Time" || checkpoint.epochMillis !== start.epochMillis) {
          return yield* historyGone(feed, "Replaced")
        }
      }
      yield* changes.emitAll
      loads.progressed()
      yield* monitor.atHead
      if (hasNews) yield* emit([{ _tag: "UpToDate" }])
    })
    const read = { ...options, follow, onHead, retrier }
    return readFeed(
      http,
      feed,
      StartFrom.checkpoint(withGeneration(source, start)),
      read,
      (entities) =>
        Effect.zipRight(monitor.arrived(entities.at(-1)?.header.lastModified.epochMillis), changes.add(entities))
    ).pipe(
      Effect.tapError(() => changes.emitWhole)
    )
  }

  for (let checkpoint = resumeAt;; checkpoint = undefined) {
    const result = yield* Effect.either(readFrom(checkpoint ?? (yield* Effect.flatMap(latest, load))))
    if (result._tag === "Right") return
    const error = result.left
    // A feed that does not reach back to a snapshot just loaded will not do so for the same snapshot again.
    const needsSnapshot = error._tag === "HistoryGone"
      || (error._tag === "FeedNotOldEnough" && checkpoint !== undefined)
    if (!needsSnapshot || loads.areTooMany) return yield* error
  }
}, Effect.scoped)

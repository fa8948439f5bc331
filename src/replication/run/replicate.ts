// Turns a source into the events that make a copy of it: a snapshot, unless there is a checkpoint to go on from, and
// then the feed's changes. The source moves on meanwhile, so the latest snapshot is loaded again in two cases: a page of
// the one being loaded has been deleted, or the feed no longer holds the changes that come next.
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import { type Head, readFeed } from "../../consumer/feed/feedReader.js"
import { concurrencyOf, readSnapshotPage } from "../../consumer/snapshot/snapshotReader.js"
import type { Http } from "../../http/internal/Http.js"
import { historyGone } from "../../http/internal/Reply.js"
import { type Contact, makeRetrier } from "../../http/internal/retry.js"
import type { Emit } from "../../internal/batchStream.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { Entity, FeedEntity, SnapshotEntityHeader } from "../../model/Entity.js"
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
import { ReloadLimit } from "./ReloadLimit.js"
import { batchChanges, batchRecords } from "./replicaBatches.js"
import { checkBinding, findSnapshot, type Snapshot, streamNameOf, urlsOf } from "./replicaSource.js"
import { makeMonitor } from "./statusMonitor.js"
import type { WriteWatch } from "./WriteWatch.js"

/** The public options, and what a built-in sink may add to them. */
export interface ReplicateOptions extends EventOptions {
  /** Emits a snapshot's records as they arrive, instead of in large batches. */
  readonly takesRecordsAtOnce?: boolean
  /** Emits `Changes` without entities at the head of a stream that is behind, where no `UpToDate` comes. */
  readonly marksBehindHead?: boolean
  /** Ends after the event that starts a snapshot. */
  readonly onlyDescribes?: boolean
  /** For a follower that has been reading this source before. */
  readonly contact?: Contact
  /** The sink's writes, so that the lag counts one that is held up. */
  readonly writes?: WriteWatch
}

/** Whether an event is the one that `marksBehindHead` asks for. */
export const isBehindHead = (event: ReplicaEvent): boolean => event._tag === "Changes" && event.entities.length === 0

const isMissing = (error: ReplicationError) =>
  error._tag === "HttpError" && (error.status === 404 || error.status === 410)

/** Where a run goes on from, unless it has to load a snapshot. */
const resumePoint = (source: ReplicaSource, { checkpoint, rebind }: EventOptions) => {
  if (!rebind) return Effect.as(checkBinding(source, checkpoint), checkpoint)
  // The server can tell whether an offset is its own, so a stream that has only a new name is not loaded again.
  const isUsable = checkpoint?._tag === "Offset" || checkpoint?.stream === streamNameOf(source)
  return Effect.succeed(isUsable ? checkpoint : undefined)
}

/** An older release stored no generation in its checkpoints. They belong to the first. */
const withGeneration = (source: ReplicaSource, checkpoint: Checkpoint): Checkpoint =>
  typeof source === "string" && checkpoint._tag === "Offset"
    ? { generation: FIRST_GENERATION, ...checkpoint }
    : checkpoint

/** Loads a snapshot when there is no usable checkpoint, and reads the feed from where that leaves off. */
export const replicate = Effect.fnUntraced(function*(
  given: Http,
  options: ReplicatorOptions,
  source: ReplicaSource,
  run: ReplicateOptions,
  emit: Emit<ReplicaEvent>
) {
  const { contact = { wasAnswered: false }, follow = false, onStatus, takesRecordsAtOnce = false } = run
  const { feed } = urlsOf(source)
  const stream = streamNameOf(source)
  const resumeAt = yield* resumePoint(source, run)
  const monitor = yield* makeMonitor(feed, onStatus, run.writes)
  const schedule = Schedule.tapInput(
    follow ? given.settings.liveRetry : given.settings.retry,
    (error: HttpError) => monitor.failed(error.message)
  )
  const http = { ...given, settings: { ...given.settings, retry: schedule, liveRetry: schedule } }
  const retrier = makeRetrier(http.settings, follow, contact)
  const findLatest = retrier(findSnapshot(http, source))
  const reloads = new ReloadLimit()

  const announce = ({ checkpoint, hasTables, pages, table, tables }: Snapshot) =>
    emit([{
      _tag: "SnapshotStarted",
      pages: pages.length,
      position: checkpoint,
      ...table && { table },
      ...hasTables && { hasTables },
      ...tables && { tables }
    }])
  if (run.onlyDescribes) return yield* Effect.flatMap(findLatest, announce)

  const loadPages = Effect.fnUntraced(function*(snapshot: Snapshot) {
    const { checkpoint, pages } = snapshot
    const records = batchRecords<Entity<SnapshotEntityHeader>>(
      (entities) => Effect.zipRight(monitor.loading, emit([{ _tag: "Records", entities }])),
      takesRecordsAtOnce
    )
    yield* monitor.loading
    yield* announce(snapshot)
    // A page that has been deleted will not come back, so that failure passes the retrier as a value.
    const readPage = (url: string) =>
      retrier(Effect.catchIf(readSnapshotPage(http, url, records.add), isMissing, Effect.succeed)).pipe(
        Effect.flatMap((missing) => missing ? Effect.fail(missing) : Effect.void)
      )
    yield* Effect.forEach(pages, readPage, { concurrency: concurrencyOf(options), discard: true })
    yield* records.flush
    yield* emit([{ _tag: "SnapshotLoaded", checkpoint: { ...checkpoint, stream } }])
    return checkpoint
  })

  /** Loads a snapshot, or the one that has replaced it if its pages are deleted on the way. */
  const load = (snapshot: Snapshot): Effect.Effect<Checkpoint, ReplicationError> =>
    Effect.gen(function*() {
      const epochMillis = yield* Clock.currentTimeMillis
      reloads.noteLoad({ snapshot: JSON.stringify([snapshot.checkpoint, snapshot.pages[0]]), epochMillis })
      const loaded = yield* Effect.either(loadPages(snapshot))
      if (loaded._tag === "Right") return loaded.right
      const error = loaded.left
      if (!isMissing(error) || reloads.isReached) return yield* Effect.fail(error)
      const latest = yield* findLatest
      const isReplaced = latest.pages[0] !== snapshot.pages[0]
      if (!isReplaced) return yield* Effect.fail(error)
      return yield* load(latest)
    })

  const readFrom = (start: Checkpoint) => {
    let reached: Checkpoint = { ...start, stream }
    const changes = batchChanges((entities, isMidTransaction) => {
      const checkpoint: Checkpoint = {
        ...entities.at(-1)!.checkpoint,
        stream,
        ...isMidTransaction && { midTransaction: true }
      }
      reached = checkpoint
      reloads.noteProgress()
      return emit([{ _tag: "Changes", entities, checkpoint }])
    })
    const onHead = Effect.fnUntraced(function*({ behind, hasNews, isEmpty }: Head) {
      // Another producer may replace its snapshot and leave its feed empty. Only the index then shows the change.
      if (isEmpty && start._tag === "Time") {
        const { checkpoint } = yield* findSnapshot(http, source)
        if (checkpoint._tag !== "Time" || checkpoint.epochMillis !== start.epochMillis) {
          return yield* historyGone(feed, "Replaced")
        }
      }
      yield* changes.emitAll
      reloads.noteProgress()
      if (behind !== undefined) {
        yield* monitor.behind(behind)
        if (run.marksBehindHead) yield* emit([{ _tag: "Changes", entities: [], checkpoint: reached }])
        return
      }
      yield* monitor.atHead
      if (hasNews) yield* emit([{ _tag: "UpToDate" }])
    })
    const onEntities: Emit<FeedEntity> = (entities) => {
      const newestTime = entities.at(-1)?.header.lastModified.epochMillis
      return Effect.zipRight(monitor.arrived(newestTime), changes.add(entities))
    }
    const from = StartFrom.checkpoint(withGeneration(source, start))
    const reading = readFeed(http, feed, from, { ...options, follow, onHead, contact, endsUpToDate: true }, onEntities)
    // Whole transactions that arrived before a failure are still handed over.
    return Effect.tapError(reading, () => changes.emitWhole)
  }

  let checkpoint = resumeAt
  while (true) {
    const isResuming = checkpoint !== undefined
    const start = checkpoint ?? (yield* Effect.flatMap(findLatest, load))
    const result = yield* Effect.either(readFrom(start))
    if (result._tag === "Right") return
    const error = result.left
    // If the feed does not reach back to the snapshot that was just loaded, loading that again would not help.
    const needsSnapshot = error._tag === "HistoryGone" || (error._tag === "FeedNotOldEnough" && isResuming)
    if (!needsSnapshot || reloads.isReached) return yield* error
    checkpoint = undefined
  }
}, Effect.scoped)

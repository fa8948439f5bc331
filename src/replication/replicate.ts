import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import type { Emit } from "../consumer/batches.js"
import { type FeedConsumerOptions, type FollowOptions, readFeed } from "../consumer/feedReader.js"
import { makeProber } from "../consumer/feedStart.js"
import type { Http } from "../consumer/Http.js"
import { formatError } from "../consumer/Reply.js"
import { retrying } from "../consumer/retry.js"
import { readIndex, withLatest } from "../consumer/snapshotIndex.js"
import { concurrencyOf, readSnapshotPage, type SnapshotReadOptions } from "../consumer/snapshotReader.js"
import type { Checkpoint } from "../model/Checkpoint.js"
import type { Entity, FeedEntity, SnapshotEntityHeader } from "../model/Entity.js"
import type { FeedError, SnapshotIndexError } from "../model/errors.js"
import { Metrics } from "../model/metrics.js"
import { countOf } from "../model/Offset.js"
import { StartFrom } from "../model/StartFrom.js"
import { printableUrl } from "../model/text.js"
import { Header, under } from "../wire/protocol.js"

/** The URL of a stream on this library's server, or the index and feed of any datareplication.io producer. */
export type ReplicaSource = string | { readonly index: string; readonly feed: string }

/** One step of replication. A snapshot replaces everything before it; a source without one gives an empty one. */
export type ReplicaEvent =
  | { readonly _tag: "SnapshotStarted"; readonly pages: number }
  | { readonly _tag: "Records"; readonly entities: ReadonlyArray<Entity<SnapshotEntityHeader>> }
  | { readonly _tag: "SnapshotLoaded"; readonly checkpoint: Checkpoint }
  | { readonly _tag: "Changes"; readonly entities: ReadonlyArray<FeedEntity>; readonly checkpoint: Checkpoint }
  | { readonly _tag: "UpToDate" }

/** Every way in which reading a source can fail. */
export type ReplicationError = FeedError | SnapshotIndexError

/** The options of a `Replicator`. */
export interface ReplicatorOptions extends FeedConsumerOptions, SnapshotReadOptions {}

/** Where to go on from, and whether to stay. */
export interface EventOptions extends FollowOptions {
  /** Without one, replication starts with a snapshot. */
  readonly checkpoint?: Checkpoint | undefined
}

// A sink commits once per batch, so batches are made large while there is a backlog.
const BATCH_ENTITIES = 5000
const BATCH_BYTES = 2 * 1024 * 1024
/** A source that is compacted and trimmed faster than it can be loaded would otherwise be loaded for ever. */
const MOST_LOADS_IN_A_ROW = 10

const makeBatcher = <A extends Entity<unknown>>(emit: (batch: ReadonlyArray<A>) => Effect.Effect<void>) => {
  let held: Array<A> = [], bytes = 0
  const flush = Effect.suspend(() => {
    const batch = held
    held = []
    bytes = 0
    return batch.length > 0 ? emit(batch) : Effect.void
  })
  const add: Emit<A> = (entities) =>
    Effect.suspend(() => {
      for (const entity of entities) {
        held.push(entity)
        bytes += entity.body.contentLength
      }
      return held.length >= BATCH_ENTITIES || bytes >= BATCH_BYTES ? flush : Effect.void
    })
  return { add, flush }
}

/** The index and feed URLs of a source. */
export const urlsOf = (source: ReplicaSource): { readonly index: string; readonly feed: string } =>
  typeof source === "string" ? { index: under(source, "snapshot"), feed: under(source, "feed") } : source

/** The latest snapshot's pages, and the place in the feed where it ends. */
const findSnapshot = (http: Http, source: ReplicaSource) => {
  const { feed, index } = urlsOf(source)
  const atOffset = (pages: ReadonlyArray<string>, feedId: string | undefined, count: number | undefined) =>
    feedId === undefined || count === undefined
      ? Effect.fail(formatError(feed, "this server has no offsets; give the source as an index URL and a feed URL"))
      : Effect.succeed({ pages, checkpoint: { _tag: "Offset", feedId, count } satisfies Checkpoint })
  return retrying(
    http.settings.retry,
    withLatest(http, { url: index }, (reply) =>
      Effect.gen(function*() {
        if (typeof source === "string" && reply.status === 404) {
          // A missing stream fails here, before the replica is touched.
          const { headers } = yield* makeProber({ http, retry: http.settings.retry })(feed)
          return yield* atOffset([], headers[Header.feedId], 0)
        }
        const { createdAt, pages } = yield* readIndex(reply)
        return typeof source === "string"
          ? yield* atOffset(pages, reply.headers[Header.feedId], countOf(reply.headers[Header.snapshotOffset]))
          : { pages, checkpoint: { _tag: "Time", epochMillis: createdAt.epochMillis } satisfies Checkpoint }
      }))
  )
}

const isMissing = (error: ReplicationError) =>
  error._tag === "HttpError" && (error.status === 404 || error.status === 410)

/** Loads a snapshot when there is no usable checkpoint, and reads the feed from where that leaves off. */
export const replicate = Effect.fnUntraced(function*(
  given: Http,
  options: ReplicatorOptions,
  source: ReplicaSource,
  { checkpoint: resumeAt, follow }: EventOptions,
  emit: Emit<ReplicaEvent>
): Effect.fn.Return<void, ReplicationError> {
  const http = follow ? { ...given, settings: { ...given.settings, retry: given.settings.liveRetry } } : given
  const { feed } = urlsOf(source)
  const lag = Metric.tagged(Metrics.lagSeconds, "source", printableUrl(feed))
  let loadsInARow = 0

  const loadPages = Effect.fnUntraced(function*(pages: ReadonlyArray<string>, checkpoint: Checkpoint) {
    const records = makeBatcher<Entity<SnapshotEntityHeader>>((entities) => emit([{ _tag: "Records", entities }]))
    yield* emit([{ _tag: "SnapshotStarted", pages: pages.length }])
    const concurrency = concurrencyOf(options)
    yield* Effect.forEach(pages, (url) => readSnapshotPage(http, url, records.add), { concurrency, discard: true })
    yield* records.flush
    yield* emit([{ _tag: "SnapshotLoaded", checkpoint }])
    return checkpoint
  })

  /** A snapshot that is removed while it is being read has a successor. */
  const loadSnapshot: Effect.Effect<Checkpoint, ReplicationError> = Effect.flatMap(
    findSnapshot(http, source),
    ({ checkpoint, pages }) => {
      loadsInARow++
      return Effect.catchIf(
        loadPages(pages, checkpoint),
        (error) => isMissing(error) && loadsInARow < MOST_LOADS_IN_A_ROW,
        (error) =>
          Effect.flatMap(
            findSnapshot(http, source),
            (next) => next.pages[0] === pages[0] ? Effect.fail(error) : loadSnapshot
          )
      )
    }
  )

  const changes = makeBatcher<FeedEntity>((entities) =>
    Effect.gen(function*() {
      const { checkpoint, header } = entities.at(-1)!
      loadsInARow = 0
      yield* Metric.set(lag, Math.max(0, (yield* Clock.currentTimeMillis) - header.lastModified.epochMillis) / 1000)
      yield* emit([{ _tag: "Changes", entities, checkpoint }])
    })
  )
  const onHead = Effect.gen(function*() {
    yield* changes.flush
    loadsInARow = 0
    yield* Metric.set(lag, 0)
    yield* emit([{ _tag: "UpToDate" }])
  })

  for (let checkpoint = resumeAt;; checkpoint = undefined) {
    const start = StartFrom.checkpoint(checkpoint ?? (yield* loadSnapshot))
    const result = yield* Effect.either(
      readFeed(http, feed, start, { follow, poll: options.poll }, changes.add, onHead)
    )
    yield* changes.flush
    if (result._tag === "Right") return
    const error = result.left
    // A feed that does not reach back to a snapshot just loaded will not do so for the same snapshot again.
    const needsSnapshot = error._tag === "HistoryGone"
      || (error._tag === "FeedNotOldEnough" && checkpoint !== undefined)
    if (!needsSnapshot || loadsInARow >= MOST_LOADS_IN_A_ROW) return yield* error
  }
})

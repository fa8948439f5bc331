import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as PubSub from "effect/PubSub"
import * as Schedule from "effect/Schedule"
import * as Stream from "effect/Stream"
import { backoff } from "../../http/internal/clientSettings.js"
import { makeHttp } from "../../http/internal/Http.js"
import { networkError } from "../../http/internal/Reply.js"
import { printable, quoted } from "../../internal/safeText.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { RecordError } from "../../model/errors.js"
import type { ReplicaSink } from "../../replication/ReplicaSink.js"
import { Replicator } from "../../replication/Replicator.js"
import type { ReplicaEvent, ReplicaStatus } from "../../replication/ReplicatorTypes.js"
import { under } from "../../wire/protocol.js"
import type {
  CollectionError,
  CollectionOptions,
  CollectionReplica,
  CollectionReplicaOptions
} from "../CollectionTypes.js"
import { ChangeHub } from "./ChangeHub.js"
import { makeAwaitFresh, Progress } from "./freshness.js"
import { makeRecordCodec, type RecordCodec } from "./recordCodec.js"
import { makeRestarts } from "./restarts.js"
import { type Freshness, keepSavingFreshness, storedAge } from "./storedAge.js"

/** Where a collection's replica keeps its records. */
export interface RecordHolder<A, E = never> {
  readonly sink: ReplicaSink<CollectionError | E>
  readonly get: (key: string) => Effect.Effect<Option.Option<A>, CollectionError | E>
  readonly entries: Effect.Effect<Iterable<readonly [string, A]>, CollectionError | E>
  /** Runs when the replica has caught up, before anyone is told so. */
  readonly onUpToDate?: Effect.Effect<void, CollectionError | E>
  /** A quick look at whether someone else has emptied or changed the place that holds the records. */
  readonly seemsDamaged?: Effect.Effect<boolean, CollectionError | E>
  /** The checkpoint of what it holds from an earlier run. */
  readonly stored?: Checkpoint | undefined
  /** Whether that may be served before the source has been reached. */
  readonly mayServeStored?: boolean
  /** Only a holder that outlasts its run has this. */
  readonly freshness?: Freshness<E>
}

/** What a holder is made from. */
export interface HolderParts<A, K extends keyof A> {
  readonly codec: RecordCodec<A, K>
  readonly hub: ChangeHub<A>
  /** Fails, unless the user has a handler. */
  readonly onInvalid: (error: RecordError) => Effect.Effect<unknown, RecordError>
}

/** How often a replica that has nothing to write looks at its table. */
const LOOK_INTERVAL = "10 seconds"

const isStreamMissing = (error: CollectionError) => error._tag === "HttpError" && error.status === 404

/** A replica that has caught up, or that may serve what it has stored, and that follows until the scope closes. */
export const makeCollectionReplica = Effect.fnUntraced(function*<A, K extends keyof A, R, R2, R3, E>(
  collection: CollectionOptions<string, A, K, R>,
  serverUrl: string,
  { allowStale = false, maxLag, onInvalid, ...options }: CollectionReplicaOptions<R2> & {
    readonly allowStale?: boolean | undefined
  },
  makeHolder: (parts: HolderParts<A, K>) => Effect.Effect<RecordHolder<A, E>, CollectionError | E, R3>,
  /** Turns a failure of the holder's into one of the service's. */
  translate: (error: CollectionError | E) => CollectionError
) {
  const url = under(serverUrl, collection.stream.split("/").map(encodeURIComponent).join("/"))
  const codec = yield* makeRecordCodec(collection)
  const context = yield* Effect.context<R2>()
  const hub = new ChangeHub<A>()
  const progress = new Progress()
  const holder = yield* makeHolder({
    codec,
    hub,
    onInvalid: onInvalid ? (error) => Effect.provide(onInvalid(error), context) : Effect.fail
  }).pipe(Effect.mapError(translate))
  progress.checkpoint = holder.stored
  const status = yield* PubSub.sliding<ReplicaStatus>(16)
  /** Completes once reads may be served. */
  const ready = yield* Deferred.make<void, CollectionError>()
  /** Completes once the replica has stopped following, with the failure if there was one. */
  const ended = yield* Deferred.make<void, CollectionError>()
  const restarts = makeRestarts(hub.alone)
  let hasCaughtUp = false
  let lastProblem: string | undefined

  const report = Effect.fnUntraced(function*(ofRun: ReplicaStatus) {
    const isServingStored = holder.mayServeStored && !hasCaughtUp && ofRun.state !== "live"
    const age = isServingStored ? storedAge(holder.freshness, yield* Clock.currentTimeMillis) : undefined
    const next = { ...ofRun, lagSeconds: age ?? ofRun.lagSeconds }
    progress.reported(next)
    yield* PubSub.publish(status, next)
    const problem = next.problem ?? next.behind
    if (problem === undefined || hasCaughtUp) return
    if (allowStale && holder.mayServeStored) yield* Deferred.succeed(ready, undefined)
    else if (problem !== lastProblem) {
      yield* Effect.logInfo(`Waiting for ${quoted(collection.stream)}: ${printable(problem)}`)
    }
    lastProblem = problem
  })
  let isLoading = false
  /** Where a load has got to, which counts as progress only once the replica has caught up. */
  const afterLoad: Array<ReplicaEvent> = []
  const onEvent = Effect.fnUntraced(function*(event: ReplicaEvent) {
    if (event._tag === "UpToDate") {
      yield* holder.onUpToDate ?? Effect.void
      hasCaughtUp = true
      yield* Deferred.succeed(ready, undefined)
    }
    if (event._tag === "SnapshotStarted") isLoading = true
    if (event._tag === "UpToDate") {
      isLoading = false
      for (const waiting of afterLoad.splice(0)) progress.took(waiting)
      yield* restarts.noteCaughtUp
    }
    if (!isLoading) progress.took(event)
    else if ("checkpoint" in event) afterLoad[0] = { _tag: "SnapshotLoaded", checkpoint: event.checkpoint }
  })
  const startedAt = yield* Clock.currentTimeMillis
  // The service that publishes the stream may be deployed after this one.
  const isWorthWaiting = (error: CollectionError) => !hasCaughtUp && isStreamMissing(error)
  const reportingBackoff = Schedule.tapInput(
    backoff,
    // A schedule also sees the error that ends it, which is no outage.
    (error: CollectionError) =>
      Effect.flatMap(
        Clock.currentTimeMillis,
        (now) => report({ state: "disconnected", lagSeconds: (now - startedAt) / 1000, problem: error.message })
      ).pipe(Effect.when(() => isWorthWaiting(error)))
  )
  yield* Replicator.run(url, holder.sink, { follow: true, onEvent, onStatus: report }).pipe(
    Effect.mapError(translate),
    (follow) => holder.seemsDamaged ? restarts.supervise(follow) : follow,
    Effect.retry({ while: isWorthWaiting, schedule: reportingBackoff }),
    Effect.provide(Layer.fresh(Replicator.layer(options))),
    Effect.tapError((error) =>
      hasCaughtUp
        ? Effect.logError(`The replica of ${quoted(collection.stream)} has stopped: ${error.message}`)
        : Effect.void
    ),
    Effect.interruptible,
    Effect.onExit((exit) => Effect.zipRight(Deferred.done(ended, exit), Deferred.done(ready, exit))),
    Effect.ignore,
    Effect.forkScoped
  )
  yield* Effect.interruptible(Deferred.await(ready))
  const isCurrent = Effect.map(
    Deferred.isDone(ended),
    (hasEnded) => !hasEnded && hasCaughtUp && !isLoading && progress.status.state === "live"
  )
  if (holder.freshness) yield* keepSavingFreshness(holder.freshness, isCurrent, allowStale)

  const seemsDamaged = Effect.mapError(holder.seemsDamaged ?? Effect.succeed(false), translate)
  const mendIfDamaged = Effect.asVoid(Effect.whenEffect(restarts.request, seemsDamaged))
  if (holder.seemsDamaged) {
    yield* Effect.whenEffect(mendIfDamaged, isCurrent).pipe(
      Effect.ignore,
      Effect.delay(LOOK_INTERVAL),
      Effect.forever,
      Effect.interruptible,
      Effect.forkScoped
    )
  }

  const clock = yield* Effect.clock
  const mostLagSeconds = Duration.toSeconds(maxLag ?? Duration.infinity)
  /** Fails instead of reading if the replica has failed, or is further behind than `maxLag`. */
  const checkedRead = <B>(reading: Effect.Effect<B, CollectionError | E>) =>
    Effect.flatMap(Deferred.poll(ended), (end) => {
      const { behind: whyBehind = "it is catching up", lagSeconds: ofRun, problem = whyBehind } = progress.status
      const lagSeconds = hasCaughtUp ? ofRun : storedAge(holder.freshness, clock.unsafeCurrentTimeMillis())
      const read = Effect.mapError(reading, translate)
      if (Option.isSome(end)) return Effect.zipRight(end.value, read)
      if ((lagSeconds ?? Infinity) <= mostLagSeconds) return read
      const behind = lagSeconds === undefined ? "of unknown age" : `${lagSeconds} s behind`
      return networkError(url, `the replica is ${behind} (maxLag): ${problem}`)
    })
  const httpFor = yield* makeHttp(options)
  const awaitFresh = yield* makeAwaitFresh(httpFor(url), url, progress)

  return {
    get: (key) => checkedRead(Effect.flatMap(Effect.suspend(() => codec.keyOf(key)), holder.get)),
    values: checkedRead(Effect.map(holder.entries, (entries) => Array.from(entries, ([, value]) => value))),
    changes: hub.subscribe(checkedRead(holder.entries), Deferred.await(ended)),
    status: Stream.unwrapScoped(
      Effect.map(
        PubSub.subscribe(status),
        (later) => Stream.concat(Stream.make(progress.status), Stream.fromQueue(later))
      )
    ).pipe(Stream.interruptWhenDeferred(ended)),
    awaitFresh: Effect.flatMap(
      Deferred.poll(ended),
      Option.match({
        // A follower ends without a failure only once it holds all of a closed stream.
        onSome: (end) => end,
        onNone: () => Effect.raceFirst(Effect.zipRight(awaitFresh, mendIfDamaged), Deferred.await(ended))
      })
    )
  } satisfies CollectionReplica<A, K>
})

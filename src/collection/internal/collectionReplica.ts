import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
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
import { streamUrl } from "../../http/streamUrl.js"
import { randomToken } from "../../internal/bytes.js"
import { printable, quoted } from "../../internal/safeText.js"
import { InvalidInput, type RecordError } from "../../model/errors.js"
import { Replicator } from "../../replication/Replicator.js"
import type { ReplicaEvent, ReplicaStatus } from "../../replication/ReplicatorTypes.js"
import type { CollectionError, CollectionReplica, CollectionReplicaOptions } from "../CollectionTypes.js"
import { ChangeHubs, type ChangesOfEach } from "./ChangeHubs.js"
import { makeAwaitFresh, Progress } from "./freshness.js"
import type { HolderParts, RecordHolder } from "./holders.js"
import { makeRecordCodec } from "./recordCodec.js"
import { makeRestarts } from "./restarts.js"
import { streamViewOf } from "./sharedStream.js"
import { keepSavingFreshness, storedAge } from "./storedAge.js"
import { type Declared, forTenant } from "./tenantChoice.js"

/** One follower's collections, each by itself and all together. */
export interface Replicas<A, K extends keyof A> extends Pick<CollectionReplica<A, K>, "status" | "awaitFresh"> {
  readonly each: ReadonlyArray<CollectionReplica<A, K>>
  readonly changes: Stream.Stream<ChangesOfEach<A>, CollectionError>
  readonly atOneInstant: RecordHolder<A>["atOneInstant"]
}

/** How often a replica that has nothing to write looks at its table. */
const LOOK_INTERVAL = "10 seconds"

const isStreamMissing = (error: CollectionError) => error._tag === "HttpError" && error.status === 404

/** Reads at one instant hold changes back, so what they run must not wait for a change. */
const guardInstants = (atOneInstant: RecordHolder<unknown>["atOneInstant"]) => {
  /** A fiber that was forked by the reads may outlive them. */
  const Instant = Context.GenericTag<{ isOver: boolean }>(`effect-datareplication/Instant/${randomToken()}`)
  const isInside = Effect.map(Effect.serviceOption(Instant), Option.exists(({ isOver }) => !isOver))
  return {
    atOneInstant: <B, E, R>(reads: Effect.Effect<B, E, R>): Effect.Effect<B, E | CollectionError, R> =>
      Effect.flatMap(isInside, (isNested) => {
        if (isNested) return reads
        const instant = { isOver: false }
        const end = Effect.sync(() => {
          instant.isOver = true
        })
        return atOneInstant(Effect.ensuring(Effect.provideService(reads, Instant, instant), end))
      }),
    refuseInside: Effect.whenEffect(
      Effect.fail(
        new InvalidInput({ detail: "awaitFresh cannot run inside read, which sees one instant; call it before" })
      ),
      isInside
    )
  }
}

/** A replica that has caught up, or that may serve what it has stored, and that follows until the scope closes. */
export const makeReplicas = Effect.fnUntraced(function*<A, K extends keyof A, R, R2, R3, E>(
  /** One that has its stream to itself, or tables of one stream. */
  declared: ReadonlyArray<Declared<A, K, R>>,
  serverUrl: string,
  { allowStale = false, maxLag, onInvalid, tenant, ...options }: CollectionReplicaOptions<R2> & {
    readonly allowStale?: boolean | undefined
  },
  makeHolder: (parts: HolderParts<A, K>) => Effect.Effect<RecordHolder<A, E>, CollectionError | E, R3>,
  /** Turns a failure of the holder's into one of the service's. */
  translate: (error: CollectionError | E) => CollectionError
) {
  const collections = yield* forTenant(declared, tenant)
  const { stream } = collections[0]!
  const context = yield* Effect.context<R2>()
  const handleInvalid = (error: RecordError) =>
    onInvalid ? Effect.provide(onInvalid(error), context) : Effect.fail(error)
  const members = yield* Effect.forEach(
    collections,
    (collection) =>
      Effect.map(makeRecordCodec(collection), (codec) => ({ table: collection.table, codec, onInvalid: handleInvalid }))
  )
  const url = streamUrl(serverUrl, stream)
  const view = streamViewOf(members.map(({ codec, table }) => ({ stream, table, checkSource: codec.checkSource })))
  const hubs = new ChangeHubs<A>(members.length)
  const progress = new Progress()
  const holder = yield* Effect.mapError(makeHolder({ members, view, hubs }), translate)
  progress.checkpoint = holder.stored
  const status = yield* PubSub.sliding<ReplicaStatus>(16)
  /** Completes once reads may be served. */
  const ready = yield* Deferred.make<void, CollectionError>()
  /** Completes once the replica has stopped following, with the failure if there was one. */
  const ended = yield* Deferred.make<void, CollectionError>()
  const restarts = makeRestarts(hubs.alone)
  /** Outlasts a restart, which would otherwise end the replica if it met an expired token. */
  const contact = { wasAnswered: false }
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
    if (allowStale && holder.mayServeStored) {
      // The token may well have expired by the time that the source can be reached.
      contact.wasAnswered = true
      yield* Deferred.succeed(ready, undefined)
    } else if (problem !== lastProblem) {
      yield* Effect.logInfo(`Waiting for ${quoted(stream)}: ${printable(problem)}`)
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
  const runOptions = { follow: true, onEvent, onStatus: report, contact }
  yield* Replicator.run(url, holder.sink, runOptions).pipe(
    Effect.mapError(translate),
    (follow) => holder.seemsDamaged ? restarts.supervise(follow) : follow,
    Effect.retry({ while: isWorthWaiting, schedule: reportingBackoff }),
    Effect.provide(Layer.fresh(Replicator.layer(options))),
    Effect.tapError((error) =>
      hasCaughtUp
        ? Effect.logError(`The replica of ${quoted(stream)} has stopped: ${error.message}`)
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
  const catchUp = yield* makeAwaitFresh(httpFor(url), url, progress)
  const { atOneInstant, refuseInside } = guardInstants(holder.atOneInstant)

  const shared = {
    status: Stream.unwrapScoped(
      Effect.map(
        PubSub.subscribe(status),
        (later) => Stream.concat(Stream.make(progress.status), Stream.fromQueue(later))
      )
    ).pipe(Stream.interruptWhenDeferred(ended)),
    awaitFresh: Effect.flatMap(
      Effect.zipRight(refuseInside, Deferred.poll(ended)),
      Option.match({
        // A follower ends without a failure only once it holds all of a closed stream.
        onSome: (end) => end,
        onNone: () => Effect.raceFirst(Effect.zipRight(catchUp, mendIfDamaged), Deferred.await(ended))
      })
    )
  }
  const each = holder.records.map(({ entries, get }, place): CollectionReplica<A, K> => ({
    get: (key) => checkedRead(Effect.flatMap(Effect.suspend(() => members[place]!.codec.keyOf(key)), get)),
    values: checkedRead(Effect.map(entries, (all) => Array.from(all, ([, value]) => value))),
    changes: hubs.each[place]!.subscribe(checkedRead(entries), Deferred.await(ended)),
    ...shared
  }))
  const allEntries = checkedRead(Effect.forEach(holder.records, ({ entries }) => entries))
  const changes = hubs.subscribeToAll(allEntries, Deferred.await(ended))
  return { each, changes, atOneInstant, ...shared } satisfies Replicas<A, K>
})

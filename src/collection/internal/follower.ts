// Runs a replicator into a holder for as long as a scope is open, and keeps what readers ask about: whether it has
// caught up, how far it has got, and how it has ended.
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import { backoff } from "../../http/internal/clientSettings.js"
import { makeHttp } from "../../http/internal/Http.js"
import { printable, quoted } from "../../internal/safeText.js"
import { Replicator } from "../../replication/Replicator.js"
import type { ReplicaEvent, ReplicaStatus, ReplicatorOptions } from "../../replication/ReplicatorTypes.js"
import type { CollectionError } from "../CollectionTypes.js"
import { makeAwaitFresh, Progress } from "./freshness.js"
import type { RecordHolder } from "./holders.js"
import { makeRestarts } from "./restarts.js"
import { keepSavingFreshness, storedAge } from "./storedAge.js"

/** For a follower that does not wait for its source. They take about three seconds. */
const RETRIES_AT_START = 5

/** How often a replica that has nothing to write looks at its table. */
const LOOK_INTERVAL = "10 seconds"

const isStreamMissing = (error: CollectionError) => error._tag === "HttpError" && error.status === 404

/** What to follow, and into what. */
export interface FollowerParts<A, E> {
  readonly url: string
  /** `bucket/stream`. */
  readonly stream: string
  readonly holder: RecordHolder<A, E>
  /** Turns a failure of the holder's into one of the service's. */
  readonly translate: (error: CollectionError | E) => CollectionError
  readonly betweenCommits: <B>(effect: Effect.Effect<B>) => Effect.Effect<B>
  readonly allowStale?: boolean
  /** Whether the start waits for a stream that is missing or cannot be reached. Defaults to true. */
  readonly waitsForSource?: boolean
  /** Is told of each status, also before the follower has started. */
  readonly onStatus: (status: ReplicaStatus) => Effect.Effect<unknown>
}

/** Returns once the holder has caught up, or may serve what it has stored. */
export const startFollower = Effect.fnUntraced(function*<A, E>(parts: FollowerParts<A, E>, options: ReplicatorOptions) {
  const { allowStale = false, holder, stream, translate, url, waitsForSource = true } = parts
  const progress = new Progress()
  progress.checkpoint = holder.stored
  /** Completes once reads may be served. */
  const ready = yield* Deferred.make<void, CollectionError>()
  /** Completes once the replica has stopped following, with the failure if there was one. */
  const ended = yield* Deferred.make<void, CollectionError>()
  const restarts = makeRestarts(parts.betweenCommits)
  /** Outlasts a restart, which would otherwise end the replica if it met an expired token. */
  const contact = { wasAnswered: false }
  let hasCaughtUp = false
  let lastProblem: string | undefined

  const report = Effect.fnUntraced(function*(ofRun: ReplicaStatus) {
    const isServingStored = holder.mayServeStored && !hasCaughtUp && ofRun.state !== "live"
    const age = isServingStored ? storedAge(holder.freshness, yield* Clock.currentTimeMillis) : undefined
    const next = { ...ofRun, lagSeconds: age ?? ofRun.lagSeconds }
    progress.reported(next)
    yield* parts.onStatus(next)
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
    if (event._tag === "SnapshotStarted") isLoading = true
    if (event._tag === "UpToDate") {
      yield* holder.onUpToDate ?? Effect.void
      hasCaughtUp = true
      yield* Deferred.succeed(ready, undefined)
      isLoading = false
      for (const waiting of afterLoad.splice(0)) progress.took(waiting)
      yield* restarts.noteCaughtUp
    }
    if (!isLoading) progress.took(event)
    else if ("checkpoint" in event) afterLoad[0] = { _tag: "SnapshotLoaded", checkpoint: event.checkpoint }
  })
  const startedAt = yield* Clock.currentTimeMillis
  // The service that publishes the stream may be deployed after this one.
  const isWorthWaiting = (error: CollectionError) => waitsForSource && !hasCaughtUp && isStreamMissing(error)
  const reportingBackoff = Schedule.tapInput(
    backoff,
    // A schedule also sees the error that ends it, which is no outage.
    (error: CollectionError) =>
      Effect.flatMap(
        Clock.currentTimeMillis,
        (now) => report({ state: "disconnected", lagSeconds: (now - startedAt) / 1000, problem: error.message })
      ).pipe(Effect.when(() => isWorthWaiting(error)))
  )
  const retry = waitsForSource ? options.retry : Schedule.whileOutput(
    Schedule.zipRight(backoff, Schedule.count),
    (retries) => hasCaughtUp || retries < RETRIES_AT_START
  )
  const runOptions = { follow: true, onEvent, onStatus: report, contact }
  yield* Replicator.run(url, holder.sink, runOptions).pipe(
    Effect.mapError(translate),
    (follow) => holder.seemsDamaged ? restarts.supervise(follow) : follow,
    Effect.retry({ while: isWorthWaiting, schedule: reportingBackoff }),
    Effect.provide(Layer.fresh(Replicator.layer({ ...options, retry }))),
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

  const httpFor = yield* makeHttp(options)
  const catchUp = yield* makeAwaitFresh(httpFor(url), url, progress)
  return {
    progress,
    ended,
    hasCaughtUp: () => hasCaughtUp,
    awaitFresh: Effect.flatMap(
      Deferred.poll(ended),
      Option.match({
        // A follower ends without a failure only once it holds all of a closed stream.
        onSome: (end) => end,
        onNone: () => Effect.raceFirst(Effect.zipRight(catchUp, mendIfDamaged), Deferred.await(ended))
      })
    )
  }
})

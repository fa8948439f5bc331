import * as Context from "effect/Context"
import * as Deferred from "effect/Deferred"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as PubSub from "effect/PubSub"
import * as Stream from "effect/Stream"
import { networkError } from "../../http/internal/Reply.js"
import { streamUrl } from "../../http/streamUrl.js"
import { randomToken } from "../../internal/bytes.js"
import { InvalidInput, type RecordError } from "../../model/errors.js"
import type { ReplicaStatus } from "../../replication/ReplicatorTypes.js"
import type { CollectionError, CollectionReplica, CollectionReplicaOptions } from "../CollectionTypes.js"
import { ChangeHubs, type ChangesOfEach } from "./ChangeHubs.js"
import { startFollower } from "./follower.js"
import type { HolderParts, RecordHolder } from "./holders.js"
import { makeRecordCodec } from "./recordCodec.js"
import { streamViewOf } from "./sharedStream.js"
import { storedAge } from "./storedAge.js"
import { type Declared, forTenant } from "./tenantChoice.js"

/** One follower's collections, each by itself and all together. */
export interface Replicas<A, K extends keyof A> extends Pick<CollectionReplica<A, K>, "status" | "awaitFresh"> {
  readonly each: ReadonlyArray<CollectionReplica<A, K>>
  readonly changes: Stream.Stream<ChangesOfEach<A>, CollectionError>
  readonly atOneInstant: RecordHolder<A>["atOneInstant"]
}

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
  const holder = yield* Effect.mapError(makeHolder({ members, view, hubs }), translate)
  const status = yield* PubSub.sliding<ReplicaStatus>(16)
  const onStatus = (next: ReplicaStatus) => PubSub.publish(status, next)
  const follower = yield* startFollower(
    { url, stream, holder, translate, allowStale, onStatus, betweenCommits: hubs.alone },
    options
  )
  const { ended, progress } = follower

  const clock = yield* Effect.clock
  const mostLagSeconds = Duration.toSeconds(maxLag ?? Duration.infinity)
  /** Fails instead of reading if the replica has failed, or is further behind than `maxLag`. */
  const checkedRead = <B>(reading: Effect.Effect<B, CollectionError | E>) =>
    Effect.flatMap(Deferred.poll(ended), (end) => {
      const { behind: whyBehind = "it is catching up", lagSeconds: ofRun, problem = whyBehind } = progress.status
      const lagSeconds = follower.hasCaughtUp() ? ofRun : storedAge(holder.freshness, clock.unsafeCurrentTimeMillis())
      const read = Effect.mapError(reading, translate)
      if (Option.isSome(end)) return Effect.zipRight(end.value, read)
      if ((lagSeconds ?? Infinity) <= mostLagSeconds) return read
      const behind = lagSeconds === undefined ? "of unknown age" : `${lagSeconds} s behind`
      return networkError(url, `the replica is ${behind} (maxLag): ${problem}`)
    })
  const { atOneInstant, refuseInside } = guardInstants(holder.atOneInstant)

  const shared = {
    status: Stream.unwrapScoped(
      Effect.map(
        PubSub.subscribe(status),
        (later) => Stream.concat(Stream.make(progress.status), Stream.fromQueue(later))
      )
    ).pipe(Stream.interruptWhenDeferred(ended)),
    awaitFresh: Effect.zipRight(refuseInside, follower.awaitFresh)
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

import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as FiberId from "effect/FiberId"
import { awaitPosition } from "../../consumer/stream/positionRequest.js"
import type { Http } from "../../http/internal/Http.js"
import { networkError } from "../../http/internal/Reply.js"
import { awaitingRenewal } from "../../http/internal/retry.js"
import { makeWorkers } from "../../internal/workers.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { PageError } from "../../model/errors.js"
import type { ReplicaEvent, ReplicaStatus } from "../../replication/ReplicatorTypes.js"

/** A call gives up once it has waited this long and the follower is disconnected. */
const LONGEST_OUTAGE_MILLIS = 30_000

/** How far a replica has got. */
export class Progress {
  checkpoint: Checkpoint | undefined
  /** Counts snapshots, after each of which an offset may mean something else. */
  loads = 0
  status: ReplicaStatus = { state: "loading", lagSeconds: 0 }
  /** Opens at each event and each new status. Whoever waits for it closes it first. */
  readonly moved = Effect.unsafeMakeLatch()

  get count(): number {
    return this.checkpoint?._tag === "Offset" ? this.checkpoint.count : 0
  }

  /** Notes an event that the sink has taken. */
  took(event: ReplicaEvent): void {
    if (event._tag === "SnapshotLoaded") this.loads++
    if ("checkpoint" in event && !event.checkpoint.midTransaction) this.checkpoint = event.checkpoint
    this.moved.unsafeOpen()
  }

  /** Notes a new status. */
  reported(status: ReplicaStatus): void {
    this.status = status
    this.moved.unsafeOpen()
  }
}

/** Gives `awaitFresh`. Calls that arrive before a request is sent share it; a later one could not rely on its answer. */
export const makeAwaitFresh = Effect.fnUntraced(function*(http: Http, url: string, progress: Progress) {
  const until = Effect.fnUntraced(function*(isReached: () => boolean) {
    const deadline = (yield* Clock.currentTimeMillis) + LONGEST_OUTAGE_MILLIS
    progress.moved.unsafeClose()
    while (!isReached()) {
      yield* progress.moved.await
      const now = yield* Clock.currentTimeMillis
      const { problem = "", state } = progress.status
      if (state === "disconnected" && now > deadline) {
        return yield* networkError(url, `the replica is disconnected: ${problem}`)
      }
      progress.moved.unsafeClose()
    }
  })
  const catchUp = Effect.gen(function*() {
    while (true) {
      const { checkpoint, loads } = progress
      const position = awaitPosition(http, url, { checkpoint, follows: true })
      const { continues, offset } = yield* http.settings.canRenew ? awaitingRenewal(http.settings, position) : position
      yield* until(() => progress.loads !== loads || (continues && progress.count >= Number(offset)))
      // After a new snapshot the offset may belong to another history, so the source is asked again.
      if (progress.loads === loads) return
    }
  })

  /** The result of the next request, which all calls since the last one wait for. */
  let next: Deferred.Deferred<void, PageError> | undefined
  const start = yield* makeWorkers<void>("Awaiting a fresh replica", () =>
    Effect.suspend(() => {
      const round = next
      next = undefined
      return round ? Effect.intoDeferred(catchUp, round) : Effect.void
    }))
  return Effect.suspend(() => {
    next ??= Deferred.unsafeMake(FiberId.none)
    const round = next
    start()
    return Deferred.await(round)
  })
})

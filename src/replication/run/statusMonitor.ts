import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import { LONG_POLL_SECONDS } from "../../consumer/feed/feedReader.js"
import { printableUrl } from "../../internal/safeText.js"
import { Metrics } from "../../model/Metrics.js"
import type { ReplicaStatus } from "../ReplicatorTypes.js"
import type { WriteWatch } from "./WriteWatch.js"

/** A follower that has heard nothing for this long has missed the answer to its long poll. */
const OVERDUE_MILLIS = (LONG_POLL_SECONDS + 5) * 1000
const REPORT_EVERY = "1 second"

/** Keeps a run's status and its lag metric, until the scope closes. */
export const makeMonitor = Effect.fnUntraced(
  function*(
    feed: string,
    onStatus: ((status: ReplicaStatus) => Effect.Effect<unknown>) | undefined,
    writes?: WriteWatch
  ) {
    const gauge = Metric.tagged(Metrics.lagSeconds, "source", printableUrl(feed))
    const startedAt = yield* Clock.currentTimeMillis
    const isNotLive = Effect.unsafeMakeLatch(true)
    let state: ReplicaStatus["state"] = "loading"
    type Cause = Pick<ReplicaStatus, "behind" | "problem">
    let cause: Cause = {}
    /** The copy is known to hold all that the source had at this time. */
    let freshAt: number | undefined
    /** While a write is held up, the copy stays as it was at this time, whatever has been read since. */
    let heldAt: number | undefined

    const currentAt = (now: number) => state === "live" ? now : freshAt ?? startedAt
    const report = Effect.flatMap(Clock.currentTimeMillis, (now) => {
      const lagSeconds = Math.max(0, now - (heldAt ?? currentAt(now))) / 1000
      const status: ReplicaStatus = heldAt === undefined
        ? { state, lagSeconds, problem: undefined, ...cause }
        : { state: "loading", lagSeconds, problem: undefined }
      return Effect.zipRight(Metric.set(gauge, lagSeconds), onStatus?.(status) ?? Effect.void)
    })
    const enter = (next: typeof state, why: Cause = {}) =>
      Effect.suspend(() => {
        if (state === next && cause.problem === why.problem && cause.behind === why.behind) return Effect.void
        state = next
        cause = why
        if (next === "live") isNotLive.unsafeClose()
        else isNotLive.unsafeOpen()
        return Effect.asVoid(report)
      })
    const watch = Effect.gen(function*() {
      const overdueAt = (freshAt ?? startedAt) + OVERDUE_MILLIS
      const now = yield* Clock.currentTimeMillis
      const millisUntilOverdue = overdueAt - now
      if (state === "live" && millisUntilOverdue > 0) {
        return yield* Effect.raceFirst(Effect.sleep(millisUntilOverdue), isNotLive.await)
      }
      if (state === "live") yield* enter("disconnected", { problem: "the source has not confirmed its head in time" })
      else yield* report
      yield* Effect.sleep(REPORT_EVERY)
    })
    yield* Effect.forkScoped(Effect.interruptible(Effect.forever(watch)))

    const watchWrite = Effect.fnUntraced(function*(watched: WriteWatch) {
      const write = yield* watched.next
      const since = Math.min(currentAt(yield* Clock.currentTimeMillis), write.oldestChangeAt ?? Infinity)
      yield* Effect.sleep(REPORT_EVERY)
      if (write.isDone) return
      heldAt = since
      while (!write.isDone) yield* Effect.zipRight(report, Effect.sleep(REPORT_EVERY))
      heldAt = undefined
      yield* report
    })
    if (writes) yield* Effect.forkScoped(Effect.interruptible(Effect.forever(watchWrite(writes))))

    return {
      /** A snapshot is being loaded. */
      loading: enter("loading"),
      /** Changes up to this time have arrived. A live follower stays live while they are recent. */
      arrived: (epochMillis: number | undefined) =>
        Effect.suspend(() => {
          if (epochMillis === undefined || epochMillis <= (freshAt ?? -Infinity)) {
            return state === "disconnected" ? enter("loading") : Effect.void
          }
          freshAt = epochMillis
          if (state === "live") return Effect.void
          return state === "loading" ? Effect.asVoid(report) : enter("loading")
        }),
      atHead: Effect.flatMap(Clock.currentTimeMillis, (now) => {
        freshAt = now
        return enter("live")
      }),
      /** The feed has been read to its head, but the stream is behind its own source. */
      behind: (behind: string) => enter("loading", { behind }),
      failed: (problem: string) => enter("disconnected", { problem })
    }
  }
)

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import * as Schedule from "effect/Schedule"
import { HttpError } from "../../model/errors.js"
import { Metrics } from "../../model/Metrics.js"
import type { ClientSettings } from "./clientSettings.js"

/** A longer `Retry-After` is probably a mistake, and is cut to this. */
const LONGEST_RETRY_AFTER_MILLIS = 5 * 60 * 1000
/** One failure is ordinary; this many in a row are worth a line in the log. */
const FAILURES_BEFORE_WARNING = 8

/** How to retry. */
export interface RetryOptions {
  /** A value that changes when an attempt gets further than the last, which starts the schedule afresh. */
  readonly progress?: (() => unknown) | undefined
  /** Which failures to retry. Defaults to the transient ones. */
  readonly when?: (error: HttpError) => boolean
}

/** Repeats an attempt on a schedule, and waits at least as long as the server asked. */
export const retrying = <A, E, R>(
  schedule: Schedule.Schedule<unknown, HttpError>,
  attempt: Effect.Effect<A, E, R>,
  { progress, when = (error) => error.isTransient }: RetryOptions = {}
): Effect.Effect<A, E, R> =>
  Effect.catchAll(attempt, (first) =>
    Effect.gen(function*() {
      const driver = yield* Schedule.driver(schedule)
      for (let error = first, failures = 1;; failures++) {
        if (!(error instanceof HttpError && when(error))) return yield* Effect.fail(error)
        if (failures === FAILURES_BEFORE_WARNING) yield* Effect.logWarning(`Still retrying ${error.message}`)
        const failedAt = yield* Clock.currentTimeMillis
        const notBefore = failedAt + Math.min(error.retryAfterMillis ?? 0, LONGEST_RETRY_AFTER_MILLIS)
        const mayRetry = yield* Effect.isSuccess(driver.next(error))
        if (!mayRetry) return yield* Effect.fail(error)
        const now = yield* Clock.currentTimeMillis
        const rest = notBefore - now
        if (rest > 0) yield* Effect.sleep(rest)
        yield* Metric.increment(Metrics.retries)

        const before = progress?.()
        const result = yield* Effect.either(attempt)
        if (result._tag === "Right") return result.right
        error = result.left
        if (progress?.() !== before) {
          failures = 0
          yield* driver.reset
        }
      }
    }))

const refusesCredentials = ({ reason, status }: HttpError) =>
  reason === "Authorization" || status === 401 || status === 403

const isRefusal = (error: HttpError) => refusesCredentials(error) || error.status === 404

/** Repeats a follower's request for as long as its credentials may still be renewed. Other failures are passed on. */
export const awaitingRenewal = <A, E, R>(settings: ClientSettings, request: Effect.Effect<A, E, R>) =>
  Effect.clockWith((clock) => {
    let refusedSince: number | undefined
    const when = (error: HttpError) => {
      const now = clock.unsafeCurrentTimeMillis()
      refusedSince ??= now
      return refusesCredentials(error) && now - refusedSince < settings.refusalMillis
    }
    return retrying(settings.liveRetry, request, { when })
  })

/** What a follower knows of its source. One that starts a new read, as for a reload, passes it on. */
export interface Contact {
  wasAnswered: boolean
}

/** Retries one step of a read. `progress` is as in `RetryOptions`. */
export type Retrier = <A, E, R>(step: Effect.Effect<A, E, R>, progress?: () => unknown) => Effect.Effect<A, E, R>

/** Retries the steps of one read. Once a follower has been answered, it also retries refusals for a while. */
export const makeRetrier = (
  settings: ClientSettings,
  follows: boolean,
  contact: Contact = { wasAnswered: false }
): Retrier => {
  if (!follows) return (step, progress) => retrying(settings.retry, step, { progress })
  return (step, progress) =>
    Effect.clockWith((clock) => {
      const progressAtStart = progress?.()
      let refusedSince: number | undefined
      const when = (error: HttpError) => {
        const now = clock.unsafeCurrentTimeMillis()
        contact.wasAnswered ||= progress?.() !== progressAtStart
        refusedSince = isRefusal(error) ? refusedSince ?? now : undefined
        return refusedSince === undefined
          ? error.isTransient
          : contact.wasAnswered && now - refusedSince < settings.refusalMillis
      }
      return Effect.tap(retrying(settings.liveRetry, step, { progress, when }), () => {
        contact.wasAnswered = true
      })
    })
}

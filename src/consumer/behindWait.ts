import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { printableUrl } from "../internal/safeText.js"
import { HttpError } from "../model/errors.js"

/** How often a stream that is behind is asked whether it has caught up. */
export const BEHIND_POLL_MILLIS = 1000

/** How long a read that does not follow waits for that. */
const LONGEST_WAIT_MILLIS = 30_000

/** The error for a stream that has not caught up. */
export const behindError = (url: string, reason: string): HttpError =>
  new HttpError({ reason: "Stalled", url: printableUrl(url), detail: `the stream is behind its source: ${reason}` })

/**
 * Gives the step that a read takes whenever it is told that its stream is behind. It keeps the requests apart, and
 * fails with the reason once a read that does not follow has waited long enough.
 */
export const makeBehindWait = (url: string, { follows }: { readonly follows: boolean }) => {
  let firstAt: number | undefined
  let askedAt = -Infinity
  return Effect.fnUntraced(function*(reason: string) {
    const now = yield* Clock.currentTimeMillis
    firstAt ??= now
    if (!follows && now - firstAt >= LONGEST_WAIT_MILLIS) return yield* behindError(url, reason)
    askedAt = Math.max(now, askedAt + BEHIND_POLL_MILLIS)
    if (askedAt > now) yield* Effect.sleep(askedAt - now)
  })
}

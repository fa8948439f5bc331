import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { JWTVerifyGetKey } from "jose"
import { createLocalJWKSet } from "jose/jwks/local"
import { withReply } from "../../http/internal/Http.js"
import { decodeRange } from "../../internal/bytes.js"
import { describe, printable } from "../../internal/safeText.js"
import { Refusal } from "../exchange/Answer.js"
import { RETRY_SOON } from "../exchange/responses.js"
import { makeOutgoingHttp } from "../internal/outgoingHttp.js"

// A login service adds and withdraws keys at any time, and may be down. Its keys are fetched only when a token needs them:
//
// - Keys that are a minute old are fetched again before they are used, so a withdrawn key stops working.
// - A token that no key fits has them fetched at once, so a new key works. Anyone can send such a token, so there is a
//   pause before the next one does.
// - After a failed fetch, the last keys serve on for a while, and requests do not wait for the next attempts.
//
// jose's own remote set has no pause after a failure and no limit on size, and makes a new key wait for its pause.

const FRESH_MILLIS = 60_000
const USABLE_MILLIS = 10 * 60_000
const PAUSE_MILLIS = 5000
const FETCH_TIMEOUT = "5 seconds"
const MAX_KEY_SET_BYTES = 1024 * 1024

/** Where the keys come from. The same keys are the same function, so what they have verified can be remembered. */
export interface KeySource {
  /** The keys to verify with now. */
  readonly current: Effect.Effect<JWTVerifyGetKey, Refusal>
  /** The keys to try once more with, after `current` had none that fits. */
  readonly latest: Effect.Effect<JWTVerifyGetKey, Refusal>
}

const unavailable = () =>
  new Refusal({ status: 503, detail: "the keys that verify tokens cannot be fetched", headers: RETRY_SOON })

/** The keys that are published at a URL. */
export const makeKeySet = Effect.fnUntraced(function*(url: string) {
  const http = yield* makeOutgoingHttp({ maxRedirects: 0, maxIndexBytes: MAX_KEY_SET_BYTES })
  let known: { readonly text: string; readonly keys: JWTVerifyGetKey; readonly fetchedAt: number } | undefined
  let failedAt: number | undefined
  let missedAt = -Infinity
  let fetching: Fiber.RuntimeFiber<void> | undefined

  const download = withReply(
    http.open({ url, headers: { accept: "application/jwk-set+json, application/json" } }),
    Effect.fnUntraced(function*(reply) {
      if (reply.status !== 200) return yield* Effect.fail(`status ${reply.status}`)
      return decodeRange(yield* reply.bytes("maxIndexBytes"))
    })
  ).pipe(Effect.timeout(FETCH_TIMEOUT))

  const fetchKeys = Effect.gen(function*() {
    const fetchedAt = yield* Clock.currentTimeMillis
    const text = yield* download
    const keys = text === known?.text ? known.keys : yield* Effect.try({
      try: () => createLocalJWKSet(JSON.parse(text)),
      catch: () => "the answer is not a JSON Web Key Set"
    })
    known = { text, keys, fetchedAt }
    failedAt = undefined
  }).pipe(
    Effect.catchAll(Effect.fnUntraced(function*(cause) {
      const log = failedAt === undefined ? Effect.logWarning : Effect.logDebug
      failedAt = yield* Clock.currentTimeMillis
      yield* log(`Cannot fetch the keys that verify tokens: ${printable(describe(cause))}`)
    }))
  )

  const isFetching = () => fetching !== undefined && fetching.unsafePoll() === null

  // All requests share one fetch, which therefore must not end with the request that began it.
  const startFetch = Effect.unsafeMakeSemaphore(1).withPermits(1)(Effect.uninterruptible(Effect.gen(function*() {
    const now = yield* Clock.currentTimeMillis
    const isPausing = failedAt !== undefined && now - failedAt < PAUSE_MILLIS
    if (!isFetching() && !isPausing) fetching = yield* Effect.forkDaemon(Effect.interruptible(fetchKeys))
  })))
  const awaitFetch = Effect.suspend(() => fetching === undefined ? Effect.void : Fiber.await(fetching))

  const keysYoungerThan = (millis: number, now: number) =>
    known !== undefined && now - known.fetchedAt < millis ? known.keys : undefined

  const current = Effect.gen(function*() {
    const now = yield* Clock.currentTimeMillis
    const fresh = keysYoungerThan(FRESH_MILLIS, now)
    if (fresh) return fresh
    const canDoWithout = failedAt !== undefined && keysYoungerThan(USABLE_MILLIS, now) !== undefined
    yield* startFetch
    if (!canDoWithout) yield* awaitFetch
    return keysYoungerThan(USABLE_MILLIS, now) ?? (yield* unavailable())
  })

  const latest = Effect.gen(function*() {
    const now = yield* Clock.currentTimeMillis
    if (now - missedAt >= PAUSE_MILLIS) {
      missedAt = now
      yield* startFetch
    }
    yield* awaitFetch
    // The token may be good, and signed with a key that could not be fetched.
    return failedAt === undefined && known !== undefined ? known.keys : yield* unavailable()
  })

  return { current, latest } satisfies KeySource
})

import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { Refusal } from "../exchange/Answer.js"

// `authorize` gives only a boolean, but a check of a token knows more: why it refuses, or when the token ends. It writes
// that into a `Verdict`, which the server provides around each call. Being a service, the verdict gets through any
// function that a user wraps around the check. A read that is granted until some time then runs with a `Lease`.

/** What one call of `authorize` has found out besides its result. */
export class Verdict extends Context.Tag("effect-datareplication/Verdict")<Verdict, {
  /** The answer, should the result be false. */
  refusal?: Refusal
  /** When the access ends, should the result be true. */
  endsAt?: number
}>() {}

/** Says why a check refuses. Of several checks, one that could not decide (503) wins, then one that knew the token (403). */
export const noteRefusal = (refusal: Refusal): Effect.Effect<void> =>
  Effect.map(Effect.serviceOption(Verdict), (found) => {
    if (Option.isSome(found) && refusal.status > (found.value.refusal?.status ?? 0)) found.value.refusal = refusal
  })

/** Says until when a check grants. Of several checks, the earliest end counts. */
export const noteEnd = (endsAt: number): Effect.Effect<void> =>
  Effect.map(Effect.serviceOption(Verdict), (found) => {
    if (Option.isSome(found)) found.value.endsAt = Math.min(endsAt, found.value.endsAt ?? Infinity)
  })

/** The time for which a request may read. */
export class Lease extends Context.Tag("effect-datareplication/Lease")<Lease, {
  readonly endsAt: number
  /** Whether the answer is known to hold nothing from after `endsAt`, even if it is sent later. */
  isAnswerInTime: boolean
}>() {}

/** The lease of this request, if its access has an end. */
export const currentLease: Effect.Effect<Lease["Type"] | undefined> = Effect.map(
  Effect.serviceOption(Lease),
  Option.getOrUndefined
)

/** How many milliseconds are left of a lease. */
export const millisLeft = (lease: Lease["Type"] | undefined): Effect.Effect<number> =>
  lease === undefined
    ? Effect.succeed(Infinity)
    : Effect.map(Clock.currentTimeMillis, (now) => Math.max(0, lease.endsAt - now))

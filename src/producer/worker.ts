import * as Cause from "effect/Cause"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import { yieldToEventLoop } from "../model/eventLoop.js"
import { describe, printable } from "../model/text.js"

/** One line about a failure. The errors' messages hold no secrets; their causes and stacks are left out. */
export const summarize = (cause: Cause.Cause<unknown>): string => printable(describe(Cause.squash(cause)))

/**
 * Runs `work` at once, then every `interval` and whenever the returned function is called, until the scope closes.
 * A failure is logged when it first appears, and the next run tries again.
 */
export const makeWorker = (
  what: string,
  interval: Duration.DurationInput,
  work: (isPeriodic: boolean) => Effect.Effect<unknown, unknown>
): Effect.Effect<() => void, never, Scope.Scope> =>
  Effect.gen(function*() {
    const due = Effect.unsafeMakeLatch(true)
    let isPeriodic = true
    let lastFailure: string | undefined
    const runOnce = Effect.gen(function*() {
      yield* due.await
      // Lets a burst of wake-ups become one run.
      yield* yieldToEventLoop
      due.unsafeClose()
      const wasPeriodic = isPeriodic
      isPeriodic = false
      const exit = yield* Effect.exit(work(wasPeriodic))
      const failure = exit._tag === "Failure" ? summarize(exit.cause) : undefined
      if (failure !== undefined && failure !== lastFailure) yield* Effect.logWarning(`${what} failed: ${failure}`)
      lastFailure = failure
    })
    const tick = Effect.sync(() => {
      isPeriodic = true
      due.unsafeOpen()
    })
    yield* Effect.forkScoped(Effect.interruptible(Effect.forever(runOnce)))
    yield* Effect.forkScoped(Effect.interruptible(Effect.schedule(tick, Schedule.spaced(interval))))
    return () => due.unsafeOpen()
  })

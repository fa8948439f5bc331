import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import { yieldToEventLoop } from "./eventLoop.js"
import { describe, printable } from "./safeText.js"

/** One line about a failure. The errors' messages hold no secrets; their causes and stacks are left out. */
export const summarize = (cause: Cause.Cause<unknown>): string => printable(describe(Cause.squash(cause)))

const FIRST_RETRY_MILLIS = 50
const LONGEST_RETRY_MILLIS = 1000
/** A lock that is busy for a moment is not worth a line in the log. */
const FAILURES_BEFORE_WARNING = 3

/**
 * Gives a function that has `work` run for a key, until the scope closes. Calls that come while it runs become one more
 * run. A failure is tried again until it passes, and holds up no other key. With nothing to do, no fiber exists.
 */
export const makeWorkers = <Key>(
  what: string,
  work: (key: Key) => Effect.Effect<unknown, unknown>
): Effect.Effect<(key: Key) => void, never, Scope.Scope> =>
  Effect.map(FiberSet.makeRuntime<never>(), (fork) => {
    // A key is here while its fiber exists, and is true if `work` has to run once more.
    const isDue = new Map<Key, boolean>()
    const runWhileDue = Effect.fnUntraced(function*(key: Key) {
      for (let failures = 0; isDue.get(key);) {
        // Lets a burst of calls become one run.
        yield* yieldToEventLoop
        isDue.set(key, false)
        const exit = yield* Effect.exit(work(key))
        failures = exit._tag === "Success" ? 0 : failures + 1
        if (exit._tag === "Success") continue
        if (failures === FAILURES_BEFORE_WARNING) yield* Effect.logWarning(`${what} failed: ${summarize(exit.cause)}`)
        isDue.set(key, true)
        // Real time, because a test's clock does not bring a database back.
        yield* Effect.withClock(
          Effect.sleep(Math.min(FIRST_RETRY_MILLIS * 2 ** (failures - 1), LONGEST_RETRY_MILLIS)),
          Clock.make()
        )
      }
      isDue.delete(key)
    })
    return (key) => {
      const isRunning = isDue.has(key)
      isDue.set(key, true)
      if (!isRunning) fork(Effect.interruptible(runWhileDue(key)))
    }
  })

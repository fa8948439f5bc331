import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Scope from "effect/Scope"
import { Refusal } from "../exchange/Answer.js"
import { RETRY_SOON } from "../exchange/responses.js"

const LONGEST_DRAIN = "10 seconds"

/**
 * Makes the scope's end graceful: it turns new requests away, runs `endLiveReads`, and waits for the responses under way.
 * Each request runs the returned effect first.
 */
export const makeDrain = (
  endLiveReads: Effect.Effect<void>
): Effect.Effect<Effect.Effect<void, Refusal, Scope.Scope>, never, Scope.Scope> =>
  Effect.gen(function*() {
    const idle = Effect.unsafeMakeLatch(true)
    let underWay = 0
    let isClosing = false
    const finish = Effect.suspend(() => {
      isClosing = true
      return Effect.zipRight(endLiveReads, idle.await)
    }).pipe(
      Effect.interruptible,
      Effect.timeoutOption(LONGEST_DRAIN),
      // Real time, because nobody moves a test's clock while its layers are being released.
      Effect.withClock(Clock.make())
    )
    yield* Effect.addFinalizer(() => Effect.flatMap(Effect.forkDaemon(finish), Fiber.await))
    const end = Effect.sync(() => {
      underWay--
      if (underWay === 0) idle.unsafeOpen()
    })
    // Not `acquireRelease`, which saves and restores the whole context for its finalizer.
    return Effect.uninterruptible(Effect.scopeWith((scope) => {
      if (isClosing) {
        const headers = { ...RETRY_SOON, connection: "close" }
        return Effect.fail(new Refusal({ status: 503, detail: "the server is shutting down", headers }))
      }
      underWay++
      idle.unsafeClose()
      return Scope.addFinalizer(scope, end)
    }))
  })

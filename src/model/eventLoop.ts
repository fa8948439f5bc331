import * as Effect from "effect/Effect"

/**
 * Lets pending I/O run. `Effect.yieldNow` only lets other fibers run, so a loop over a synchronous store would keep
 * sockets waiting. This is not a wait on the `Clock`.
 */
export const yieldToEventLoop: Effect.Effect<void> = Effect.async((resume) => {
  const later = typeof setImmediate === "function" ? setImmediate : setTimeout
  later(() => resume(Effect.void))
})

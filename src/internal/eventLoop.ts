import * as Effect from "effect/Effect"

/** Calls back once the I/O that is ready now has been handled. This is not a wait on the `Clock`. */
export const afterPendingIo = (callback: () => void): void => {
  // Browsers slow timers down, and hand over one network read per task anyway.
  if (typeof setImmediate === "function") setImmediate(callback)
  else queueMicrotask(callback)
}

/**
 * Lets pending I/O run. `Effect.yieldNow` only lets other fibers run, so a loop over a synchronous store would keep
 * sockets waiting.
 */
export const yieldToEventLoop: Effect.Effect<void> = Effect.async((resume) => afterPendingIo(() => resume(Effect.void)))

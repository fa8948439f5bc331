import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { Call, Http } from "../../http/internal/Http.js"
import type { Reply } from "../../http/internal/Reply.js"
import type { PageError } from "../../model/errors.js"

/**
 * Requests one page ahead. Its body waits in the connection's buffers until its turn, so it can neither overtake the
 * page before nor grow in memory.
 */
export const makePrefetcher = Effect.fnUntraced(function*(http: Http) {
  let ahead: { readonly url: string; readonly fiber: Fiber.Fiber<Reply, PageError> } | undefined
  const drop = Effect.suspend(() => {
    const dropped = ahead
    ahead = undefined
    return dropped
      ? Effect.flatMap(
        Fiber.interrupt(dropped.fiber),
        (exit) => Exit.isSuccess(exit) ? exit.value.release : Effect.void
      )
      : Effect.void
  })
  yield* Effect.addFinalizer(() => drop)

  return {
    start: (url: string | undefined): Effect.Effect<void> =>
      Effect.suspend(() =>
        url === undefined || url === ahead?.url ? Effect.void : drop.pipe(
          // A daemon, because it outlives the attempt that starts it; `drop` ends it.
          Effect.zipRight(Effect.forkDaemon(Effect.interruptible(http.open({ url })))),
          Effect.map((fiber) => void (ahead = { url, fiber })),
          Effect.uninterruptible
        )
      ),
    open: (call: Call): Effect.Effect<Reply, PageError> =>
      Effect.suspend(() =>
        ahead?.url === call.url && call.headers?.["cache-control"] === undefined
          ? Effect.flatMap(Fiber.await(ahead.fiber), (exit) => {
            ahead = undefined
            return exit
          })
          : http.open(call)
      )
  }
})

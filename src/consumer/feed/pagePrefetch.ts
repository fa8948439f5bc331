import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { Call, Http } from "../../http/internal/Http.js"
import type { Reply } from "../../http/internal/Reply.js"
import type { PageError } from "../../model/errors.js"

/**
 * Requests up to `window` pages ahead. Their bodies wait in their connections' buffers until their turn, so they can
 * neither overtake the page before nor grow in memory.
 */
export const makePrefetcher = Effect.fnUntraced(function*(http: Http, window: number) {
  const ahead = new Map<string, Fiber.Fiber<Reply, PageError>>()
  const dropAllBut = (kept: ReadonlyArray<string>) =>
    Effect.forEach([...ahead].filter(([url]) => !kept.includes(url)), ([url, fiber]) => {
      ahead.delete(url)
      return Effect.flatMap(Fiber.interrupt(fiber), (exit) => Exit.isSuccess(exit) ? exit.value.release : Effect.void)
    }, { discard: true })
  yield* Effect.addFinalizer(() => dropAllBut([]))
  return {
    /** Requests the pages that come next, in order, and drops any others. */
    start: Effect.fnUntraced(function*(urls: ReadonlyArray<string>) {
      const wanted = urls.slice(0, window)
      yield* dropAllBut(wanted)
      // Daemons, because they outlive the attempt that starts them.
      for (const url of wanted) {
        if (ahead.has(url)) continue
        const request = yield* Effect.forkDaemon(Effect.interruptible(http.open({ url })))
        ahead.set(url, request)
      }
    }, Effect.uninterruptible),
    open: (call: Call): Effect.Effect<Reply, PageError> =>
      Effect.suspend(() => {
        const fiber = call.headers?.["cache-control"] === undefined ? ahead.get(call.url) : undefined
        // Prefetched pages are dropped first: they could hold all of a client's connections and block this request.
        if (!fiber) return Effect.zipRight(Effect.uninterruptible(dropAllBut([])), http.open(call))
        return Effect.flatMap(Fiber.await(fiber), (exit) => {
          ahead.delete(call.url)
          return exit
        })
      })
  }
})

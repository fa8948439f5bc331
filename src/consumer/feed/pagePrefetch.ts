import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { Call, Http } from "../../http/internal/Http.js"
import type { Reply } from "../../http/internal/Reply.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import type { PageError } from "../../model/errors.js"

/**
 * Requests up to `window` pages ahead. Their bodies wait in their connections' buffers until their turn, so they can
 * neither overtake the page before nor grow in memory.
 *
 * It begins only once the reader has had its first entities. One that wants no more would otherwise leave the server a
 * window of pages to render for nobody, and its own next request would wait behind them.
 */
export const makePrefetcher = Effect.fnUntraced(function*(http: Http, window: number) {
  const ahead = new Map<string, Fiber.Fiber<Reply, PageError>>()
  const dropAllBut = (kept: ReadonlyArray<string>) =>
    Effect.forEach([...ahead].filter(([url]) => !kept.includes(url)), ([url, fiber]) => {
      ahead.delete(url)
      return Effect.flatMap(Fiber.interrupt(fiber), (exit) => Exit.isSuccess(exit) ? exit.value.release : Effect.void)
    }, { discard: true })
  yield* Effect.addFinalizer(() => dropAllBut([]))
  const request = Effect.fnUntraced(function*(urls: ReadonlyArray<string>) {
    const wanted = urls.slice(0, window)
    yield* dropAllBut(wanted)
    // Daemons, because they outlive the attempt that starts them.
    for (const url of wanted) {
      if (ahead.has(url)) continue
      const fiber = yield* Effect.forkDaemon(Effect.interruptible(http.open({ url })))
      ahead.set(url, fiber)
    }
  }, Effect.uninterruptible)
  let isFirstPage = true
  let postponed: ReadonlyArray<string> = []
  return {
    /** Requests the pages that come next, in order, and drops any others. On the first page, it waits for `delivered`. */
    start: (urls: ReadonlyArray<string>): Effect.Effect<void> =>
      Effect.suspend(() => {
        postponed = isFirstPage ? urls : []
        if (!isFirstPage) return request(urls)
        isFirstPage = false
        return Effect.void
      }),
    /** Notes that entities have been handed over. A reader that has enough with its first ones ends during the wait. */
    delivered: Effect.suspend(() => {
      const urls = postponed
      if (urls.length === 0) return Effect.void
      postponed = []
      return Effect.zipRight(yieldToEventLoop, request(urls))
    }),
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

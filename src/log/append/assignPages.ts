import * as Effect from "effect/Effect"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import type { RepositoryError, StreamError } from "../../model/errors.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { PageLimitOptions } from "../LogOptions.js"
import { commitBatch, takeBatch } from "./backlog.js"
import { withStream } from "./recovery.js"

/** Gives every entity that has been published a page, and returns how many this call placed. */
export const assignPages = (
  store: Repositories,
  limits: PageLimitOptions,
  name: string
): Effect.Effect<number, StreamError | RepositoryError> => {
  const assignBatch = withStream(
    store,
    name,
    (stream) => Effect.tap(takeBatch(store, stream), (batch) => commitBatch(store, limits, stream, batch))
  ).pipe(Effect.withSpan("FeedProducer.assignPages", { attributes: { stream: name }, captureStackTrace: false }))
  return Effect.gen(function*() {
    let total = 0
    while (true) {
      const { fresh, hasMore, pending } = yield* assignBatch
      total += pending.length + fresh.length
      if (!hasMore) return total
      yield* yieldToEventLoop
    }
  })
}

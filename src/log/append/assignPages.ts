import * as Effect from "effect/Effect"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import type { RepositoryError, StreamError } from "../../model/errors.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import type { PageLimitOptions } from "../LogOptions.js"
import { headOrSelf } from "../streams/tenantStreams.js"
import { commitBatch, takeBatch } from "./backlog.js"
import { withStream } from "./recovery.js"

/** Gives every entity that has been published a page, and returns how many this call placed. */
export const assignPages = (
  store: Repositories,
  limits: PageLimitOptions,
  name: string
): Effect.Effect<number, StreamError | RepositoryError> => {
  const takeAndCommit = (stream: StreamRecord) =>
    Effect.tap(takeBatch(store, limits, stream), (batch) => commitBatch(store, limits, stream, batch))
  const assignBatch = withStream(store, name, (stream) => takeAndCommit(headOrSelf(stream))).pipe(
    Effect.withSpan("FeedProducer.assignPages", { attributes: { stream: name }, captureStackTrace: false })
  )
  return Effect.gen(function*() {
    let total = 0
    while (true) {
      const { fresh, hasMore, pending, routed = 0 } = yield* assignBatch
      total += pending.length + fresh.length + routed
      if (!hasMore) return total
      yield* yieldToEventLoop
    }
  })
}

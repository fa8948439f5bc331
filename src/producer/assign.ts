import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { RepositoryError, StreamError } from "../model/errors.js"
import { yieldToEventLoop } from "../model/eventLoop.js"
import type { StreamId } from "../model/ids.js"
import type { Repositories } from "../storage/Store.js"
import { ASSIGN_BATCH, commit, readBacklog, withStream } from "./commit.js"
import type { PageLimitOptions } from "./planPages.js"
import { makeWorker } from "./worker.js"

/** Gives every entity that has been published a page, and returns how many this call placed. */
export const assignPages = (
  store: Repositories,
  limits: PageLimitOptions,
  name: string
): Effect.Effect<number, StreamError | RepositoryError> => {
  const assignBatch = withStream(store, name, (stream) =>
    Effect.tap(
      readBacklog(store, stream),
      (backlog) =>
        backlog.pending.length > 0 || stream.stagedPage ? commit(store, limits, stream, backlog) : Effect.void
    )).pipe(Effect.withSpan("FeedProducer.assignPages", { attributes: { stream: name }, captureStackTrace: false }))
  return Effect.gen(function*() {
    for (let total = 0;; yield* yieldToEventLoop) {
      const { hasMore, pending } = yield* assignBatch
      total += pending.length
      if (!hasMore) return total
    }
  })
}

/** An outbox transaction can commit into a stream that has been deleted and cleared away since. */
const removeOrphans = (store: Repositories, id: StreamId) =>
  Effect.flatMap(
    store.entities.getUnassigned(id, ASSIGN_BATCH),
    (orphans) => store.index.remove(id, orphans.map(({ contentId }) => contentId))
  )

/** Assigns whatever is published to one stream, or to any, until the scope closes. */
export const assignInBackground = Effect.fnUntraced(
  function*(store: Repositories, limits: PageLimitOptions, only?: string) {
    const assign = (name: string) => Effect.catchTag(assignPages(store, limits, name), "StreamError", () => Effect.void)
    const assignIfPending = (name: string) =>
      Effect.gen(function*() {
        const stream = Option.getOrUndefined(yield* store.streams.get(name))
        if (stream && (stream.journal || Option.isSome(yield* store.index.newestUnassigned(stream.id)))) {
          yield* assign(name)
        }
      })
    const assignAll = Effect.gen(function*() {
      for (const id of yield* store.index.streamsWithUnassigned) {
        const stream = yield* store.streams.getById(id)
        yield* Option.isNone(stream) ? removeOrphans(store, id) : assign(stream.value.name)
      }
    })

    const announced = new Set<string>()
    let checkAll = true
    const wake = yield* makeWorker("Assigning pages", "1 second", (isPeriodic) =>
      Effect.suspend(() => {
        const names = [...announced], all = checkAll || isPeriodic
        announced.clear()
        checkAll = false
        if (all) return only === undefined ? assignAll : assignIfPending(only)
        return Effect.forEach(names, assign, { discard: true })
      }))
    yield* store.coordinator.subscribe((event) => {
      if (event._tag === "Unknown") checkAll = true
      else if (event._tag === "Published" && (only ?? event.stream) === event.stream) announced.add(event.stream)
      else return
      wake()
    })
  }
)

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { makeWorkers } from "../../internal/workers.js"
import type { StreamId } from "../../model/ids.js"
import { type Repositories, SkipIfLocked, sourceOf } from "../../storage/internal/storeServices.js"
import type { PageLimitOptions } from "../LogOptions.js"
import { assignPages } from "./assignPages.js"
import { ASSIGN_BATCH } from "./backlog.js"

/** A publisher of format 1 can commit into a stream that has been deleted and cleared away since. */
const removeOrphans = (store: Repositories, id: StreamId) =>
  Effect.flatMap(
    store.entities.getUnassigned(id, ASSIGN_BATCH),
    (orphans) => store.index.remove(id, orphans.map(({ contentId }) => contentId))
  )

/** Leaves most of a pool's connections to requests. */
const STREAMS_AT_A_TIME = 4
/** Transactions that come faster than they are assigned are gathered for a moment, so that many share a commit. */
const PAUSE_MILLIS_PER_PUBLISH = 2
const PUBLISHES_WITHOUT_PAUSE = 2
const LONGEST_PAUSE_MILLIS = 50

const assignerUnlessLocked = (store: Repositories, limits: PageLimitOptions) => (name: string) =>
  Effect.provideService(assignPages(store, limits, name), SkipIfLocked, true)

/** Assigns whatever the store's source has, until the scope closes. `onFailure` is told each stream that fails. */
export const watchSource = (store: Repositories, limits: PageLimitOptions, onFailure?: (name: string) => void) => {
  const assignUnlessLocked = assignerUnlessLocked(store, limits)
  const assign = (name: string) => Effect.tapError(assignUnlessLocked(name), () => Effect.sync(() => onFailure?.(name)))
  return sourceOf(store)?.watch(store, assign) ?? Effect.void
}

/** Assigns what is published to one stream or to any, until the scope closes. No stream waits for another. */
export const assignPublished = Effect.fnUntraced(
  function*(store: Repositories, limits: PageLimitOptions, only?: string) {
    const assignUnlessLocked = assignerUnlessLocked(store, limits)
    const turns = yield* Effect.makeSemaphore(STREAMS_AT_A_TIME)
    const publishes = new Map<string, number>()
    const assign = yield* makeWorkers(
      "Assigning pages",
      Effect.fnUntraced(function*(name: string) {
        const publishedBefore = publishes.get(name) ?? 0
        publishes.delete(name)
        yield* assignUnlessLocked(name).pipe(
          Effect.catchTag("StreamError", () => Effect.void),
          turns.withPermits(1)
        )
        const publishedMeanwhile = publishes.get(name) ?? 0
        const excess = publishedBefore + publishedMeanwhile - PUBLISHES_WITHOUT_PAUSE
        const pause = Math.min(excess * PAUSE_MILLIS_PER_PUBLISH, LONGEST_PAUSE_MILLIS)
        // Real time, because the load is real. A test's clock would hold back what it publishes next.
        if (pause > 0) yield* Effect.withClock(Effect.sleep(pause), Clock.make())
      })
    )
    const lookAt = Effect.fnUntraced(function*(name: string) {
      const stream = Option.getOrUndefined(yield* store.streams.get(name))
      if (stream && (stream.journal || Option.isSome(yield* store.index.newestUnassigned(stream.id)))) assign(name)
    })
    const lookAtAll = Effect.gen(function*() {
      for (const id of yield* store.index.streamsWithUnassigned) {
        const stream = yield* store.streams.getById(id)
        if (Option.isNone(stream)) yield* removeOrphans(store, id)
        else assign(stream.value.name)
      }
    })
    const look = yield* makeWorkers<void>("Assigning pages", () => only === undefined ? lookAtAll : lookAt(only))
    yield* store.coordinator.subscribe((event) => {
      if (event._tag === "Unknown") look()
      else if (event._tag === "Published" && (only ?? event.stream) === event.stream) {
        publishes.set(event.stream, (publishes.get(event.stream) ?? 0) + 1)
        assign(event.stream)
      }
    })
    look()
  }
)

/** Assigns what is published to one stream or to any, and whatever the store's source has. */
export const assignInBackground = (store: Repositories, limits: PageLimitOptions, only?: string) =>
  Effect.zipRight(assignPublished(store, limits, only), watchSource(store, limits))

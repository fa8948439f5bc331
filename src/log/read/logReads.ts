import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { RepositoryError, StreamError } from "../../model/errors.js"
import type { PageId } from "../../model/ids.js"
import { loadBodies, type Loaded } from "../../model/internal/bodyMemory.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { PageRecord, StoredEntity, StreamRecord } from "../../storage/storedRecords.js"

// Everything here reads a stream as of one record. Later writes only add to it, and removal shows as `Gone`.

type Read<A> = Effect.Effect<A, StreamError | RepositoryError>

/** The error for data that has been trimmed. */
export const trimmed = (stream: StreamRecord): StreamError =>
  new StreamError({ stream: stream.name, reason: "Gone", detail: "this part of the stream is no longer retained" })

const served = (stream: StreamRecord) => (page: Option.Option<PageRecord>): Read<PageRecord> =>
  Option.isSome(page) && page.value.id >= stream.firstPage ? Effect.succeed(page.value) : Effect.fail(trimmed(stream))

/** A page up to the stream's newest. */
export const pageById = (store: Repositories, stream: StreamRecord, id: PageId): Read<PageRecord> =>
  id === stream.newestPage?.id
    ? Effect.succeed(stream.newestPage)
    : Effect.flatMap(store.pages.get(stream.id, id), served(stream))

/** The page that holds the entity at an offset, or the newest page for the tail. The stream must not be empty. */
export const pageAtOffset = (store: Repositories, stream: StreamRecord, offset: number): Read<PageRecord> =>
  stream.newestPage && offset >= stream.newestPage.firstOffset
    ? Effect.succeed(stream.newestPage)
    : Effect.flatMap(store.pages.findByOffset(stream.id, offset), served(stream))

/** The first page that is not older than a time in microseconds, or else the newest. The stream must not be empty. */
export const pageAtTime = (store: Repositories, stream: StreamRecord, time: number): Read<PageRecord> =>
  Effect.flatMap(store.pages.findByTime(stream.id, time), (found) => {
    const newest = stream.newestPage!
    if (Option.isNone(found) || found.value.id >= newest.id) return Effect.succeed(newest)
    return found.value.id < stream.firstPage ? pageById(store, stream, stream.firstPage) : Effect.succeed(found.value)
  })

/** Entities are missing: either they were removed meanwhile, or the store has lost them, which must be said. */
const explainShortPage = (store: Repositories, stream: StreamRecord, page: PageRecord): Read<never> =>
  Effect.flatMap(
    store.streams.getById(stream.id),
    (now): Read<never> =>
      Option.isNone(now) || now.value.deleted || now.value.firstPage > page.id
        ? Effect.fail(trimmed(stream))
        : Effect.fail(
          new RepositoryError({ reason: "Failed", detail: `page ${page.id} of ${stream.name} lacks entities` })
        )
  )

/** `count` entities of a page from an offset within it; by default, the rest of it. */
export const readPage = (
  store: Repositories,
  stream: StreamRecord,
  page: PageRecord,
  offset = page.firstOffset,
  count = page.firstOffset + page.count - offset
): Read<ReadonlyArray<Loaded<StoredEntity>>> => {
  const stored = count === page.count
    ? store.entities.get(stream.id, page.id)
    : store.index.getRange(stream.id, page.id, offset - page.firstOffset, count)
  return Effect.flatMap(
    stored,
    (entities) =>
      entities.length < count ? explainShortPage(store, stream, page) : Effect.mapError(
        loadBodies(entities.slice(0, count)),
        (cause) => new RepositoryError({ reason: "Failed", detail: cause.detail, cause })
      )
  )
}

/** The entities from an offset before the tail to the end of their page, or the first `most` of them. */
export const readFrom = (
  store: Repositories,
  stream: StreamRecord,
  offset: number,
  most = Infinity
): Read<ReadonlyArray<Loaded<StoredEntity>>> =>
  Effect.flatMap(
    pageAtOffset(store, stream, offset),
    (page) => readPage(store, stream, page, offset, Math.min(most, page.firstOffset + page.count - offset))
  )

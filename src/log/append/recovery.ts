// A commit that stopped half way has left its journal in the stream's record (commit.ts). Whoever takes the stream's
// lock next undoes its writes before doing anything else. The journal is removed last and each step can be repeated, so
// a recovery may itself stop half way.

import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { RepositoryError, StreamError } from "../../model/errors.js"
import { PageId } from "../../model/ids.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { Section } from "../../storage/StoreCoordinator.js"
import { type Journal, lastPageOf, type PageAssignment, type StreamRecord } from "../../storage/storedRecords.js"
import { requireStream, saveStream } from "../streams/streamRecords.js"
import { hasHead, headNameOf } from "../streams/tenantStreams.js"

const withoutPlace = (assignment: PageAssignment): PageAssignment => ({
  contentId: assignment.contentId,
  lastModified: assignment.originalLastModified ?? assignment.lastModified,
  contentLength: assignment.contentLength
})

const undo = Effect.fnUntraced(function*(store: Repositories, stream: StreamRecord, journal: Journal) {
  const { id } = stream
  // The entities that the commit stored were never acknowledged, and a part of a request must not stay.
  if (journal.appended.length > 0) yield* store.index.remove(id, journal.appended)

  // Those that were published before it go back to the backlog.
  const lastPage = lastPageOf(stream)
  for (let page = lastPage?.id ?? PageId(0); page <= journal.lastPage; page = PageId(page + 1)) {
    const committed = page === lastPage?.id ? lastPage.count : 0
    const placed = yield* store.entities.getPageAssignments(id, page)
    const uncommitted = placed.slice(committed)
    if (uncommitted.length > 0) yield* store.entities.savePageAssignments(id, uncommitted.map(withoutPlace))
    yield* store.pages.remove(id, page)
  }

  for (const writer of journal.writers) {
    if (writer.before) yield* store.streams.saveWriter(id, writer.before)
    else yield* store.streams.removeWriter(id, writer.id)
  }
  return yield* saveStream(store, { ...stream, journal: undefined })
}, Effect.uninterruptible)

/** Undoes a commit that did not finish, if there is one. Call it in the stream's exclusive section. */
export const recover = (store: Repositories, stream: StreamRecord): Effect.Effect<StreamRecord, RepositoryError> =>
  stream.journal ? undo(store, stream, stream.journal) : Effect.succeed(stream)

/** How `withStream` takes the stream's lock. */
export interface StreamLockOptions {
  /** Also waits for the transactions that have published to the stream, and keeps new ones out. */
  readonly isClosing?: boolean
}

/**
 * The exclusive section of a stream whose record is at hand. A tenant is written under its head's lock. Both are taken
 * in one call, because a nested section would announce its change before that is committed.
 */
export const sectionOf = ({ coordinator }: Repositories, { isTenant, name }: StreamRecord): Section =>
  coordinator.exclusive(isTenant ? [headNameOf(name), name] : [name])

/** Runs `use` in the stream's exclusive section, on its current and recovered record. */
export const withStream = Effect.fnUntraced(function*<A, E, R>(
  store: Repositories,
  name: string,
  use: (stream: StreamRecord) => Effect.Effect<A, E, R>,
  { isClosing = false }: StreamLockOptions = {}
): Effect.fn.Return<A, E | StreamError | RepositoryError, R> {
  const closing = isClosing ? [name] : []
  const recoverAndUse = (stream: StreamRecord) => Effect.flatMap(recover(store, stream), use)
  // Only its record says that a stream is a tenant, which needs its head's lock too.
  const unlessTenant = yield* requireStream(store, name).pipe(
    Effect.flatMap((stream) => hasHead(stream) ? Effect.succeedNone : Effect.asSome(recoverAndUse(stream))),
    store.coordinator.exclusive([name], closing)
  )
  if (Option.isSome(unlessTenant)) return unlessTenant.value
  return yield* requireStream(store, name).pipe(
    Effect.flatMap(recoverAndUse),
    store.coordinator.exclusive([headNameOf(name), name], closing)
  )
})

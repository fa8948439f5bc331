import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { type RepositoryError, StreamError } from "../../model/errors.js"
import { PageId } from "../../model/ids.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { endOf, type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { withStream } from "../append/recovery.js"
import { markOf } from "../read/history.js"
import { pageAtOffset, pageById } from "../read/logReads.js"
import { saveStream } from "../streams/streamRecords.js"
import { isFedTenant } from "../streams/tenantStreams.js"
import { removeGarbage } from "./sweep.js"

/** A tenant may never be written to again, so its newest page must not keep what has been deleted. */
export const canLoseNewestPage = (stream: StreamRecord): boolean =>
  isFedTenant(stream) && (stream.newestPage?.count ?? 0) > 0 && !stream.stagedPage

/** Seals the newest page by starting an empty one. That has the same mark, since it ends there too. */
const withEmptyPage = (store: Repositories, stream: StreamRecord) => {
  const sealed = stream.newestPage!
  const newestPage = { ...sealed, id: PageId(sealed.id + 1), firstOffset: endOf(sealed), count: 0, bytes: 0 }
  return Effect.as(store.pages.save(stream.id, [sealed]), { ...stream, newestPage })
}

/**
 * Stops serving what lies before an offset, which the latest snapshot must cover. The feed loses whole pages only, and
 * only a tenant's loses its newest. `removeGarbage` then frees their space.
 */
export const advanceRetention = <E = never>(
  store: Repositories,
  name: string,
  offset: number,
  check: (stream: StreamRecord) => Effect.Effect<void, E> = () => Effect.void
): Effect.Effect<StreamRecord, E | StreamError | RepositoryError> =>
  withStream(store, name, (stream) =>
    Effect.gen(function*() {
      yield* check(stream)
      const refuse = (reason: "Gone" | "Conflict", detail: string) => new StreamError({ stream: name, reason, detail })
      if (offset < stream.retainedOffset) return yield* refuse("Gone", "retention cannot move back")
      if (stream.snapshot === undefined || offset > stream.snapshot.offset) {
        return yield* refuse("Conflict", "retention cannot pass the latest snapshot; publish one that covers it")
      }
      if (offset === stream.retainedOffset) return stream
      const losesAll = offset === tailOf(stream) && canLoseNewestPage(stream)
      const paged = losesAll ? yield* withEmptyPage(store, stream) : stream
      const { id: firstPage } = yield* pageAtOffset(store, paged, offset)
      const trimmedMark = firstPage > stream.firstPage
        ? markOf(yield* pageById(store, paged, PageId(firstPage - 1)))
        : stream.trimmedMark
      return yield* saveStream(store, { ...paged, retainedOffset: offset, firstPage, trimmedMark })
    }))

/** Advances the retention, unless it is further already, and frees the space. */
export const trimTo = (store: Repositories, name: string, offset: number) =>
  advanceRetention(store, name, offset).pipe(
    Effect.flatMap((stream) => removeGarbage(store, stream)),
    // It has been trimmed further already.
    Effect.catchIf((error) => error._tag === "StreamError" && error.reason === "Gone", () => Effect.void)
  )

/** The offset of the oldest snapshot that can still be read. A replica that is loading it needs the feed from there. */
export const oldestReadableOffset = Effect.fnUntraced(function*(store: Repositories, stream: StreamRecord) {
  const now = yield* Clock.currentTimeMillis
  const snapshots = yield* store.snapshots.list(stream.id)
  return snapshots
    .filter(({ expiresAt = 0, state }) => state === "Superseded" && expiresAt > now)
    .reduce((oldest, { offset }) => Math.min(oldest, offset), stream.snapshot?.offset ?? 0)
})

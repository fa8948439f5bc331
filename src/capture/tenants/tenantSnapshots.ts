// Most tenants are small, and there may be very many. So their snapshots are made in memory, and many of them are saved
// and published in one transaction, with no draft that a crash could leave behind.

import * as Effect from "effect/Effect"
import { randomToken, totalLength } from "../../internal/bytes.js"
import { wholeSecond } from "../../internal/calendar.js"
import { supersede } from "../../log/snapshots/snapshotDraft.js"
import { makePageCutter } from "../../log/snapshots/snapshotPages.js"
import { hasHead } from "../../log/streams/tenantStreams.js"
import { JSON_TYPE } from "../../model/Body.js"
import type { RepositoryError } from "../../model/errors.js"
import { SnapshotId, StreamId } from "../../model/ids.js"
import { partShortCutsOf } from "../../storage/internal/shortCuts.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { SnapshotRecord, StreamRecord } from "../../storage/storedRecords.js"
import { NO_HEADERS } from "../../wire/entities/entityHeaders.js"
import type { PageItem } from "../../wire/entities/entityWriter.js"
import { freshBoundary } from "../../wire/multipart/MultipartWriter.js"
import type { RowChange } from "../internal/capturedRows.js"

/** A snapshot's pages, for a stream that is named when they are published. */
export interface PreparedSnapshot {
  readonly record: SnapshotRecord
  readonly saveParts: Effect.Effect<unknown, RepositoryError>
}

/** A row as a snapshot's page has it. */
export const pageItemOf = ({ body, extraHeaders = NO_HEADERS, key }: RowChange, epochMillis: number): PageItem => (
  { header: { key, extraHeaders }, epochMillis, body }
)

/** The fields of a snapshot that starts now. */
export const freshPosition = () => (
  { offset: 0, createdAt: wholeSecond(Date.now()), contentType: JSON_TYPE, boundary: freshBoundary() }
)

/** Cuts records into pages and compresses them. It writes nothing. */
export const prepareSnapshot = Effect.fnUntraced(
  function*(store: Repositories, items: Iterable<PageItem>): Effect.fn.Return<PreparedSnapshot, RepositoryError> {
    const id = SnapshotId(randomToken())
    const pages: Array<Uint8Array> = []
    const start = { ...freshPosition(), id, digest: id, stream: StreamId(0), state: "Writing" } as const
    const draft = {
      record: () => ({ ...start, parts: pages.length, bytes: totalLength(pages) }),
      addPage: (page: Uint8Array) => Effect.sync(() => pages.push(page)),
      pagesStored: Effect.void
    }
    const cutter = makePageCutter(draft, {}, { isCompared: false, describesTables: true })
    yield* cutter.write(items)
    const record = yield* cutter.finish
    const shortCuts = partShortCutsOf(store)
    const saves = yield* Effect.forEach(
      pages,
      (page, part) => shortCuts?.preparePart(id, part, page) ?? Effect.succeed(store.snapshots.savePart(id, part, page))
    )
    return { record, saveParts: Effect.all(saves) }
  }
)

/** Saves a snapshot in place of a stream's, and gives its record. The caller saves the stream with that. */
export const replaceSnapshot = Effect.fnUntraced(
  function*(store: Repositories, stream: StreamRecord, prepared: PreparedSnapshot, fields: Partial<SnapshotRecord>) {
    const hasTemplate = hasHead(stream) && !stream.isStored
    if (stream.snapshot && !hasTemplate) yield* supersede(store, stream.snapshot, {})
    const snapshot: SnapshotRecord = {
      ...prepared.record,
      ...fields,
      stream: stream.id,
      state: "Visible",
      expiresAt: undefined,
      isSeeded: true
    }
    yield* prepared.saveParts
    yield* store.snapshots.save(snapshot)
    return snapshot
  }
)

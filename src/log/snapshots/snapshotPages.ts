import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { millisOfMicros, wholeSecond } from "../../internal/calendar.js"
import { JSON_TYPE } from "../../model/Body.js"
import { type RepositoryError, StreamError } from "../../model/errors.js"
import type { SnapshotId } from "../../model/ids.js"
import { Fingerprint } from "../../records/internal/Fingerprint.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { type SnapshotRecord, type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import type { PageItem } from "../../wire/entities/entityWriter.js"
import { recordWriter } from "../../wire/entities/recordWriter.js"
import { freshBoundary, MultipartWriter } from "../../wire/multipart/MultipartWriter.js"
import { isDescriptionKey } from "../../wire/tableKeys.js"
import { assignPages } from "../append/assignPages.js"
import { placeBacklog } from "../append/backlog.js"
import { isFull } from "../append/planPages.js"
import { withStream } from "../append/recovery.js"
import type { PageLimitOptions } from "../LogOptions.js"
import { readFrom } from "../read/logReads.js"
import { snapshotTailOf } from "../streams/streamAccess.js"
import { saveStream } from "../streams/streamRecords.js"
import { checkSnapshotOffset, type Draft, type DraftOptions } from "./snapshotDraft.js"

/**
 * Fixes where a paged snapshot stands: at the `given` offset, or else after all that has been published.
 *
 * A consumer that knows only `createdAt` starts the feed there, so no entity after the offset may ever be older. It is
 * a whole second, because the Java consumer skips the rest of a second that it starts within.
 */
export const fixPosition = Effect.fnUntraced(
  function*(store: Repositories, limits: PageLimitOptions, name: string, given?: number) {
    yield* assignPages(store, limits, name)
    return yield* withStream(store, name, (found) =>
      Effect.gen(function*() {
        // Staged entities have their times already, which may be older than this snapshot.
        const stream = found.stagedPage ? yield* placeBacklog(store, limits, found) : found
        const offset = given ?? snapshotTailOf(stream)
        yield* checkSnapshotOffset(stream, offset, snapshotTailOf(stream))
        const [next] = offset < tailOf(stream) ? yield* readFrom(store, stream, offset, 1) : []
        const now = yield* Clock.currentTimeMillis
        const createdAt = wholeSecond(next ? Math.min(now, millisOfMicros(next.header.lastModified)) : now)
        const timeFloor = createdAt * 1000 - 1
        const position: DraftOptions = { offset, createdAt, contentType: JSON_TYPE, boundary: freshBoundary() }
        return {
          position,
          stream: timeFloor > stream.timeFloor ? yield* saveStream(store, { ...stream, timeFloor }) : stream
        }
      }))
  }
)

// Whatever the limits that were asked for, clients must be able to read the pages and the index with their defaults.
const LARGEST_PAGE_BYTES = 64 * 1024 * 1024
/** Past this many, pages get the default size. */
const MANY_PAGES = 20_000

interface CutOptions {
  /** A snapshot that is never compared needs no real fingerprint. */
  readonly isCompared?: boolean
  /** The records start with the descriptions of tables, which all go into the first page. */
  readonly describesTables?: boolean | undefined
}

/** Cuts records into pages, and stores each page when it is full. */
export const makePageCutter = (
  draft: Pick<Draft, "record" | "addPage" | "pagesStored">,
  limits: PageLimitOptions,
  { describesTables = false, isCompared = true }: CutOptions = {}
) => {
  const boundary = draft.record().boundary!
  let writer = new MultipartWriter(boundary)
  const writeRecord = recordWriter(boundary)
  let pages = 0
  const page = { count: 0, bytes: 0 }
  const fingerprint = new Fingerprint()
  const flush = Effect.suspend(() => {
    if (page.count === 0) return Effect.void
    const bytes = writer.close()
    writer = new MultipartWriter(boundary, Math.min(bytes.length + 4096, 4 * 1024 * 1024))
    page.count = 0
    page.bytes = 0
    pages++
    return draft.addPage(bytes)
  })
  const write = Effect.fnUntraced(function*(items: Iterable<PageItem>) {
    for (const { body, epochMillis, header } of items) {
      const hasNoRoom = writer.length > LARGEST_PAGE_BYTES
        || isFull(page, body.contentLength, pages < MANY_PAGES ? limits : {})
      if (hasNoRoom && !(describesTables && isDescriptionKey(header.key))) yield* flush
      writeRecord(writer, header, epochMillis, body)
      if (isCompared) fingerprint.add(header, body)
      page.count++
      page.bytes += body.contentLength
    }
  })
  /** Stores the last page, and gives the snapshot. */
  const finish = Effect.map(Effect.zipRight(flush, draft.pagesStored), (): SnapshotRecord => ({
    ...draft.record(),
    fingerprint: isCompared ? fingerprint.value : boundary
  }))
  return { write, finish }
}

/** One part of a snapshot. */
export const readPart = (
  store: Repositories,
  stream: StreamRecord,
  id: SnapshotId,
  part: number
): Effect.Effect<Uint8Array, StreamError | RepositoryError> =>
  Effect.flatMap(
    store.snapshots.getPart(id, part),
    Option.match({
      onSome: Effect.succeed,
      onNone: () => new StreamError({ stream: stream.name, reason: "Gone", detail: "the snapshot has been removed" })
    })
  )

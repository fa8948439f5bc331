import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import { millisOfMicros } from "../../internal/calendar.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { logRoutine } from "../../internal/routineLog.js"
import { printable, quoted } from "../../internal/safeText.js"
import { FoldError, type RepositoryError, StreamError } from "../../model/errors.js"
import { noKey } from "../../records/internal/applyPatch.js"
import { BYTES_PER_ENTITY, FoldedRecords, type OnUnfoldable } from "../../records/internal/FoldedRecords.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { type SnapshotRecord, type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { snapshotHeaderDecoder } from "../../wire/entities/entityHeaders.js"
import type { PageItem } from "../../wire/entities/entityWriter.js"
import { isDescriptionKey } from "../../wire/tableKeys.js"
import type { CompactRequest, FoldOptions } from "../LogOptions.js"
import { pageAtOffset, readFrom } from "../read/logReads.js"
import { NOT_SEEDED, whyNotServed } from "../streams/streamAccess.js"
import { requireStream } from "../streams/streamRecords.js"
import { type DraftOptions, publishDraft, withDraft } from "./snapshotDraft.js"
import { fixPosition, makePageCutter, readPart } from "./snapshotPages.js"
import { type Consume, makePartitions, parseStored } from "./spillPartitions.js"

const MOST_PARTITIONS = 4096

type FoldFailure = FoldError | StreamError | RepositoryError

/** A compaction's snapshot, and how many entities it has left out. */
export interface Compacted {
  readonly snapshot: SnapshotRecord
  readonly skipped: number
}

/** So many are named in the log; the rest are only counted. */
const MOST_LOGGED_SKIPS = 100

/** Hands over the last snapshot's records and then the feed since, a page at a time. */
export const readSnapshotAndFeed = Effect.fnUntraced(
  function*<E, E2>(
    store: Repositories,
    stream: StreamRecord,
    onUnfoldable: (error: FoldError) => Effect.Effect<unknown, E2>,
    consume: Consume<E>
  ) {
    const consumeKeyed = Effect.fnUntraced(function*(items: ReadonlyArray<PageItem>) {
      const keyless = items.filter(({ header }) => header.key === undefined)
      for (const { header } of keyless) yield* onUnfoldable(noKey(header.contentId))
      yield* consume(keyless.length === 0 ? items : items.filter(({ header }) => header.key !== undefined))
      yield* yieldToEventLoop
    })
    const base = stream.snapshot
    if (base?.boundary) {
      for (let part = 0; part < base.parts; part++) {
        const page = yield* readPart(store, stream, base.id, part)
        const records = yield* parseStored(page, base.boundary, snapshotHeaderDecoder())
        yield* consumeKeyed(records)
      }
    }
    for (let offset = base?.offset ?? 0; offset < tailOf(stream);) {
      const entities = yield* readFrom(store, stream, offset)
      yield* consumeKeyed(
        entities.map(({ body, header }) => ({ header, body, epochMillis: millisOfMicros(header.lastModified) }))
      )
      offset += entities.length
    }
  }
)

/** About what the input would take in memory. */
const inputBytes = Effect.fnUntraced(function*(store: Repositories, stream: StreamRecord) {
  let bytes = stream.snapshot?.bytes ?? 0
  for (let offset = stream.snapshot?.offset ?? 0; offset < tailOf(stream);) {
    const page = yield* pageAtOffset(store, stream, offset)
    bytes += page.bytes + page.count * BYTES_PER_ENTITY
    offset = page.firstOffset + page.count
  }
  return bytes
})

const foldInto = Effect.fnUntraced(
  function*(
    store: Repositories,
    options: FoldOptions,
    stream: StreamRecord,
    position: DraftOptions,
    onUnfoldable: OnUnfoldable,
    write: (items: Iterable<PageItem>) => Effect.Effect<void, RepositoryError>
  ) {
    const bufferBytes = options.foldBufferBytes ?? 8 * 1024 * 1024
    const fold = (read: (consume: Consume<FoldError>) => Effect.Effect<void, FoldFailure>) =>
      Effect.suspend(() => {
        const records = new FoldedRecords(options, bufferBytes, onUnfoldable)
        return Effect.flatMap(read((items) => records.apply(items)), () => write(records.values()))
      })
    /** The descriptions of tables are folded by themselves, and are written before any row. */
    const readRows = (consume: Consume<FoldFailure>): Effect.Effect<void, FoldFailure> => {
      if (!stream.snapshot?.describesTables) return readSnapshotAndFeed(store, stream, onUnfoldable, consume)
      const descriptions = new FoldedRecords(options, bufferBytes, onUnfoldable)
      const sort = (items: ReadonlyArray<PageItem>) => {
        const [rows, described] = Arr.partition(items, ({ header }) => isDescriptionKey(header.key))
        return Effect.zipRight(descriptions.apply(described), consume(rows))
      }
      return Effect.flatMap(readSnapshotAndFeed(store, stream, onUnfoldable, sort), () => write(descriptions.values()))
    }
    const bytes = yield* inputBytes(store, stream)
    const count = Math.min(Math.ceil(bytes / bufferBytes), MOST_PARTITIONS)
    if (count <= 1) return yield* fold(readRows)
    yield* withDraft(store, stream, position, (scratch) =>
      Effect.gen(function*() {
        // Unparsed bytes take less memory than records, so this buffer can be twice as large, which means fewer writes.
        const partitions = makePartitions(store, stream, scratch, count, bufferBytes * 2)
        yield* readRows(partitions.add)
        for (let index = 0; index < count; index++) yield* fold((consume) => partitions.read(index, consume))
      }))
  }
)

const compactOnce = Effect.fnUntraced(
  function*(store: Repositories, options: CompactRequest, stream: StreamRecord, position: DraftOptions) {
    const base = stream.snapshot
    if (base && base.boundary === undefined) {
      return yield* new FoldError({
        reason: "OpaqueSnapshot",
        detail: "the latest snapshot is a blob, not pages of records"
      })
    }
    if (whyNotServed(stream) !== undefined) {
      return yield* new StreamError({
        stream: stream.name,
        reason: "Conflict",
        detail: stream.stop?.cause ?? NOT_SEEDED
      })
    }
    if (stream.behind !== undefined) {
      return yield* new StreamError({
        stream: stream.name,
        reason: "Conflict",
        detail: `it is behind: ${stream.behind}`
      })
    }
    const isCurrent = base?.offset === position.offset
    if (isCurrent && !options.skipUnfoldable) return { snapshot: base, skipped: 0 }
    let skipped = 0
    const skip: OnUnfoldable = ({ contentId = "", detail }) => {
      skipped++
      if (skipped > MOST_LOGGED_SKIPS) return Effect.succeed(undefined)
      const warning = `Compacting ${quoted(stream.name)} leaves out ${quoted(contentId)}: ${printable(detail)}`
      return Effect.as(Effect.logWarning(warning), undefined)
    }
    const decide = (current: StreamRecord): Effect.Effect<SnapshotRecord | undefined, StreamError> => {
      if (current.snapshot?.id !== base?.id) {
        return new StreamError({
          stream: stream.name,
          reason: "Conflict",
          detail: "another snapshot was published meanwhile"
        })
      }
      const isUnchanged = isCurrent && skipped === 0
      return Effect.succeed(isUnchanged ? base : undefined)
    }
    const snapshot = yield* withDraft(store, stream, position, (draft) =>
      Effect.gen(function*() {
        const pages = makePageCutter(draft, options, { describesTables: base?.describesTables })
        yield* foldInto(store, options, stream, position, options.skipUnfoldable ? skip : Effect.fail, pages.write)
        const finished = yield* pages.finish
        return yield* publishDraft(store, stream.name, finished, options, decide, () => skipped > 0)
      }))
    yield* logRoutine(
      `Compacted ${quoted(stream.name)} up to offset ${snapshot.offset}, into ${snapshot.bytes} bytes`,
      {
        stream: stream.name,
        offset: snapshot.offset
      }
    )
    return { snapshot, skipped }
  }
)

const ATTEMPTS = 5

/** Folds the last snapshot and the feed since into a snapshot of all that has been published. Writers are not held up. */
export const compact = (
  store: Repositories,
  options: CompactRequest,
  name: string
): Effect.Effect<Compacted, FoldFailure> =>
  Effect.suspend(() => {
    let mustCover: number | undefined
    return Effect.gen(function*() {
      // Another node's snapshot, which made the last attempt fail, may be all that was asked for.
      const { snapshot } = yield* requireStream(store, name)
      if (snapshot?.boundary && mustCover !== undefined && snapshot.offset >= mustCover) return { snapshot, skipped: 0 }
      const { position, stream } = yield* fixPosition(store, options, name)
      mustCover ??= position.offset
      return yield* compactOnce(store, options, stream, position)
    }).pipe(Effect.retry({
      times: ATTEMPTS - 1,
      while: (error) => error._tag === "StreamError" && (error.reason === "Conflict" || error.reason === "Gone")
    }))
  }).pipe(Effect.withSpan("Compaction.run", { attributes: { stream: name }, captureStackTrace: false }))

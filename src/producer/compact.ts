import * as Effect from "effect/Effect"
import { type MemoryBody, wrapBytes } from "../model/bodyMemory.js"
import { copyBytes } from "../model/bytes.js"
import { FoldError, type RepositoryError, StreamError } from "../model/errors.js"
import { yieldToEventLoop } from "../model/eventLoop.js"
import { millisOfMicros } from "../model/time.js"
import { type SnapshotRecord, type StreamRecord, tailOf } from "../storage/records.js"
import type { Repositories } from "../storage/Store.js"
import { snapshotHeaderDecoder } from "../wire/entityHeaders.js"
import { applyPatch, noKey, type PatchOptions } from "./fold.js"
import { pageAtOffset, readFrom } from "./logReads.js"
import { type Consume, makePartitions, parseStored } from "./partitions.js"
import type { PageLimitOptions } from "./planPages.js"
import { type DraftOptions, type GraceOptions, publishDraft, withDraft } from "./snapshotDraft.js"
import { makePageCutter, markPosition, type PageItem, readPart } from "./snapshotPages.js"
import { requireStream } from "./streamRecords.js"

/** How a feed is folded into a snapshot. */
export interface FoldOptions extends PageLimitOptions, PatchOptions, GraceOptions {
  /**
   * About how many bytes of records are folded at a time. More are spilled to the store, through a buffer of twice this
   * size. Defaults to 8 MiB.
   */
  readonly foldBufferBytes?: number | undefined
}

/** What a record costs beyond its body: header lines in a page, objects in memory. */
const BYTES_PER_ENTITY = 200
const MOST_PARTITIONS = 4096

type FoldFailure = FoldError | StreamError | RepositoryError

/** Hands over the last snapshot's records and then the feed since, a page at a time. */
const readInput = Effect.fnUntraced(function*<E>(store: Repositories, stream: StreamRecord, consume: Consume<E>) {
  const keyed = (items: ReadonlyArray<PageItem>): Effect.Effect<void, E | FoldError> => {
    const keyless = items.find(({ header }) => header.key === undefined)
    return keyless ? Effect.fail(noKey(keyless.header.contentId)) : Effect.zipRight(consume(items), yieldToEventLoop)
  }
  const base = stream.snapshot
  if (base?.boundary) {
    for (let part = 0; part < base.parts; part++) {
      const page = yield* readPart(store, stream, base.id, part)
      yield* keyed(yield* parseStored(page, base.boundary, snapshotHeaderDecoder()))
    }
  }
  for (let offset = base?.offset ?? 0; offset < tailOf(stream);) {
    const entities = yield* readFrom(store, stream, offset)
    yield* keyed(
      entities.map(({ body, header }) => ({ header, body, epochMillis: millisOfMicros(header.lastModified) }))
    )
    offset += entities.length
  }
})

/** The records that a sequence of items leaves. */
const makeRecords = (options: PatchOptions, bufferBytes: number) => {
  const records = new Map<string, PageItem>()
  let seenBytes = 0
  // A body is a view that keeps its whole page alive. That is cheap until much has been replaced.
  const kept = (body: MemoryBody) =>
    seenBytes > bufferBytes * 2 ? wrapBytes(copyBytes(body.pieces()), body.contentType) : body
  const apply: Consume<FoldError> = Effect.fnUntraced(function*(items) {
    for (const { body, epochMillis, header: { contentId, extraHeaders, key = "", operation } } of items) {
      seenBytes += body.contentLength + BYTES_PER_ENTITY
      if (operation === "DELETE") {
        records.delete(key)
      } else if (operation === "PATCH") {
        const current = records.get(key)
        const header = { key, extraHeaders: { ...current?.header.extraHeaders, ...extraHeaders } }
        records.set(key, {
          header,
          epochMillis,
          body: kept(yield* applyPatch(options, contentId, current?.body, body))
        })
      } else {
        records.set(key, { header: { key, extraHeaders }, epochMillis, body: kept(body) })
      }
    }
  })
  return { apply, values: () => records.values() }
}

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
    write: (items: Iterable<PageItem>) => Effect.Effect<void, RepositoryError>
  ) {
    const bufferBytes = options.foldBufferBytes ?? 8 * 1024 * 1024
    const fold = (read: (consume: Consume<FoldError>) => Effect.Effect<void, FoldFailure>) =>
      Effect.suspend(() => {
        const records = makeRecords(options, bufferBytes)
        return Effect.flatMap(read(records.apply), () => write(records.values()))
      })
    const count = Math.min(Math.ceil((yield* inputBytes(store, stream)) / bufferBytes), MOST_PARTITIONS)
    if (count <= 1) return yield* fold((consume) => readInput(store, stream, consume))
    yield* withDraft(store, stream, position, (scratch) =>
      Effect.gen(function*() {
        // Waiting pieces are bare bytes, so twice as many fit, and the store's cost is by the piece.
        const partitions = makePartitions(store, stream, scratch, count, bufferBytes * 2)
        yield* readInput(store, stream, partitions.add)
        for (let index = 0; index < count; index++) yield* fold((consume) => partitions.read(index, consume))
      }))
  }
)

const compactOnce = Effect.fnUntraced(
  function*(store: Repositories, options: FoldOptions, stream: StreamRecord, position: DraftOptions) {
    const base = stream.snapshot
    if (base && base.boundary === undefined) {
      return yield* new FoldError({
        reason: "OpaqueSnapshot",
        detail: "the latest snapshot is a blob, not pages of records"
      })
    }
    if (base?.offset === position.offset) return base
    return yield* withDraft(store, stream, position, (draft) =>
      Effect.gen(function*() {
        const pages = makePageCutter(draft, options)
        yield* foldInto(store, options, stream, position, pages.write)
        yield* pages.flush
        return yield* publishDraft(
          store,
          stream.name,
          draft.record(),
          options,
          (current) =>
            current.snapshot?.id === base?.id ? Effect.succeed(undefined) : Effect.fail(
              new StreamError({
                stream: stream.name,
                reason: "Conflict",
                detail: "another snapshot was published meanwhile"
              })
            )
        )
      }))
  }
)

const ATTEMPTS = 5

/** Folds the last snapshot and the feed since into a snapshot of all that has been published. Writers are not held up. */
export const compact = (
  store: Repositories,
  options: FoldOptions,
  name: string
): Effect.Effect<SnapshotRecord, FoldFailure> =>
  Effect.suspend(() => {
    let mustCover: number | undefined
    return Effect.gen(function*() {
      // Another node's snapshot, which made the last attempt fail, may be all that was asked for.
      const { snapshot } = yield* requireStream(store, name)
      if (snapshot?.boundary && mustCover !== undefined && snapshot.offset >= mustCover) return snapshot
      const { position, stream } = yield* markPosition(store, options, name)
      mustCover ??= position.offset
      return yield* compactOnce(store, options, stream, position)
    }).pipe(Effect.retry({
      times: ATTEMPTS - 1,
      while: (error) => error._tag === "StreamError" && (error.reason === "Conflict" || error.reason === "Gone")
    }))
  }).pipe(Effect.withSpan("Compaction.run", { attributes: { stream: name }, captureStackTrace: false }))

import * as Effect from "effect/Effect"
import { randomBytes } from "../../internal/bytes.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { RepositoryError, type StreamError } from "../../model/errors.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { feedHeaderDecoder, type HeaderDecoder, snapshotHeaderDecoder } from "../../wire/entities/entityHeaders.js"
import { EntityParser, NO_LIMITS, parseAll } from "../../wire/entities/entityReader.js"
import { type PageItem, writeEntity } from "../../wire/entities/entityWriter.js"
import type { PartHeaders } from "../../wire/multipart/HeaderBlock.js"
import { MultipartWriter } from "../../wire/multipart/MultipartWriter.js"
import { hashOfKey } from "../keyHash.js"
import type { Draft } from "./snapshotDraft.js"
import { readPart } from "./snapshotPages.js"

/** Takes a batch of keyed items. */
export type Consume<E> = (items: ReadonlyArray<PageItem>) => Effect.Effect<void, E>

/** Parses a page that this library stored. */
export const parseStored = (
  bytes: Uint8Array,
  boundary: string,
  decode: HeaderDecoder<PageItem["header"] & { readonly lastModified?: { epochMillis: number } | undefined }>
): Effect.Effect<ReadonlyArray<PageItem>, RepositoryError> =>
  Effect.suspend(() => {
    const { error, items } = parseAll(
      new EntityParser(boundary, NO_LIMITS, decode, (header, body) => (
        { header, body, epochMillis: header.lastModified?.epochMillis }
      )),
      bytes
    )
    return error
      ? Effect.fail(new RepositoryError({ reason: "Failed", detail: `a stored page is damaged: ${error.message}` }))
      : Effect.succeed(items)
  })

/**
 * Spreads items over partitions by key, in a scratch draft, so that each partition's records fit in memory. Items of
 * one key stay in order. No more than about `bufferBytes` are held at a time.
 */
export const makePartitions = (
  store: Repositories,
  stream: StreamRecord,
  scratch: Draft,
  count: number,
  bufferBytes: number
) => {
  const boundary = scratch.record().boundary!
  const seed = new DataView(randomBytes(4).buffer).getInt32(0)
  const pieceBytes = bufferBytes / count
  const newWriter = () => new MultipartWriter(boundary, Math.ceil(pieceBytes * 1.25))
  const partitions = Array.from({ length: count }, () => ({ writer: newWriter(), parts: new Array<number>() }))
  let heldBytes = 0

  // All at once, so that the pieces share a commit however small they are.
  const spill = Effect.suspend(() => {
    const filled = partitions.filter(({ writer }) => writer.length > 0)
    const pieces = filled.map(({ writer }) => writer.close())
    for (const partition of filled) partition.writer = newWriter()
    heldBytes = 0
    return Effect.map(
      scratch.addParts(pieces),
      (first) => filled.forEach(({ parts }, index) => parts.push(first + index))
    )
  })

  const add: Consume<RepositoryError> = Effect.fnUntraced(function*(items) {
    for (const { body, epochMillis, header } of items) {
      const { writer } = partitions[hashOfKey(header.key!, seed) % count]!
      const lengthBefore = writer.length
      writeEntity(writer, header, epochMillis, body)
      heldBytes += writer.length - lengthBefore
      if (heldBytes >= bufferBytes) yield* spill
    }
  })

  // A partition mixes the feed's changes with the snapshot's records. A change's fourth header is its operation, and a
  // record's is its key, so no extra header of the user's can make one look like the other.
  const ofFeed = feedHeaderDecoder()
  const ofSnapshot = snapshotHeaderDecoder()
  const decode = (headers: PartHeaders) => headers.names[3] === "operation-type" ? ofFeed(headers) : ofSnapshot(headers)

  const read = <E>(index: number, consume: Consume<E>): Effect.Effect<void, E | StreamError | RepositoryError> =>
    Effect.gen(function*() {
      if (heldBytes > 0) yield* spill
      for (const part of partitions[index]!.parts) {
        const bytes = yield* readPart(store, stream, scratch.record().id, part)
        const items = yield* parseStored(bytes, boundary, decode)
        yield* consume(items)
        yield* yieldToEventLoop
      }
    })

  return { add, read }
}

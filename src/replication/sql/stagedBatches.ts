// A batch of an unfinished transaction waits as one array of bytes, in a fraction of the memory that its entities take:
// the JSON of all its headers, and then its bodies. The length of that JSON stands in the place of a content type. No
// batch outlives its run, so this form is no part of a replica's format.
import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import { copyBytes, decodeRange, encodeUtf8 } from "../../internal/bytes.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { ExtraHeaders, FeedEntity, Operation } from "../../model/Entity.js"
import { type BodyError, RepositoryError } from "../../model/errors.js"
import type { ContentId } from "../../model/ids.js"
import { loadBodies, type MemoryBody, RangeBody, wrapBytes } from "../../model/internal/bodyMemory.js"
import { NO_HEADERS } from "../../wire/entities/entityHeaders.js"
import { FeedHeader, FeedItem, OffsetCheckpoint } from "../../wire/entities/plainObjects.js"

type PackedHeader = readonly [
  contentId: ContentId,
  operation: Operation,
  epochMillis: number,
  key: string | null,
  extraHeaders: ExtraHeaders | null,
  contentType: string,
  contentLength: number
]

const packHeader = ({ body, header }: FeedEntity): PackedHeader => [
  header.contentId,
  header.operation,
  header.lastModified.epochMillis,
  header.key ?? null,
  header.extraHeaders === NO_HEADERS ? null : header.extraHeaders,
  body.contentType,
  body.contentLength
]

/** A batch as a row's body. */
export const packBatch = (changes: ReadonlyArray<FeedEntity>): Effect.Effect<MemoryBody, BodyError> =>
  Effect.map(loadBodies(changes), (loaded) => {
    const headers = encodeUtf8(JSON.stringify(loaded.map(packHeader)))
    return wrapBytes(copyBytes([headers, ...loaded.map(({ body }) => body.bytes())]), String(headers.length))
  })

/** Throws if `packed` is not as `packBatch` has made it. */
const unpack = (packed: MemoryBody, last: Checkpoint): ReadonlyArray<FeedEntity> => {
  const bytes = packed.bytes()
  let at = Number(packed.contentType)
  // This very run has written it, and a schema would cost more than all the rest.
  const headers: ReadonlyArray<PackedHeader> = JSON.parse(decodeRange(bytes, 0, at))
  let time: DateTime.Utc | undefined
  const changes = headers.map(([contentId, operation, epochMillis, key, extraHeaders, type, length], index) => {
    if (time?.epochMillis !== epochMillis) time = DateTime.unsafeMake(epochMillis)
    const header = new FeedHeader(contentId, operation, time, key ?? undefined, extraHeaders ?? NO_HEADERS)
    const body = new RangeBody(bytes, at, length, type)
    at += length
    if (last._tag !== "Offset") return new FeedItem(header, body, last)
    const count = last.count - (headers.length - 1 - index)
    return new FeedItem(
      header,
      body,
      new OffsetCheckpoint(last.feedId, count, contentId, last.history, last.generation)
    )
  })
  if (at !== bytes.length) throw new RangeError("the bodies are not as long as their headers say")
  return changes
}

const changed = () => new RepositoryError({ reason: "Failed", detail: "the replica's staging table has been changed" })

/** The batch again. `checkpoint` is the one that it came with. */
export const unpackBatch = (
  packed: MemoryBody | undefined,
  checkpoint: Checkpoint
): Effect.Effect<ReadonlyArray<FeedEntity>, RepositoryError> =>
  packed ? Effect.try({ try: () => unpack(packed, checkpoint), catch: changed }) : Effect.fail(changed())

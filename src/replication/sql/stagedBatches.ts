import * as Effect from "effect/Effect"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { FeedEntity } from "../../model/Entity.js"
import { type BodyError, RepositoryError } from "../../model/errors.js"
import { loadBodies, type MemoryBody, wrapBytes } from "../../model/internal/bodyMemory.js"
import { feedHeaderDecoder } from "../../wire/entities/entityHeaders.js"
import { EntityParser, NO_LIMITS, parseAll } from "../../wire/entities/entityReader.js"
import { writeEntity } from "../../wire/entities/entityWriter.js"
import { freshBoundary, MultipartWriter } from "../../wire/multipart/MultipartWriter.js"

// A batch of an unfinished transaction waits in the staging table as one multipart page, with its boundary for a type.

/** A batch as a row's body. */
export const packBatch = (changes: ReadonlyArray<FeedEntity>): Effect.Effect<MemoryBody, BodyError> =>
  Effect.map(loadBodies(changes), (loaded) => {
    const writer = new MultipartWriter(freshBoundary())
    for (const { body, header } of loaded) writeEntity(writer, header, header.lastModified.epochMillis, body)
    return wrapBytes(writer.close(), writer.boundary)
  })

/** The batch again. `checkpoint` is the one that it came with. */
export const unpackBatch = (
  packed: MemoryBody | undefined,
  checkpoint: Checkpoint
): Effect.Effect<ReadonlyArray<FeedEntity>, RepositoryError> => {
  const parsed = packed && parseAll(
    new EntityParser(packed.contentType, NO_LIMITS, feedHeaderDecoder(), (header, body) => ({ header, body })),
    packed.bytes()
  )
  if (!parsed || parsed.error) {
    return Effect.fail(
      new RepositoryError({ reason: "Failed", detail: "the replica's staging table has been changed" })
    )
  }
  return Effect.succeed(parsed.items.map((entity, index, { length }) => ({
    ...entity,
    checkpoint: checkpoint._tag === "Offset"
      ? { ...checkpoint, count: checkpoint.count - (length - 1 - index), contentId: entity.header.contentId }
      : checkpoint
  })))
}

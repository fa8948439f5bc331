// A run's content is one line of JSON that describes its entities, and then their bodies, one after the other. It is
// stored as gzip if that makes it smaller.

import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import { allocate, decodeRange, encodeUtf8, writeUtf8 } from "../../internal/bytes.js"
import { pack, packInPlace, unpack } from "../../internal/gzip.js"
import { describe } from "../../internal/safeText.js"
import type { ExtraHeaders, Operation } from "../../model/Entity.js"
import { RepositoryError } from "../../model/errors.js"
import { type Loaded, RangeBody, TextBody } from "../../model/internal/bodyMemory.js"
import { idAt } from "../../wire/entities/contentIds.js"
import { NO_HEADERS } from "../../wire/entities/entityHeaders.js"
import type { StoredEntity } from "../storedRecords.js"
import { type Run, timeAt } from "./Run.js"

/** The quickest, since a writer waits for it. */
const GZIP_LEVEL = 1
const LINE_FEED = 0x0a
const OPENING_BRACE = 0x7b

/** What the entities of a run mostly share. */
type Kind = readonly [operation: Operation, contentType: string, extraHeaders: ExtraHeaders]

/** Each list but `kinds` has an item for each entity. */
interface Description {
  readonly kinds: ReadonlyArray<Kind>
  readonly kindIndexes: ReadonlyArray<number>
  readonly keys: ReadonlyArray<string | null>
  readonly lengths: ReadonlyArray<number>
}

const listOf = <A>(isItem: (item: unknown) => item is A) =>
  Schema.declare((value): value is ReadonlyArray<A> => Array.isArray(value) && value.every(isItem))
const Counts = listOf((item): item is number => Number.isSafeInteger(item))

/** Extra headers as they are stored. A `Schema.Record` would lose one that is named `__proto__`. */
export const StoredHeaders = Schema.declare((value): value is ExtraHeaders =>
  typeof value === "object" && value !== null && Object.values(value).every((text) => typeof text === "string")
)

const decodeDescription: (text: string) => Description = Schema.decodeUnknownSync(Schema.parseJson(Schema.Struct({
  kinds: Schema.Array(Schema.Tuple(Schema.Literal("PUT", "DELETE", "PATCH"), Schema.String, StoredHeaders)),
  kindIndexes: Counts,
  keys: listOf((item): item is string | null => item === null || typeof item === "string"),
  lengths: Counts
})))

const descriptionOf = (entities: ReadonlyArray<StoredEntity>): Description => {
  const kinds: Array<Kind> = []
  const indexOfKind = new Map<string, number>()
  let last: Kind | undefined
  let lastIndex = 0
  const kindIndexes = entities.map(({ body: { contentType }, header: { extraHeaders, operation } }) => {
    if (last?.[0] === operation && last[1] === contentType && last[2] === extraHeaders) return lastIndex
    last = [operation, contentType, extraHeaders]
    const name = JSON.stringify(last)
    lastIndex = indexOfKind.get(name) ?? kinds.push(last) - 1
    indexOfKind.set(name, lastIndex)
    return lastIndex
  })
  const keys = entities.map(({ header }) => header.key ?? null)
  return { kinds, kindIndexes, keys, lengths: entities.map(({ body }) => body.contentLength) }
}

/** The content of a run of these entities. Unless `isInPlace`, another thread compresses it. */
export const packRun = (entities: ReadonlyArray<Loaded<StoredEntity>>, isInPlace: boolean): Effect.Effect<Uint8Array> =>
  Effect.suspend(() => {
    const line = encodeUtf8(`${JSON.stringify(descriptionOf(entities))}\n`)
    const bytes = allocate(entities.reduce((sum, { body }) => sum + body.contentLength, line.length))
    bytes.set(line)
    let at = line.length
    for (const { body } of entities) {
      if (body instanceof TextBody) writeUtf8(body.source(), bytes, at)
      else bytes.set(body.bytes(), at)
      at += body.contentLength
    }
    const compress = isInPlace ? packInPlace : pack
    return Effect.map(compress(bytes, GZIP_LEVEL), (packed) => packed ?? bytes)
  })

const entitiesIn = (run: Run, bytes: Uint8Array): Array<Loaded<StoredEntity>> => {
  const lineEnd = bytes.indexOf(LINE_FEED)
  const { keys, kindIndexes, lengths, kinds: givenKinds } = decodeDescription(decodeRange(bytes, 0, lineEnd))
  const kinds = givenKinds.map((
    [operation, contentType, headers]
  ): Kind => [operation, contentType, Object.keys(headers).length === 0 ? NO_HEADERS : headers])
  let at = lineEnd + 1
  const entities = lengths.map((length, index) => {
    const [operation, contentType, extraHeaders] = kinds[kindIndexes[index]!]!
    const contentId = idAt(run.block, run.first + index)
    const header = {
      contentId,
      operation,
      lastModified: timeAt(run, index),
      key: keys[index] ?? undefined,
      extraHeaders
    }
    const body = new RangeBody(bytes, at, length, contentType)
    at += length
    return { header, body }
  })
  if (entities.length !== run.count || at !== bytes.length) throw new Error("it does not have the size that it states")
  return entities
}

const damaged = (cause: unknown) =>
  new RepositoryError({ reason: "Failed", detail: `a run of entities is damaged: ${describe(cause)}` })

/** The reverse of `packRun`. */
export const unpackRun = (
  run: Run,
  content: Uint8Array
): Effect.Effect<Array<Loaded<StoredEntity>>, RepositoryError> =>
  Effect.tryMap(content[0] === OPENING_BRACE ? Effect.succeed(content) : unpack(content, damaged), {
    try: (bytes) => entitiesIn(run, bytes),
    catch: damaged
  })

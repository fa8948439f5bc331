import * as Chunk from "effect/Chunk"
import type * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as ParseResult from "effect/ParseResult"
import * as Stream from "effect/Stream"
import { quoted } from "../internal/safeText.js"
import type { Body } from "./Body.js"
import type { Checkpoint } from "./Checkpoint.js"
import { BodyError } from "./errors.js"
import type { ContentId } from "./ids.js"
import { jsonDecoder } from "./internal/bodyJson.js"
import { loadBody, MemoryBody } from "./internal/bodyMemory.js"
import type { JsonSchema } from "./JsonSchema.js"

/** What an entity does to its record: replace it, remove it, or change part of it. */
export type Operation = "PUT" | "DELETE" | "PATCH"

/** Headers that this library gives no meaning to, by lower-case name. */
export type ExtraHeaders = Readonly<Record<string, string>>

/** One item of a feed or a snapshot. */
export interface Entity<Header> {
  readonly header: Header
  readonly body: Body
  /** Handed to your own repository as it is. It is never sent, and the built-in stores do not keep it. */
  readonly userData?: unknown
}

/** What a feed says about each entity. */
export interface FeedEntityHeader {
  readonly contentId: ContentId
  readonly operation: Operation
  /** In whole seconds, as the wire has it. */
  readonly lastModified: DateTime.Utc
  /** The record that the entity changes, from `Entity-Key`. */
  readonly key?: string | undefined
  readonly extraHeaders: ExtraHeaders
}

/** What a snapshot says about each entity. */
export interface SnapshotEntityHeader {
  /** Absent when the producer leaves it out, as the Java library does. */
  readonly lastModified?: DateTime.Utc | undefined
  /** The record that the entity is, from `Entity-Key`. */
  readonly key?: string | undefined
  readonly extraHeaders: ExtraHeaders
}

/** An entity read from a feed. */
export interface FeedEntity extends Entity<FeedEntityHeader> {
  /** The position right after this entity. */
  readonly checkpoint: Checkpoint
}

/** A record to put in a snapshot. */
export interface NewRecord {
  readonly body: Body
  /** Names the record. Compaction and the built-in sinks need it. */
  readonly key?: string | undefined
  /** Defaults to now, and is never later than now. */
  readonly lastModified?: DateTime.Utc | undefined
  readonly extraHeaders?: ExtraHeaders | undefined
}

/** A change to publish to a feed. Its time is moved forward if the feed holds a later one. */
export interface Change extends NewRecord {
  /** Defaults to PUT. */
  readonly operation?: Operation | undefined
  /** Defaults to a new ID. Give your own to make a retry safe: an ID that the feed holds is not stored again. */
  readonly contentId?: ContentId | undefined
  /** Handed to your own repository as it is. */
  readonly userData?: unknown
}

/** An entity with its decoded body. A DELETE is not decoded, so its `value` is undefined. */
export type Decoded<E, A> = E & {
  readonly value: E extends Entity<{ readonly operation: Operation }> ? A | undefined : A
}

/** How `Entity.decodeJson` treats a PATCH, whose body is not a whole record. */
export interface DecodeOptions<P, R = never> {
  /** The schema of a patch, or `"skip"` to leave its `value` undefined. Defaults to the record's schema. */
  readonly patch?: JsonSchema<P, R> | "skip" | undefined
}

type Decodable = Entity<{ readonly operation?: Operation; readonly contentId?: string; readonly extraHeaders: object }>

const withEntityName = ({ header }: Decodable) => (error: BodyError) =>
  header.contentId === undefined ? error : new BodyError({
    reason: error.reason,
    detail: `entity ${quoted(header.contentId)}: ${error.detail}`,
    cause: error.cause
  })

/**
 * Operators on streams of entities.
 *
 * @example
 * ```ts
 * import { Schema } from "effect"
 * import { Entity, FeedConsumer, StartFrom } from "effect-datareplication"
 *
 * export const prices = FeedConsumer.streamEntities("http://127.0.0.1:4437/shop/prices/feed", StartFrom.beginning).pipe(
 *   Entity.decodeJson(Schema.Struct({ cents: Schema.Number }))
 * )
 * ```
 */
export const Entity = {
  /**
   * Adds each body's JSON, decoded with a schema, as `value`. It works a chunk at a time, and the entities before a
   * bad one are still emitted.
   */
  decodeJson: <A, R, P = never, R2 = never>(schema: JsonSchema<A, R>, options: DecodeOptions<P, R2> = {}) => {
    const whole = jsonDecoder(schema)
    const { patch } = options
    const patchDecoder = () => {
      if (patch === undefined) return whole
      return patch === "skip" ? undefined : jsonDecoder(patch)
    }
    const partial = patchDecoder()
    const valueOf = (
      { body, header: { operation } }: Decodable
    ): Effect.Effect<A | P | undefined, BodyError, R | R2> => {
      const decode: ((body: MemoryBody) => Effect.Effect<A | P, BodyError, R | R2>) | undefined = operation === "PATCH"
        ? partial
        : whole
      if (operation === "DELETE" || decode === undefined) return Either.right(undefined)
      return body instanceof MemoryBody ? decode(body) : Effect.flatMap(loadBody(body), decode)
    }
    const decodeChunk = Effect.fnUntraced(function*<E extends Decodable>(chunk: Chunk.Chunk<E>) {
      const decoded: Array<Decoded<E, A | P>> = []
      for (const entity of chunk) {
        const pending = valueOf(entity)
        const result = ParseResult.eitherOrUndefined(pending) ?? (yield* Effect.either(pending))
        if (Either.isLeft(result)) {
          return Stream.concat(Stream.fromIterable(decoded), Stream.fail(withEntityName(entity)(result.left)))
        }
        // The compiler cannot tie the conditional type to the DELETE check above.
        decoded.push({ ...entity, value: result.right } as Decoded<E, A | P>)
      }
      return Stream.fromChunk(Chunk.unsafeFromArray(decoded))
    })
    return <E extends Decodable, E1, R1>(
      entities: Stream.Stream<E, E1, R1>
    ): Stream.Stream<Decoded<E, A | P>, E1 | BodyError, R | R1 | R2> =>
      Stream.flatMap(Stream.chunks(entities), (chunk) => Stream.unwrap(decodeChunk(chunk)))
  }
}

import * as Effect from "effect/Effect"
import * as ParseResult from "effect/ParseResult"
import * as Stream from "effect/Stream"
import { copyBytes } from "../internal/bytes.js"
import { describe } from "../internal/safeText.js"
import { BodyError } from "./errors.js"
import { adoptSchema, jsonDecoder, schemaError, textOf } from "./internal/bodyJson.js"
import { loadBody, MemoryBody, PiecesBody, TextBody, wrapBytes } from "./internal/bodyMemory.js"
import type { JsonSchema } from "./JsonSchema.js"

/** The content type of bytes that nothing more is known about. */
export const OCTET_STREAM = "application/octet-stream"
/** The content type of JSON. */
export const JSON_TYPE = "application/json"

/**
 * Bytes with a length and a content type, readable any number of times.
 *
 * Any object of this shape is a body, so you can keep the bytes compressed, in a file or in any other form.
 */
export interface Body {
  /** The number of bytes that `stream` gives. */
  readonly contentLength: number
  /** A media type, as in a `Content-Type` header. */
  readonly contentType: string
  /** The bytes. Every run starts at the first byte, gives the same bytes and shares no state with other runs. */
  readonly stream: Stream.Stream<Uint8Array, BodyError>
}

/**
 * Makes and reads bodies.
 *
 * @example
 * ```ts
 * import { Effect, Schema } from "effect"
 * import { Body } from "effect-datareplication"
 *
 * const Price = Schema.Struct({ cents: Schema.Number })
 * export const roundTrip = Effect.flatMap(Body.fromJson(Price)({ cents: 400 }), Body.toJson(Price))
 * ```
 */
export const Body = {
  /** A body over a copy of `bytes`. The type defaults to `application/octet-stream`. */
  fromBytes: (bytes: Uint8Array, contentType: string = OCTET_STREAM): Body =>
    wrapBytes(copyBytes([bytes]), contentType),

  /** Like `fromBytes` without the copy: `bytes` must never change afterwards. */
  fromBytesUnsafe: (bytes: Uint8Array, contentType: string = OCTET_STREAM): Body => wrapBytes(bytes, contentType),

  /** A body that keeps the string and encodes it when read. The type defaults to `text/plain; charset=utf-8`. */
  fromUtf8: (text: string, contentType: string = "text/plain; charset=utf-8"): Body => new TextBody(text, contentType),

  /** Encodes a value with a schema, as JSON. The type defaults to `application/json`. */
  fromJson: <A, R>(schema: JsonSchema<A, R>, contentType: string = JSON_TYPE) => {
    const encode = ParseResult.encode(adoptSchema(schema))
    return (value: A): Effect.Effect<Body, BodyError, R> =>
      Effect.suspend(() => encode(value)).pipe(
        Effect.mapError(schemaError),
        Effect.tryMap({
          try: (encoded) => {
            const text: string | undefined = JSON.stringify(encoded)
            if (text === undefined) throw new Error(`JSON has no ${typeof encoded}`)
            return new TextBody(text, contentType)
          },
          catch: (cause) => new BodyError({ reason: "InvalidJson", detail: `not encodable: ${describe(cause)}` })
        })
      )
  },

  /** The bodies one after another, not copied. The type defaults to that of the first. */
  concat: (bodies: ReadonlyArray<Body>, contentType: string = bodies[0]?.contentType ?? OCTET_STREAM): Body =>
    bodies.every((body) => body instanceof MemoryBody)
      ? new PiecesBody(bodies.flatMap((body) => body.pieces()), contentType)
      : {
        contentType,
        contentLength: bodies.reduce((sum, body) => sum + body.contentLength, 0),
        stream: Stream.flatMap(Stream.fromIterable([...bodies]), (body) => body.stream)
      },

  /** The bytes, in new memory that you may change. */
  toBytes: (body: Body): Effect.Effect<Uint8Array, BodyError> =>
    Effect.map(loadBody(body), (loaded) => copyBytes(loaded.pieces())),

  /** The bytes as text. Fails if they are not valid UTF-8. */
  toUtf8: (body: Body): Effect.Effect<string, BodyError> => Effect.flatMap(loadBody(body), textOf),

  /** Parses the bytes as JSON and decodes them with a schema. */
  toJson: <A, R>(schema: JsonSchema<A, R>) => {
    const decode = jsonDecoder(schema)
    return (body: Body): Effect.Effect<A, BodyError, R> => Effect.flatMap(loadBody(body), decode)
  },

  /** The `Content-Length` and `Content-Type` headers of a body. */
  toHttpHeaders: (body: Body): { readonly "content-length": string; readonly "content-type": string } => ({
    "content-length": String(body.contentLength),
    "content-type": body.contentType
  })
}

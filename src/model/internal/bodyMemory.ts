import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { copyBytes, decodeStrict, encodeUtf8, joinBytes, totalLength, utf8Length, view } from "../../internal/bytes.js"
import { BodyError } from "../errors.js"

/** The shape of `Body`, which is built on this module and so cannot be imported here. */
export interface AnyBody {
  readonly contentLength: number
  readonly contentType: string
  readonly stream: Stream.Stream<Uint8Array, BodyError>
}

const STREAM_CHUNK_BYTES = 64 * 1024

function* copies(pieces: ReadonlyArray<Uint8Array>) {
  for (const piece of pieces) {
    for (let at = 0; at < piece.length; at += STREAM_CHUNK_BYTES) {
      yield copyBytes([piece.subarray(at, at + STREAM_CHUNK_BYTES)])
    }
  }
}

/** A body whose bytes are at hand, so that hot loops can read them without running an effect. */
export abstract class MemoryBody implements AnyBody {
  abstract readonly contentLength: number
  abstract readonly contentType: string

  /** The body's own memory, which must not reach a user. */
  abstract pieces(): ReadonlyArray<Uint8Array>

  /** The body's own memory as one array. */
  bytes(): Uint8Array {
    return joinBytes(this.pieces())
  }

  /** The text, or undefined if the bytes are not valid UTF-8. */
  text(): string | undefined {
    return decodeStrict(this.bytes())
  }

  get stream(): Stream.Stream<Uint8Array> {
    return Stream.suspend(() => Stream.fromIteratorSucceed(copies(this.pieces()), 1))
  }
}

/** A range of a larger array, such as a network chunk. */
export class RangeBody extends MemoryBody {
  readonly #source: Uint8Array
  readonly #start: number

  constructor(source: Uint8Array, start: number, readonly contentLength: number, readonly contentType: string) {
    super()
    this.#source = source
    this.#start = start
  }

  pieces(): ReadonlyArray<Uint8Array> {
    return [this.bytes()]
  }

  override text(): string | undefined {
    return decodeStrict(this.#source, this.#start, this.#start + this.contentLength)
  }

  override bytes(): Uint8Array {
    const source = this.#source
    return this.contentLength === source.length ? source : view(source, this.#start, this.#start + this.contentLength)
  }
}

/** Several arrays in a row. */
export class PiecesBody extends MemoryBody {
  readonly #pieces: ReadonlyArray<Uint8Array>
  readonly contentLength: number

  constructor(pieces: ReadonlyArray<Uint8Array>, readonly contentType: string) {
    super()
    this.#pieces = pieces
    this.contentLength = totalLength(pieces)
  }

  pieces(): ReadonlyArray<Uint8Array> {
    return this.#pieces
  }
}

/** A string that is encoded only when it is read. */
export class TextBody extends MemoryBody {
  readonly #text: string
  readonly contentLength: number

  constructor(text: string, readonly contentType: string) {
    super()
    this.#text = text
    this.contentLength = utf8Length(text)
  }

  pieces(): ReadonlyArray<Uint8Array> {
    return [encodeUtf8(this.#text)]
  }

  /** The string, which unlike `text` may have half a surrogate pair. */
  source(): string {
    return this.#text
  }
}

/** All of `bytes`, not copied. */
export const wrapBytes = (bytes: Uint8Array, contentType: string): MemoryBody =>
  new RangeBody(bytes, 0, bytes.length, contentType)

/** Reads a body of any representation into memory, and fails if its length is not the one that it declares. */
export const loadBody = (body: AnyBody): Effect.Effect<MemoryBody, BodyError> => {
  if (body instanceof MemoryBody) return Effect.succeed(body)
  const wrongLength = () =>
    new BodyError({ reason: "Read", detail: `the body's stream is not the ${body.contentLength} bytes it declares` })
  return Effect.suspend(() => {
    let length = 0
    return body.stream.pipe(
      // Copied, because a user's stream may reuse its buffer.
      Stream.mapEffect((piece) => {
        length += piece.length
        return length > body.contentLength ? Effect.fail(wrongLength()) : Effect.succeed(copyBytes([piece]))
      }),
      Stream.runCollect,
      Effect.filterOrFail(() => length === body.contentLength, wrongLength),
      Effect.map((pieces) => new PiecesBody(Chunk.toReadonlyArray(pieces), body.contentType))
    )
  })
}

/** An entity whose body is at hand. */
export type Loaded<E extends { readonly body: AnyBody }> = E & { readonly body: MemoryBody }

const isLoaded = <E extends { readonly body: AnyBody }>(entity: E): entity is Loaded<E> =>
  entity.body instanceof MemoryBody

/** `loadBody` for a batch, at no cost when the bodies are in memory already. */
export const loadBodies = <E extends { readonly body: AnyBody }>(
  entities: ReadonlyArray<E>
): Effect.Effect<ReadonlyArray<Loaded<E>>, BodyError> =>
  entities.every(isLoaded)
    ? Effect.succeed(entities)
    : Effect.forEach(entities, (entity) => Effect.map(loadBody(entity.body), (body) => ({ ...entity, body })))

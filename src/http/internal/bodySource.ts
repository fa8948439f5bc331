import type { HttpClientResponse } from "@effect/platform/HttpClientResponse"
import * as Channel from "effect/Channel"
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { type Take, unpacking } from "../../internal/gzip.js"
import { ConnectionLost } from "./directTransport.js"
import { hasDied, wasBodyRead } from "./transportFacts.js"

/** Hands over a response's bytes as they came, and frees its connection however it ends. */
export type BodySource = <E>(take: Take<E>) => Effect.Effect<void, E | ConnectionLost>

/** A body cannot be read, because someone has done so before. */
export class BodyTaken extends ConnectionLost {
  readonly _tag = "BodyTaken"
}

/** The bytes of any client's response. */
export const bodySourceOf = (response: HttpClientResponse): BodySource =>
  wasBodyRead(response) ? keptBodyOf(response) : streamOf(response)

/** A wrapper that has read a body may give it again. A transport then fails, throws, or gives an empty body. */
const keptBodyOf = (
  response: HttpClientResponse
): BodySource => (<E>(take: Take<E>) =>
  Effect.suspend((): Effect.Effect<void, E | ConnectionLost> => {
    if (response.headers["content-length"] === "0") return Effect.void
    let isKept = false
    const noting: Take<E> = (chunks) => {
      isKept = true
      return take(chunks)
    }
    const taken = Effect.fail(new BodyTaken("the body has already been read"))
    return streamOf(response)(noting).pipe(
      Effect.catchAllCause((cause): Effect.Effect<never, E | ConnectionLost> =>
        isKept ? Effect.failCause(cause) : taken
      ),
      Effect.flatMap(() => isKept ? Effect.void : taken)
    )
  }))

const streamOf = (
  response: HttpClientResponse
): BodySource => (<E>(take: Take<E>) =>
  Effect.suspend((): Effect.Effect<void, E | ConnectionLost> =>
    hasDied(response)
      ? Effect.fail(new ConnectionLost("the connection was lost"))
      : Stream.toChannel(response.stream).pipe(
        Channel.mapError((error) => new ConnectionLost(error)),
        // Stream.runForEachChunk goes through a Sink, which costs a third more for every chunk.
        Channel.mapOutEffect((chunk) => take(Chunk.toReadonlyArray(chunk))),
        Channel.runDrain
      )
  ))

/** Unpacks bytes if they are gzip. Their start tells, since a client or a proxy may unpack a body and keep its label. */
export const gunzip = <E, E2>(
  source: BodySource,
  take: Take<E>,
  onDamage: (cause: unknown) => E2
): Effect.Effect<void, E | E2 | ConnectionLost> =>
  Effect.suspend(() => {
    let isPacked: boolean | undefined
    const readSource = (inflate: Take<never>) =>
      source((chunks) => {
        const first = chunks.find(({ length }) => length > 0)
        if (!first) return Effect.void
        isPacked ??= first[0] === 0x1f && (first[1] ?? 0x8b) === 0x8b
        return isPacked ? inflate(chunks) : take(chunks)
      })
    // If the body was not gzip, the inflater got no bytes, and its error about a missing end is ignored.
    return unpacking(readSource, take, (cause) => isPacked ? onDamage(cause) : undefined).pipe(
      Effect.catchAll((error) => error === undefined ? Effect.void : Effect.fail(error))
    )
  })

/** As `gunzip`, for a body that is labelled gzip. Even gzip of nothing has bytes, so a body without any was cut. */
export const gunzipLabelled: typeof gunzip = (source, take, onDamage) =>
  Effect.suspend(() => {
    let isEmpty = true
    const noting: BodySource = (pass) =>
      source((chunks) => {
        isEmpty &&= chunks.every(({ length }) => length === 0)
        return pass(chunks)
      })
    return Effect.flatMap(
      gunzip(noting, take, onDamage),
      () => isEmpty ? Effect.fail(onDamage("it is empty")) : Effect.void
    )
  })

import type { HttpClientResponse } from "@effect/platform/HttpClientResponse"
import * as Channel from "effect/Channel"
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { type Take, unpacking } from "../../internal/gzip.js"
import { hasDied } from "./transportFacts.js"

/** Hands over a response's bytes as they came, and frees its connection however it ends. */
export type BodySource = <E>(take: Take<E>) => Effect.Effect<void, E | ConnectionLost>

/** A body has stopped before its end. */
export class ConnectionLost {
  constructor(readonly cause: unknown) {}
}

/** A transport's own way to read a body, with no step for each network read. */
export interface DirectBody {
  readonly read: BodySource
  readonly release: () => void
}

// By the headers, because they stay the same object when a client's middleware wraps a response.
const directBodies = new WeakMap<object, DirectBody>()

/** Lets this library's clients read a response directly. */
export const offerDirectBody = ({ headers }: HttpClientResponse, body: DirectBody): void =>
  void directBodies.set(headers, body)

/** A response's direct body, if its transport has offered one. */
export const directBodyOf = ({ headers }: HttpClientResponse): DirectBody | undefined => directBodies.get(headers)

/** The bytes of any client's response. */
export const bodySourceOf = (response: HttpClientResponse): BodySource =>
  directBodyOf(response)?.read
    ?? (<E>(take: Take<E>) =>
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

/** Unpacks a body that is labelled gzip, unless a client or a proxy has done so and kept the label. Its first bytes tell. */
export const gunzip = <E, E2>(
  source: BodySource,
  take: Take<E>,
  onDamage: (cause: unknown) => E2
): Effect.Effect<void, E | E2 | ConnectionLost> =>
  Effect.suspend(() => {
    let isPacked: boolean | undefined
    const sorted = (inflate: Take<never>) =>
      source((chunks) => {
        const first = chunks.find(({ length }) => length > 0)
        if (!first) return Effect.void
        isPacked ??= first[0] === 0x1f && (first[1] ?? 0x8b) === 0x8b
        return isPacked ? inflate(chunks) : take(chunks)
      })
    // An inflater that has been given nothing may complain of that.
    return unpacking(sorted, take, (cause) => isPacked ? onDamage(cause) : undefined).pipe(
      Effect.catchAll((error) => error === undefined ? Effect.void : Effect.fail(error))
    )
  })

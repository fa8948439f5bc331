import type { HttpClient } from "@effect/platform/HttpClient"
import type { HttpClientRequest } from "@effect/platform/HttpClientRequest"
import type { HttpClientResponse } from "@effect/platform/HttpClientResponse"
import type * as Effect from "effect/Effect"
import type { Take } from "../../internal/gzip.js"

// The seam for a transport that can do without the platform's steps: one for each network read, and several fibers for
// each request. It keeps its own time limits, on real time.

/** A connection has failed, or, if `isSilent`, has sent nothing for as long as it may. */
export class ConnectionLost {
  constructor(readonly cause: unknown, readonly isSilent = false) {}
}

/** A transport's own way to read a body. */
export interface DirectBody {
  /** Hands over the bytes as they came, and frees the connection however it ends. */
  readonly read: <E>(take: Take<E>, idleMillis: number) => Effect.Effect<void, E | ConnectionLost>
  readonly release: () => void
}

/** A transport's own way to send a request, which fails if no answer starts within `millis`. */
export type DirectSend = (
  request: HttpClientRequest,
  url: URL,
  millis: number
) => Effect.Effect<HttpClientResponse, ConnectionLost>

// By the headers, because they stay the same object when a client's middleware wraps a response.
const directBodies = new WeakMap<object, DirectBody>()
const directSends = new WeakMap<object, DirectSend>()

/** Lets this library's clients read a response directly. */
export const offerDirectBody = ({ headers }: HttpClientResponse, body: DirectBody): void =>
  void directBodies.set(headers, body)

/** A response's direct body, if its transport has offered one. */
export const directBodyOf = ({ headers }: HttpClientResponse): DirectBody | undefined => directBodies.get(headers)

/** Lets this library's clients send past a client. One with middleware is another object, and is called as always. */
export const offerDirectSend = (client: HttpClient, send: DirectSend): void => void directSends.set(client, send)

/** A client's direct way to send, if it has one. */
export const directSendOf = (client: HttpClient): DirectSend | undefined => directSends.get(client)

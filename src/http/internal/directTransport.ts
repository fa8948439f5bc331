import type { HttpClient } from "@effect/platform/HttpClient"
import type { HttpClientRequest } from "@effect/platform/HttpClientRequest"
import type { HttpClientResponse } from "@effect/platform/HttpClientResponse"
import type * as Effect from "effect/Effect"
import type { Take } from "../../internal/gzip.js"
import { wasBodyRead } from "./transportFacts.js"

// What a transport can offer to be faster than the platform's `HttpClient`, which costs several fibers for each request
// and a step for each network read. Both offers are optional members: without them, the platform's way is used. A
// transport that makes them enforces the time limits itself, in real time.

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

/** The key of a response's direct body. */
export const DIRECT_BODY = Symbol("directBody")
const DIRECT_SEND = Symbol("directSend")

/** A response that may have a direct body. */
export interface DirectResponse extends HttpClientResponse {
  readonly [DIRECT_BODY]?: { readonly headers: HttpClientResponse["headers"]; readonly body: DirectBody }
  /** The transport's own response, if this one is the platform's wrapper around it. */
  readonly original?: DirectResponse
}

/** A client that may have a direct way to send. */
export interface DirectClient extends HttpClient {
  readonly [DIRECT_SEND]?: { readonly owner: HttpClient; readonly send: DirectSend }
}

/** A response's direct body, if its transport has given it one. */
export const directBodyOf = (response: DirectResponse): DirectBody | undefined => {
  const direct = (response.original ?? response)[DIRECT_BODY]
  // A user's wrapper that has changed the headers may have changed the body too, so it is read through its `stream`.
  // So is one that has read the body, since it may have kept it.
  return direct?.headers === response.headers && !wasBodyRead(response) ? direct.body : undefined
}

/** Gives a client a direct way to send, which this library's clients use in place of its `execute`. */
export const withDirectSend = (client: HttpClient, send: DirectSend): DirectClient =>
  Object.assign(client, { [DIRECT_SEND]: { owner: client, send } })

/** A client's direct way to send, if it has one of its own. */
export const directSendOf = (client: DirectClient): DirectSend | undefined => {
  const direct = client[DIRECT_SEND]
  // A user's wrapper that is made by spreading, inheriting or a Proxy has the member too. To use it would skip the
  // wrapper's `preprocess` and `postprocess`, so it counts only on the very object that it was given to.
  return direct?.owner === client ? direct.send : undefined
}

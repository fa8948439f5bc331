import * as HttpClient from "@effect/platform/HttpClient"
import { RequestError } from "@effect/platform/HttpClientError"
import type { HttpClientRequest } from "@effect/platform/HttpClientRequest"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Http from "node:http"
import type * as Https from "node:https"
import { pipeline, Readable } from "node:stream"
import { ConnectionLost, withDirectSend } from "../internal/directTransport.js"
import { webBodyOf } from "../internal/webBody.js"
import { withClientSpan } from "./clientSpan.js"
import { afterSilence } from "./nodeBody.js"
import { NodeResponse } from "./NodeResponse.js"

/** Starts a request to one URL. */
export type StartRequest = (
  options: { readonly method: string; readonly headers: Http.OutgoingHttpHeaders },
  onResponse: (message: Http.IncomingMessage) => void
) => Http.ClientRequest

/** How a URL is reached. */
export type Route = (url: URL) => Effect.Effect<StartRequest, ConnectionLost>

/** Connects to each URL's own host, and keeps the connections until the scope ends. */
export const directRoute = (options: Https.AgentOptions): Effect.Effect<Route, never, Scope.Scope> =>
  Effect.gen(function*() {
    const agentOf = (Agent: typeof Http.Agent) => new Agent({ keepAlive: true, ...options })
    const httpAgent = agentOf(Http.Agent)
    let httpsAgent: Http.Agent | undefined
    yield* Effect.addFinalizer(() => Effect.sync(() => [httpAgent, httpsAgent].forEach((agent) => agent?.destroy())))
    const plain = Effect.succeed({ request: Http.request, agent: httpAgent })
    // Loading TLS takes a noticeable part of a short command's time.
    const tls = Effect.map(Effect.promise(() => import("node:https")), ({ Agent, request }) => {
      httpsAgent ??= agentOf(Agent)
      return { request, agent: httpsAgent }
    })
    return (url: URL) =>
      Effect.map(
        url.protocol === "https:" ? tls : plain,
        ({ agent, request }): StartRequest => (given, onResponse) => request(url, { ...given, agent }, onResponse)
      )
  })

/** An `HttpClient` on node:http, with a direct way to send. */
export const nodeClient = (route: Route): HttpClient.HttpClient => {
  const send = Effect.fnUntraced(function*(request: HttpClientRequest, url: URL, millis: number, signal?: AbortSignal) {
    const start = yield* route(url)
    const body = yield* webBodyOf(request)
    const encoded = body === null || body instanceof Uint8Array ? undefined : new Response(body)
    return yield* Effect.async<NodeResponse, ConnectionLost>((resume) => {
      let sending: Http.ClientRequest | undefined
      const stop = () => {
        cancelTimer()
        sending?.destroy()
      }
      const fail = (lost: ConnectionLost) => {
        stop()
        resume(Effect.fail(lost))
      }
      const cancelTimer = afterSilence(millis, () => fail(new ConnectionLost("it has not answered", true)))
      try {
        const headers = encoded ? { ...Object.fromEntries(encoded.headers), ...request.headers } : request.headers
        sending = start({ method: request.method, headers }, (message) => {
          cancelTimer()
          resume(Effect.succeed(new NodeResponse(request, message)))
        }).on("error", (cause) => fail(new ConnectionLost(cause)))
        signal?.addEventListener("abort", stop, { once: true })
        if (encoded?.body) pipeline(Readable.fromWeb(encoded.body), sending, () => {})
        else sending.end(body ?? undefined)
      } catch (cause) {
        fail(new ConnectionLost(cause))
      }
      return Effect.sync(stop)
    })
  })

  const client = HttpClient.make((request, url, signal) =>
    Effect.mapError(
      send(request, url, Infinity, signal),
      ({ cause }) => new RequestError({ request, reason: "Transport", cause })
    )
  )
  return withDirectSend(
    client,
    (request, url, millis) => withClientSpan(request, url, (sent) => send(sent, url, millis))
  )
}

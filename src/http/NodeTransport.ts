import * as HttpClient from "@effect/platform/HttpClient"
import { RequestError } from "@effect/platform/HttpClientError"
import { type HttpClientRequest, setHeaders } from "@effect/platform/HttpClientRequest"
import { toHeaders } from "@effect/platform/HttpTraceContext"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Http from "node:http"
import type * as Https from "node:https"
import { pipeline, Readable } from "node:stream"
import { effect3Only } from "../model/internal/effect4.js"
import { ConnectionLost, withDirectSend } from "./internal/directTransport.js"
import { webBodyOf } from "./internal/webBody.js"
import { afterSilence } from "./node/nodeBody.js"
import { NodeResponse } from "./node/NodeResponse.js"

const make = Effect.fnUntraced(function*(options: Https.AgentOptions) {
  const agentOf = (Agent: typeof Http.Agent) => new Agent({ keepAlive: true, ...options })
  const httpAgent = agentOf(Http.Agent)
  let httpsAgent: Http.Agent | undefined
  yield* Effect.addFinalizer(() => Effect.sync(() => [httpAgent, httpsAgent].forEach((agent) => agent?.destroy())))
  // Loading TLS takes a noticeable part of a short command's time.
  const tls = Effect.map(Effect.promise(() => import("node:https")), ({ Agent, request }) => {
    httpsAgent ??= agentOf(Agent)
    return { request, agent: httpsAgent }
  })

  const send = Effect.fnUntraced(function*(request: HttpClientRequest, url: URL, millis: number, signal?: AbortSignal) {
    const { agent, request: start } = url.protocol === "https:"
      ? yield* tls
      : { request: Http.request, agent: httpAgent }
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
        sending = start(url, { agent, method: request.method, headers }, (message) => {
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
    (request, url, millis) => Effect.flatMap(traced(request), (sent) => send(sent, url, millis))
  )
})

/** Passes the current trace on, as the platform's clients do. */
const traced = (request: HttpClientRequest): Effect.Effect<HttpClientRequest> =>
  Effect.withFiberRuntime((fiber) => {
    const span = fiber.currentSpan
    const isTraced = span?._tag === "Span" && span.spanId !== "noop"
      && fiber.getFiberRef(HttpClient.currentTracerPropagation)
    return Effect.succeed(isTraced ? setHeaders(request, toHeaders(span)) : request)
  })

/**
 * The fastest way for this library's clients to reach a server from Node.
 *
 * @example
 * ```ts
 * import { Layer } from "effect"
 * import { Replicator } from "effect-datareplication"
 * import { NodeTransport } from "effect-datareplication/node"
 *
 * export const replicator = Layer.provide(Replicator.layer(), NodeTransport.layer())
 * ```
 */
export const NodeTransport = {
  /** An `HttpClient` on node:http, with its agent's options, that hands this library many network reads at a time. */
  layer: (options: Https.AgentOptions = {}): Layer.Layer<HttpClient.HttpClient> =>
    effect3Only(Layer.scoped(HttpClient.HttpClient, make(options)))
}

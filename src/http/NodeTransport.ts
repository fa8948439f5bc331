import * as HttpClient from "@effect/platform/HttpClient"
import { RequestError } from "@effect/platform/HttpClientError"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Http from "node:http"
import type * as Https from "node:https"
import { pipeline, Readable } from "node:stream"
import { webBodyOf } from "./internal/webBody.js"
import { NodeResponse } from "./node/NodeResponse.js"

const make = Effect.fnUntraced(function*(options: Https.AgentOptions) {
  const agentOf = (Agent: typeof Http.Agent) => new Agent({ keepAlive: true, ...options })
  const plain = agentOf(Http.Agent)
  let secure: Http.Agent | undefined
  yield* Effect.addFinalizer(() => Effect.sync(() => [plain, secure].forEach((agent) => agent?.destroy())))
  // Loading TLS takes a noticeable part of a short command's time.
  const tls = Effect.map(Effect.promise(() => import("node:https")), ({ Agent, request }) => ({
    request,
    agent: secure ??= agentOf(Agent)
  }))

  return HttpClient.make(Effect.fnUntraced(function*(request, url, signal) {
    const { agent, request: send } = url.protocol === "https:" ? yield* tls : { request: Http.request, agent: plain }
    const body = yield* webBodyOf(request),
      encoded = body === null || body instanceof Uint8Array ? undefined : new Response(body)
    return yield* Effect.async<NodeResponse, RequestError>((resume) => {
      const fail = (cause: unknown) => resume(Effect.fail(new RequestError({ request, reason: "Transport", cause })))
      try {
        const headers = { ...encoded && Object.fromEntries(encoded.headers), ...request.headers }
        const sending = send(
          url,
          { agent, method: request.method, headers },
          (message) => resume(Effect.succeed(new NodeResponse(request, message)))
        )
        sending.on("error", fail)
        signal.addEventListener("abort", () => sending.destroy(), { once: true })
        if (encoded?.body) pipeline(Readable.fromWeb(encoded.body), sending, () => {})
        else sending.end(body ?? undefined)
      } catch (cause) {
        fail(cause)
      }
    })
  }))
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
    Layer.scoped(HttpClient.HttpClient, make(options))
}

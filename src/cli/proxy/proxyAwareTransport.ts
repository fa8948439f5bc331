import * as HttpClient from "@effect/platform/HttpClient"
import type { RequestError } from "@effect/platform/HttpClientError"
import * as HttpClientResponse from "@effect/platform/HttpClientResponse"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import { ConnectionLost } from "../../http/internal/directTransport.js"
import { directRoute, nodeClient, type Route } from "../../http/node/nodeClient.js"
import type { ProxyConnections } from "./proxyConnections.js"
import { ProxyFailure } from "./ProxyFailure.js"
import { type Environment, proxyFor } from "./proxySettings.js"

/**
 * A 407 becomes a response, so that it is not retried. A proxy's other refusals stay failures of the network: a 404 or a
 * 410 from it must not be taken for news of the stream.
 */
const answerIfUnauthorized = (error: RequestError) => {
  const { cause, request } = error
  if (!(cause instanceof ProxyFailure) || cause.status !== 407) return Effect.fail(error)
  const response = new Response(null, { status: 407, headers: { "proxy-status": cause.message } })
  return Effect.succeed(HttpClientResponse.fromWeb(request, response))
}

const make = Effect.fnUntraced(function*(env: Environment) {
  const direct = yield* directRoute({})
  const proxies = new Map<string, ProxyConnections>()
  yield* Effect.addFinalizer(() => Effect.sync(() => proxies.forEach((connections) => connections.close())))
  const reported = new Set<string>()

  // A bad setting stops only the requests that need it. They are retried, so it is also reported at once.
  const misconfigured = Effect.fnUntraced(function*(problem: string) {
    if (!reported.has(problem)) yield* Effect.logWarning(problem)
    reported.add(problem)
    return yield* Effect.fail(new ConnectionLost(new Error(problem)))
  })

  const route: Route = (url) => {
    const found = proxyFor(env, url)
    if (found === undefined) return direct(url)
    if (Either.isLeft(found)) return misconfigured(found.left)
    const proxy = found.right
    // Loaded late, as it brings TLS with it.
    return Effect.map(Effect.promise(() => import("./proxyConnections.js")), (loaded) => {
      const connections = proxies.get(proxy.label) ?? new loaded.ProxyConnections(proxy)
      proxies.set(proxy.label, connections)
      return connections.to(url)
    })
  }
  return HttpClient.catchTag(nodeClient(route), "RequestError", answerIfUnauthorized)
})

/** `NodeTransport`, through the proxies that `HTTP_PROXY`, `HTTPS_PROXY` and `NO_PROXY` ask for. */
export const proxyAwareTransport = (env: Environment): Layer.Layer<HttpClient.HttpClient> =>
  Layer.scoped(HttpClient.HttpClient, make(env))

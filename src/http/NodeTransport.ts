import * as HttpClient from "@effect/platform/HttpClient"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Https from "node:https"
import { effect3Only } from "../model/internal/effect4.js"
import { directRoute, nodeClient } from "./node/nodeClient.js"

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
    effect3Only(Layer.scoped(HttpClient.HttpClient, Effect.map(directRoute(options), nodeClient)))
}

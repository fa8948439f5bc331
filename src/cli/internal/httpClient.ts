import type { HttpClient } from "@effect/platform/HttpClient"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"

/** node:http, which unlike fetch refuses no port and sets no deadline of its own. The server does not load it. */
export const httpClientLayer: Layer.Layer<HttpClient> = Layer.unwrapEffect(Effect.promise(async () => {
  const { layerWithoutAgent, makeAgentLayer } = await import("@effect/platform-node/NodeHttpClient")
  return Layer.provide(layerWithoutAgent, makeAgentLayer({ keepAlive: true }))
}))

import * as HttpApp from "@effect/platform/HttpApp"
import * as HttpClient from "@effect/platform/HttpClient"
import { RequestError } from "@effect/platform/HttpClientError"
import * as HttpClientResponse from "@effect/platform/HttpClientResponse"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { webBodyOf } from "../http/internal/webBody.js"
import type { InvalidInput } from "../model/errors.js"
import { effect3Only } from "../model/internal/effect4.js"
import { ReplicationServer } from "../server/ReplicationServer.js"
import type { ServerOptions } from "../server/ServerOptions.js"
import type { Store } from "../storage/Store.js"

/**
 * An `HttpClient` that the real server answers, from the store that you provide, with no socket. Any origin works, such
 * as `http://test/bucket/stream`. Both sides share your `Clock`, so `TestClock` drives them.
 *
 * @example
 * ```ts
 * import { Layer } from "effect"
 * import { MemoryStore, Replicator } from "effect-datareplication"
 * import { layerInProcess } from "effect-datareplication/testing"
 *
 * export const testLayer = Replicator.layer().pipe(Layer.provide(layerInProcess()), Layer.provideMerge(MemoryStore.layer))
 * ```
 */
export const layerInProcess = (options: ServerOptions = {}): Layer.Layer<HttpClient.HttpClient, InvalidInput, Store> =>
  effect3Only(
    Layer.scoped(
      HttpClient.HttpClient,
      Effect.gen(function*() {
        const router = yield* ReplicationServer.router({ anonymousWrites: "always", ...options })
        const handle = HttpApp.toWebHandlerRuntime(yield* Effect.runtime<never>())(router)
        return HttpClient.make((request, url, signal) =>
          Effect.flatMap(webBodyOf(request), (body) =>
            Effect.tryPromise({
              try: async () => {
                const init = {
                  method: request.method,
                  // Compression would save nothing here, and runs on threads that no test clock waits for.
                  headers: { ...request.headers, "accept-encoding": "identity" },
                  body: body ?? null,
                  signal,
                  duplex: "half" as const
                }
                const response = await handle(new Request(url, init))
                response.headers.delete("accept-encoding")
                return HttpClientResponse.fromWeb(request, response)
              },
              catch: (cause) => new RequestError({ request, reason: "Transport", cause })
            }))
        )
      })
    ),
    options
  )

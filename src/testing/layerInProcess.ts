import * as HttpApp from "@effect/platform/HttpApp"
import * as HttpClient from "@effect/platform/HttpClient"
import { RequestError } from "@effect/platform/HttpClientError"
import type { HttpClientRequest } from "@effect/platform/HttpClientRequest"
import * as HttpClientResponse from "@effect/platform/HttpClientResponse"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import type { InvalidInput } from "../model/errors.js"
import { ReplicationServer } from "../server/ReplicationServer.js"
import type { ServerOptions } from "../server/ServerOptions.js"
import type { Store } from "../storage/Store.js"

const bodyOf = ({ body }: HttpClientRequest): Effect.Effect<RequestInit["body"]> => {
  switch (body._tag) {
    case "Empty":
      return Effect.succeed(null)
    case "Uint8Array":
      return Effect.succeed(body.body)
    case "Raw":
      // The platform leaves a raw body untyped, and hands it to fetch as it is.
      return Effect.succeed(body.body as RequestInit["body"])
    case "FormData":
      return Effect.succeed(body.formData)
    case "Stream":
      return Stream.toReadableStreamEffect(body.stream)
  }
}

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
  Layer.scoped(
    HttpClient.HttpClient,
    Effect.gen(function*() {
      const router = yield* ReplicationServer.router({ anonymousWrites: "always", ...options })
      const handle = HttpApp.toWebHandlerRuntime(yield* Effect.runtime<never>())(router)
      return HttpClient.make((request, url, signal) =>
        Effect.flatMap(bodyOf(request), (body) =>
          Effect.tryPromise({
            try: async () => {
              const init = {
                method: request.method,
                headers: request.headers,
                body: body ?? null,
                signal,
                duplex: "half" as const
              }
              return HttpClientResponse.fromWeb(request, await handle(new Request(url, init)))
            },
            catch: (cause) => new RequestError({ request, reason: "Transport", cause })
          }))
      )
    })
  )

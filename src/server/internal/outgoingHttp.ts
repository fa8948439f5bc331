import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import * as HttpClient from "@effect/platform/HttpClient"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import { makeHttp } from "../../http/internal/Http.js"

/** For the server's own requests. It uses the application's `HttpClient` if there is one, and otherwise `fetch`. */
export const makeOutgoingHttp = Effect.fnUntraced(function*(options: Parameters<typeof makeHttp>[0]) {
  const client = yield* Effect.serviceOption(HttpClient.HttpClient)
  const httpFor = yield* Effect.provide(
    makeHttp(options),
    Option.match(client, { onSome: Layer.succeed(HttpClient.HttpClient), onNone: () => FetchHttpClient.layer })
  )
  return httpFor()
})

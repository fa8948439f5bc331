import * as HttpClient from "@effect/platform/HttpClient"
import * as HttpClientResponse from "@effect/platform/HttpClientResponse"
import { describe, expect, it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import { gzipSync } from "node:zlib"
import { clients, scriptedServer, TRANSPORTS } from "../support/app.js"
import { readFeed } from "../support/data.js"
import { itemsOf, PAGE_TYPE, pageBody } from "../support/pages.js"

type Response = HttpClientResponse.HttpClientResponse
const page = pageBody(itemsOf("a", "b"))
const HEADERS = { ...PAGE_TYPE, link: "</1>; rel=self" }

const READERS: ReadonlyArray<readonly [string, (response: Response) => Effect.Effect<unknown, unknown>]> = [
  ["text", (response) => response.text],
  ["arrayBuffer", (response) => response.arrayBuffer],
  ["the start of stream", (response) => Stream.runHead(response.stream)]
]

describe.for(TRANSPORTS)("on %s", ([, transport]) => {
  const behind = (middleware: (client: HttpClient.HttpClient) => HttpClient.HttpClient) =>
    Effect.provide(
      clients().pipe(
        Layer.provide(Layer.effect(HttpClient.HttpClient, Effect.map(HttpClient.HttpClient, middleware))),
        Layer.provide(transport)
      )
    )

  it.scopedLive.each(READERS)(
    "middleware that takes %s is named as the cause, with no retry",
    ([, read]) =>
      Effect.gen(function*() {
        const reading = behind(HttpClient.tap((response) => Effect.ignore(read(response))))
        for (
          const [more, body] of [
            [{}, page],
            [{ "content-length": page.length }, page],
            [{ "content-encoding": "gzip" }, gzipSync(page)]
          ] as const
        ) {
          const { requests, url } = yield* scriptedServer((_, response) =>
            response.writeHead(200, { ...HEADERS, ...more }).end(body)
          )
          const error = yield* Effect.flip(reading(readFeed(`${url}/1`)))
          expect(error.message).toContain("middleware has already read the response's body")
          expect(requests.filter(({ method }) => method === "GET")).toHaveLength(1)
        }
      })
  )

  it.scopedLive("middleware that logs a refusal's text leaves its status", () =>
    Effect.gen(function*() {
      const { url } = yield* scriptedServer((_, response) =>
        response.writeHead(403, { "content-type": "text/plain" }).end("no")
      )
      const logging = behind(HttpClient.tap((response) => Effect.ignore(response.text)))
      expect(yield* Effect.flip(logging(readFeed(`${url}/1`)))).toMatchObject({ status: 403 })
    }))

  it.scopedLive("middleware that passes on a new response gives the data", () =>
    Effect.gen(function*() {
      const { url } = yield* scriptedServer((_, response) => response.writeHead(200, HEADERS).end(page))
      const copy = (response: Response) =>
        Effect.map(
          response.text,
          (text) => HttpClientResponse.fromWeb(response.request, new Response(text, { headers: response.headers }))
        )
      const copying = behind(HttpClient.transformResponse(Effect.flatMap(copy)))
      expect(yield* copying(readFeed(`${url}/1`))).toEqual(["a", "b"])
    }))
})

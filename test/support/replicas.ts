import * as HttpClient from "@effect/platform/HttpClient"
import type { HttpClientRequest } from "@effect/platform/HttpClientRequest"
import * as HttpClientResponse from "@effect/platform/HttpClientResponse"
import { type Change, FeedProducer, type MemorySink, Replicator, type RunOptions } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { clients } from "./app.js"
import { eventually, textsByKey } from "./data.js"

export const URL = "http://test/a/b"

export const publish = (...changes: Array<Change>) =>
  Effect.zipRight(FeedProducer.publishAll(changes), FeedProducer.assignPages)

export const contentOf = (sink: MemorySink) => Effect.map(sink.records, textsByKey)

/** Runs into a sink, and gives what it then holds and how often it was loaded. */
export const catchUp = Effect.fnUntraced(function*(sink: MemorySink, url = URL, options: RunOptions = {}) {
  let loads = 0
  yield* Replicator.run(url, sink, {
    ...options,
    onEvent: ({ _tag }) => Effect.sync(() => {
      if (_tag === "SnapshotLoaded") loads++
    })
  })
  return { loads, records: yield* contentOf(sink) }
})

export const awaitKey = (sink: MemorySink, key: string) => eventually(Effect.map(sink.records, (all) => all.has(key)))

/** What a proxy does with an answer: it may change the headers, or give a status of its own instead. */
export type Meddle = (headers: Record<string, string>, request: HttpClientRequest) => number | void

/** New clients, behind a proxy. */
export const through = (meddle: Meddle, options?: Parameters<typeof clients>[0]) =>
  Layer.provide(
    Layer.fresh(clients(options)),
    Layer.effect(
      HttpClient.HttpClient,
      Effect.map(HttpClient.HttpClient, (origin) =>
        HttpClient.make((request) =>
          Effect.gen(function*() {
            const response = yield* origin.execute(request)
            const headers = { ...response.headers }
            const body = yield* response.arrayBuffer
            const status = meddle(headers, request)
            const answer = status
              ? new Response(null, { status })
              : new Response(response.status === 204 ? null : body, { status: response.status, headers })
            return HttpClientResponse.fromWeb(request, answer)
          })
        ))
    )
  )

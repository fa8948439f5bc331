import * as HttpBody from "@effect/platform/HttpBody"
import * as HttpClient from "@effect/platform/HttpClient"
import { expect, it } from "@effect/vitest"
import { FeedConsumer, MemoryStore, StreamClient } from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import { clients, scriptedServer, startServer } from "../support/app.js"
import { numbers, readFeed, texts } from "../support/data.js"

it.scopedLive("it is a whole HttpClient, for other requests too", () =>
  Effect.gen(function*() {
    const { url } = yield* scriptedServer(async (given, response) =>
      response.setHeader("set-cookie", ["a=1", "b=2"]).end(
        JSON.stringify({ got: Buffer.concat(await given.toArray()).toString() })
      )
    )
    const form = new FormData()
    form.set("name", "value")
    for (const body of [
      HttpBody.text("value"),
      HttpBody.stream(Stream.encodeText(Stream.make("val", "ue"))),
      HttpBody.formData(form)
    ]) {
      const response = yield* HttpClient.post(url, { body })
      expect([yield* response.json, Object.keys(response.cookies.cookies)]).toEqual([{
        got: expect.stringContaining("value")
      }, ["a", "b"]])
    }
  }).pipe(Effect.provide(NodeTransport.layer())))

it.scopedLive("a feed has several pages under way, but no more than asked, and keeps their order", () =>
  Effect.gen(function*() {
    const url = `${yield* startServer({ maxPageEntities: 1 })}/a/b`
    const bodies = numbers(40)
    yield* Effect.zipRight(StreamClient.create(url), StreamClient.publish(url, texts(...bodies)))
    let underWay = 0
    let most = 0
    let delay = 0
    const uneven = HttpClient.transformResponse(<A, E>(sent: Effect.Effect<A, E>) =>
      Effect.suspend(() => {
        most = Math.max(most, ++underWay)
        return Effect.ensuring(Effect.delay(sent, delay++ % 3 * 10), Effect.sync(() => underWay--))
      })
    )
    const read = Effect.provide(readFeed(`${url}/feed`), Layer.fresh(FeedConsumer.layer({ networkConcurrency: 5 })))
    expect([yield* Effect.updateService(read, HttpClient.HttpClient, uneven), most]).toEqual([bodies, 5])
  }).pipe(Effect.provide([MemoryStore.layer, Layer.provideMerge(clients(), NodeTransport.layer({ maxSockets: 8 }))])))

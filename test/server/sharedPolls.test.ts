import * as HttpClient from "@effect/platform/HttpClient"
import { expect, it } from "@effect/vitest"
import { Collection, FeedProducer, MemoryStore, Offset, StreamClient } from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import type { ServerOptions } from "effect-datareplication/server"
import { layerInProcess } from "effect-datareplication/testing"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import * as TestClock from "effect/TestClock"
import { clients } from "../support/app.js"
import { eventually, put } from "../support/data.js"
import { followersBehindNginx } from "../support/followers.js"

const onNode = Layer.provideMerge(clients(), NodeTransport.layer())

it.live.each(["feed", "stream"] as const)(
  "behind nginx, one request brings an append to all readers of a %s",
  (protocol) =>
    Effect.gen(function*() {
      const { append, seen } = yield* followersBehindNginx(40, protocol, "--cache-live")
      expect(Math.max(yield* append, yield* append)).toBeLessThanOrEqual(3)
      expect(new Set(seen.map((bodies) => bodies.join()))).toEqual(new Set(["0,1,2"]))
    }).pipe(Effect.scoped, Effect.provide(onNode))
)

it.scopedLive("behind nginx, a collection stays fresh and follows a stream that is made again", () =>
  Effect.gen(function*() {
    const { append, direct, url } = yield* followersBehindNginx(0, "feed", "--cache-live")
    const Rows = Collection.make({ stream: "a/b", schema: Schema.Struct({ id: Schema.String }), key: "id" })
    const copy = Context.get(
      yield* Layer.build(Rows.layerReplica(url.slice(0, -4), { onInvalid: () => Effect.void })),
      Rows.Replica
    )
    const write = (id: string) =>
      Effect.zipRight(
        StreamClient.publish(direct, [put(id, `{"id":"${id}"}`)]),
        Effect.zipRight(copy.awaitFresh, copy.values)
      )
    yield* append
    expect(yield* write("a")).toEqual([{ id: "a" }])
    yield* Effect.zipRight(StreamClient.delete(direct), StreamClient.create(direct))
    expect(yield* write("b")).toEqual([{ id: "b" }])
  }).pipe(Effect.provide(onNode)))

const cursorFlow = (options: ServerOptions) =>
  Effect.gen(function*() {
    const get = (query: string) =>
      HttpClient.get(`http://test/a/b?offset=${Offset.fromCount(0)}${query}`, {
        headers: { authorization: "Bearer t" }
      })
    yield* FeedProducer.make({ stream: "a/b" })
    const first = (yield* get("")).headers["stream-cursor"]
    const waiting = yield* Effect.fork(get(`&live=long-poll&cursor=${first ?? 1}`))
    yield* eventually(Effect.map(TestClock.adjust("5 seconds"), () => waiting.unsafePoll()))
    const { headers, status } = yield* Fiber.join(waiting)
    return {
      status,
      caching: headers["cache-control"],
      hasMoved: Number(headers["stream-cursor"]) > Number(first),
      isShared: headers["stream-cursor"] === (yield* get("")).headers["stream-cursor"]
    }
  }).pipe(Effect.provide(Layer.provideMerge(layerInProcess(options), MemoryStore.layer)))

it.effect("a shared wait that times out leads on to the cursor that newcomers get, unless reads are private", () =>
  Effect.gen(function*() {
    expect(yield* cursorFlow({ cacheLive: true })).toEqual({
      status: 204,
      caching: "public, s-maxage=3, max-age=0",
      hasMoved: true,
      isShared: true
    })
    expect(yield* cursorFlow({ cacheLive: true, readToken: Redacted.make("t") })).toMatchObject({
      caching: "no-store",
      isShared: false
    })
  }))

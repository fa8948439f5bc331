import { expect, it } from "@effect/vitest"
import { Collection, StreamClient } from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schema from "effect/Schema"
import { clients } from "../support/app.js"
import { put } from "../support/data.js"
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

// Runs in the browser. It reads a stream on another origin, and gives what it saw once the stream is closed.
import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import { Body, Collection, FeedConsumer, ReplicaSink, Replicator, StartFrom } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"

const options = { authorization: Redacted.make("Bearer read") }

const readStream = (url: string) =>
  Effect.gen(function*() {
    const followed = yield* FeedConsumer.streamEntities(`${url}/feed`, StartFrom.beginning, { follow: true }).pipe(
      Stream.mapEffect(({ body }) => Body.toUtf8(body)),
      Stream.tap((text) => Effect.sync(() => console.log(`saw ${text}`))),
      Stream.runCollect
    )
    const replica = yield* ReplicaSink.memory()
    yield* Replicator.run(url, replica)
    return { followed: [...followed], keys: [...(yield* replica.records).keys()].toSorted() }
  }).pipe(
    Effect.provide(
      Layer.provide(Layer.merge(FeedConsumer.layer(options), Replicator.layer(options)), FetchHttpClient.layer)
    ),
    Effect.runPromise
  )

const Named = Collection.make({
  stream: "browser/stream",
  schema: Schema.Struct({ id: Schema.Number, name: Schema.String }),
  key: "id"
})

const followCollection = (server: string) =>
  Effect.gen(function*() {
    const replica = yield* Named.Replica
    yield* replica.awaitFresh
    const batches = yield* Stream.runCollect(
      Stream.tap(replica.changes, () => Effect.sync(() => console.log("changes")))
    )
    return { sizes: Array.from(batches, ({ length }) => length), last: Option.getOrNull(yield* replica.get({ id: 6 })) }
  }).pipe(Effect.provide(Layer.provide(Named.layerReplica(server, options), FetchHttpClient.layer)), Effect.runPromise)

Object.assign(globalThis, { readStream, followCollection })

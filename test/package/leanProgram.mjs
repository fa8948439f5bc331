// Runs in a lean install, on any runtime: it follows the stream a/b of the given server with each consumer.
import { FetchHttpClient } from "@effect/platform"
import { Effect, Layer, Schema, Stream } from "effect"
import { Collection, FeedConsumer, SnapshotConsumer, StartFrom, StreamClient } from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import { layerCollection } from "effect-datareplication/testing"
import process from "node:process"

const server = process.argv[2]
const url = `${server}/a/b`
const Rows = Collection.make({ stream: "a/b", schema: Schema.Struct({ id: Schema.Number }), key: "id" })
const count = Effect.flatMap(
  Rows.Replica,
  ({ awaitFresh, values }) => Effect.map(Effect.zipRight(awaitFresh, values), ({ length }) => length)
)

const counts = Effect.all([
  Stream.runCount(FeedConsumer.streamEntities(`${url}/feed`, StartFrom.beginning)),
  Stream.runCount(
    Stream.flatMap(SnapshotConsumer.loadSnapshotIndex(`${url}/snapshot`), SnapshotConsumer.streamEntities)
  ),
  Stream.runCount(Stream.mapConcat(StreamClient.read(url), ({ messages }) => messages)),
  count
])
const services = Layer.mergeAll(
  FeedConsumer.layer(),
  SnapshotConsumer.layer(),
  StreamClient.layer(),
  Rows.layerReplica(server)
)
for (const client of [FetchHttpClient.layer, NodeTransport.layer()]) {
  console.log((await Effect.runPromise(Effect.provide(counts, Layer.provide(services, client)))).join())
}
console.log(String(await Effect.runPromise(Effect.provide(count, layerCollection(Rows, { seed: [{ id: 1 }] })))))

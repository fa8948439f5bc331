// Runs in a project on Effect 4. Each way to mix it with the entries for Effect 3 must point to /plain.
import { Duration, Effect, Layer, Redacted, Schedule, Schema, Stream } from "effect"
import * as Library from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import { PostgresStore } from "effect-datareplication/postgres"
import { ReplicationServer } from "effect-datareplication/server"
import { SqliteStore } from "effect-datareplication/sqlite"
import { rejects } from "node:assert/strict"

const { Body, Collection, FeedConsumer, MemoryStore, Replicator, SnapshotConsumer, StreamClient } = Library
// No mistake gets as far as a request.
const server = "http://127.0.0.1:4437"
const schema = Schema.Struct({ id: Schema.String })
const token = Redacted.make("secret")
const OnEffect3 = Collection.make({ stream: "a/b", schema: Library.SnapshotIndex, key: "id" })
const start = (layer) => () => Effect.runPromise(Effect.provide(Effect.void, layer))

const mistakes = {
  "a collection's schema": () => Collection.make({ stream: "a/b", schema, key: "id" }),
  "a tenant's schema": () => Collection.perTenant({ bucket: "a", schema, key: "id" }),
  "a body's schema": () => Body.fromJson(schema),
  "a client's Redacted": () => StreamClient.layer({ authorization: token }),
  "a server's Redacted": () => ReplicationServer.layer({ readToken: token }),
  "a database's Redacted": () => PostgresStore.layer({ password: token }),
  "an effect": () => OnEffect3.layerReplica(server, { authorization: Effect.sync(() => token) }),
  "a Duration": () => SnapshotConsumer.layer({ idleTimeout: Duration.seconds(1) }),
  "a Schedule": () => FeedConsumer.layer({ retry: Schedule.recurs(1) }),
  "a Stream": () => OnEffect3.layerPublisher({ seed: Stream.empty }),
  "starting a consumer": start(Layer.provide(FeedConsumer.layer(), Layer.empty)),
  "starting a replicator": start(Layer.mergeAll(Layer.empty, Replicator.layer())),
  "starting a transport": start(NodeTransport.layer()),
  "starting a store in memory": start(MemoryStore.layer),
  "starting a store in SQLite": start(SqliteStore.layer({ filename: ":memory:" }))
}

const pointer = { _tag: "InvalidInput", message: /with Effect 4, import "effect-datareplication\/plain"/ }
for (const [name, mistake] of Object.entries(mistakes)) await rejects(async () => mistake(), pointer, name)

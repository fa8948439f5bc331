// Publishes the records of mime-db into SQLite, serves them, changes some, and copies it all back over HTTP.
import { FetchHttpClient, FileSystem, HttpServer } from "@effect/platform"
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Effect, Layer, Schema, Stream } from "effect"
import {
  Body,
  FeedProducer,
  type ReplicaEvent,
  ReplicaSink,
  Replicator,
  SnapshotProducer
} from "effect-datareplication"
import { ReplicationServer } from "effect-datareplication/server"
import { SqliteStore } from "effect-datareplication/sqlite"
import mimeTypes from "mime-db"
import { createServer } from "node:http"
import { isDeepStrictEqual } from "node:util"

const options = { stream: "demo/mime-types", maxPageEntities: 500 }
const source = new Map<string, object>(Object.entries(mimeTypes))
const json = (value: object, type = "application/json") => Body.fromUtf8(JSON.stringify(value), type)
const allRecords = () => Array.from(source, ([key, record]) => ({ key, body: json(record) }))

const changeSource = Effect.gen(function*() {
  source.set("application/x-example", { extensions: ["example"] })
  source.set("text/html", { ...source.get("text/html"), charset: "UTF-8" })
  source.delete("image/x-icon")
  yield* FeedProducer.publishAll([
    { key: "application/x-example", body: json({ extensions: ["example"] }) },
    { key: "text/html", operation: "PATCH", body: json({ charset: "UTF-8" }, "application/merge-patch+json") },
    { key: "image/x-icon", operation: "DELETE", body: Body.fromUtf8("") }
  ])
  yield* FeedProducer.assignPages
})

const showEvent = (event: ReplicaEvent) =>
  Console.log(`  replicator: ${event._tag}${"entities" in event ? ` (${event.entities.length})` : ""}`)

const program = Effect.gen(function*() {
  yield* FeedProducer.publishAll(allRecords())
  const { offset, pages } = yield* SnapshotProducer.produce(Stream.suspend(() => Stream.fromIterable(allRecords())))
  yield* Console.log(`Published ${source.size} records, and a snapshot of ${pages} pages at offset ${offset}.`)
  yield* changeSource
  yield* Console.log("Published 3 changes.")

  const url = `${yield* HttpServer.addressFormattedWith(Effect.succeed)}/${options.stream}`
  yield* Console.log(`Copying from ${url}`)
  const replica = yield* ReplicaSink.memory()
  yield* Replicator.run(url, replica, { onEvent: showEvent })

  const copy = new Map<string, object>()
  for (const [key, body] of yield* replica.records) copy.set(key, yield* Body.toJson(Schema.Object)(body))
  if (!isDeepStrictEqual(copy, source)) return yield* Effect.fail("The copy differs from the source.")
  yield* Console.log(`The copy equals the source: ${copy.size} records.`)
})

const store = Layer.unwrapScoped(Effect.gen(function*() {
  const folder = yield* (yield* FileSystem.FileSystem).makeTempDirectoryScoped()
  return SqliteStore.layer({ filename: `${folder}/store.db` })
})).pipe(Layer.provide(NodeFileSystem.layer))

const services = Layer.mergeAll(
  FeedProducer.layer(options),
  SnapshotProducer.layer(options),
  ReplicationServer.layer(),
  Replicator.layer()
)

program.pipe(
  Effect.provide(services.pipe(
    Layer.provide([store, FetchHttpClient.layer]),
    Layer.provideMerge(NodeHttpServer.layer(createServer, { host: "127.0.0.1", port: 0 }))
  )),
  NodeRuntime.runMain
)

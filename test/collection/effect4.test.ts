import { Collection, Compaction, FeedProducer, SnapshotProducer } from "effect-datareplication"
import { PostgresStore } from "effect-datareplication/postgres"
import { SqlCollection } from "effect-datareplication/sql"
import { SqliteStore } from "effect-datareplication/sqlite"
import { layerCollection, layerInProcess } from "effect-datareplication/testing"
import * as Schedule from "effect/Schedule"
import * as Schema from "effect/Schema"
import { expect, it } from "vitest"

const POINTER = `with Effect 4, import "effect-datareplication/plain"`
// No layer is built, so no request is made.
const SERVER = "http://127.0.0.1:4437"
const stream = "a/b"
const Items = Collection.make({ stream, table: "items", schema: Schema.Struct({ id: Schema.String }), key: "id" })
const group = Collection.group({ Items })

const layers: Record<string, (options: object) => object> = {
  "a group's publisher": (options) => group.layerPublisher(options),
  "a group's replica": (options) => group.layerReplica(SERVER, options),
  "a replica in a table": (options) => SqlCollection.layerReplica(Items, SERVER, { table: "items", ...options }),
  "a group in tables": (options) => SqlCollection.layerGroup(group, SERVER, options),
  "a feed's producer": (options) => FeedProducer.layer({ stream, ...options }),
  "a producer that assigns": (options) => FeedProducer.layerAssigning({ stream, ...options }),
  "a snapshot's producer": (options) => SnapshotProducer.layer({ stream, ...options }),
  "compaction": (options) => Compaction.layer({ schedule: Schedule.once, ...options }),
  "a store on a PostgreSQL client": (options) => PostgresStore.layerFromClient(options),
  "a server in the process": (options) => layerInProcess(options),
  "a collection for tests": (options) => layerCollection(Items, options)
}

/** Effect 4 starts a layer by calling its `build`. */
const startInEffect4 = (layer: object) => () => Reflect.apply(Reflect.get(layer, "build"), layer, [])

it.each(Object.entries(layers))("%s refuses Effect 4, in an option and as its runtime", (_, layer) => {
  expect(() => layer({ option: { "~effect/Redacted": "~effect/Redacted" } })).toThrow(POINTER)
  expect(startInEffect4(layer({}))).toThrow(POINTER)
})

it("a store on a SQLite client refuses Effect 4 as its runtime", () => {
  expect(startInEffect4(SqliteStore.layerFromClient)).toThrow(POINTER)
})

import { expect } from "@effect/vitest"
import { Collection } from "effect-datareplication"
import { SqlCollection } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import { testOn } from "../capture/captured.js"
import { item, publish } from "../replication/columns/copies.js"
import { newReplica } from "../replication/columns/replicas.js"

const Items = Collection.make({ stream: "a/b", schema: Schema.Struct({ id: Schema.Number }), key: "id" })

testOn("SQLite")("awaitFresh returns after a restart without changes", () =>
  Effect.gen(function*() {
    yield* publish(item({ id: 1 }))
    const copy = yield* newReplica("SQLite", "CREATE TABLE item (id INTEGER PRIMARY KEY)")
    const run = copy.provide(Effect.provide(
      Effect.flatMap(Items.Replica, ({ awaitFresh }) => Effect.as(awaitFresh, "fresh")),
      SqlCollection.layerReplica(Items, "http://test", { table: "item" })
    ))
    expect([yield* run, yield* run]).toEqual(["fresh", "fresh"])
  }))

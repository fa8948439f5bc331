import { SqlClient } from "@effect/sql/SqlClient"
import { expect } from "@effect/vitest"
import { Collection } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Schema from "effect/Schema"
import { KINDS, testOn } from "../capture/captured.js"
import { owned } from "../support/cleanup.js"
import { clockAt, eventually } from "../support/data.js"
import { Child } from "../support/processes.js"
import { built, SERVER } from "./shop.js"

const Items = Collection.make({
  stream: "a/b",
  schema: Schema.Struct({ id: Schema.Number, by: Schema.String }),
  key: "id"
})

/** By this clock, a lease that was taken until now has run out. */
const AFTER_LEASE = clockAt(() => Date.now() + 15_000)

for (const kind of KINDS) {
  testOn(kind)(
    "after a seeder is killed halfway, replicas get the next one's records and no others",
    Effect.fnUntraced(function*(_run, place) {
      const seeder = owned(new Child(process.execPath, ["--import", "tsx", "test/collection/stalledSeeder.ts", place]))
      const replica = built(Items.Replica, Items.layerReplica(SERVER))
      // What it holds at the moment that it gets ready.
      const early = yield* Effect.fork(Effect.flatMap(replica, ({ values }) => values))
      const sql = yield* SqlClient
      const parts = `${kind === "SQLite" ? "" : "datareplication."}datareplication_snapshot_part`
      yield* eventually(Effect.map(sql.unsafe(`SELECT 1 FROM ${parts}`), (stored) => {
        expect(seeder.isRunning, seeder.stderr).toBe(true)
        return stored.length >= 5
      }))
      yield* Effect.promise(() => seeder.stop("SIGKILL"))
      expect(early.unsafePoll()).toBeNull()

      // Fewer pages than the killed one stored, with some of its keys and some others.
      const seed = Array.from({ length: 25 }, (_, index) => ({ id: 90 + index, by: "next" }))
      const publisher = yield* Effect.withClock(
        built(Items.Publisher, Items.layerPublisher({ seed, maxPageEntities: 10 })),
        AFTER_LEASE
      )
      const byId = (items: Iterable<typeof seed[number]>) => Array.from(items).toSorted((a, b) => a.id - b.id)
      expect(byId(yield* Fiber.join(early))).toEqual(seed)
      yield* publisher.remove({ id: 90 })
      const late = yield* replica
      expect(byId(yield* Effect.zipRight(late.awaitFresh, late.values))).toEqual(seed.slice(1))
    })
  )
}

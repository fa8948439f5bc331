// A replica of format 1 goes on without a reload. Its tables are built here as the releases built them.
import { expect } from "@effect/vitest"
import { Collection, ReplicaSink, Replicator } from "effect-datareplication"
import { SqlCollection } from "effect-datareplication/sql"
import * as Context from "effect/Context"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import { capture, KINDS, settled, STREAM, testOn } from "../../capture/captured.js"
import { eventually, patch, remove } from "../../support/data.js"
import { item, messageOf, publish } from "./copies.js"
import { newReplica } from "./replicas.js"

const test = testOn("SQLite")
const TOKEN = "0123456789abcdef0123456789abcdef"
const OWNERS = { first: TOKEN, second: `${TOKEN}:7` }

/** The stream's present end, as a SQL literal. */
const checkpointNow = Effect.gen(function*() {
  const sink = yield* ReplicaSink.memory()
  yield* Replicator.run(STREAM, sink)
  return `'${JSON.stringify(Option.getOrThrow(yield* sink.checkpoint))}'`
})

const Items = Collection.make({
  stream: "a/b",
  schema: Schema.Struct({ id: Schema.Number, name: Schema.String }),
  key: "id"
})

for (const kind of KINDS) {
  const recordTable = (
    name: string
  ) => `CREATE TABLE ${name} (key TEXT NOT NULL PRIMARY KEY, content_type TEXT NOT NULL,
      body ${kind === "SQLite" ? "BLOB" : "BYTEA"} NOT NULL);`
  const record = (table: string, key: string, text: string) =>
    `INSERT INTO ${table} VALUES ('${key}', 'application/json', ${
      kind === "SQLite" ? `CAST('${text}' AS BLOB)` : `'${text}'`
    });`
  /** Its staging table has a record of a load that was stopped. */
  const firstFormat = (
    table: string,
    checkpoint: string,
    owner = OWNERS.second
  ) => `${recordTable(`${table}_staging`)} ${record(`${table}_staging`, "8", `{"id":8,"name":"staged"}`)}
    CREATE TABLE ${table}_state (id INTEGER PRIMARY KEY, version INTEGER NOT NULL, owner TEXT NOT NULL, checkpoint TEXT);
    INSERT INTO ${table}_state VALUES (1, 1, '${owner}', ${checkpoint});`
  const firstLedger = (
    table: string
  ) => `CREATE TABLE ${table}_columns (name TEXT PRIMARY KEY, key_place INTEGER NOT NULL);
    INSERT INTO ${table}_columns VALUES ('id', 1), ('name', 0);`
  /** The row 1 is wrong, which a reload would mend. */
  const rows = (table: string) => `CREATE TABLE ${table} (id BIGINT PRIMARY KEY, name TEXT, mine TEXT);
    INSERT INTO ${table} VALUES (1, 'witness', 'kept'), (2, 'b', 'kept');`
  const seed = Effect.zipRight(publish(item({ id: 1, name: "a" }), item({ id: 2, name: "b" })), checkpointNow)

  for (const [release, owner] of Object.entries(OWNERS)) {
    test(`records of the ${release} release in ${kind} go on`, () =>
      Effect.gen(function*() {
        yield* publish(item({ id: 1 }))
        const copy = yield* newReplica(
          kind,
          firstFormat("item", yield* checkpointNow, owner) + recordTable("item") + record("item", "1", "0")
        )
        expect(yield* copy.verify()).toEqual(["1 different"])
        expect(yield* messageOf(copy.verify({ repair: true }))).toMatch(/is kept by an older release/)
        yield* publish(item({ id: 2 }))
        expect([yield* copy.catchUpRecords(), yield* copy.rows("SELECT key FROM item ORDER BY key")]).toEqual([
          0,
          "1 2"
        ])
        expect(yield* copy.tables)
          .toEqual(["datareplication_staging_item", "datareplication_state_item", "item", "item_state"])
        // This is what makes an older release refuse it.
        expect(yield* copy.rows("SELECT version, checkpoint FROM item_state")).toBe("2:")
        expect([yield* copy.verify({ repair: true }), yield* copy.verify()]).toEqual([["1 different"], []])
      }))
  }

  // PostgreSQL cuts the names that format 1 made from the long one.
  for (const table of ["item", "t".repeat(58)]) {
    test(`real columns in ${kind} go on, under a name of ${table.length} letters`, () =>
      Effect.gen(function*() {
        const copy = yield* newReplica(kind, firstFormat(table, yield* seed) + firstLedger(table) + rows(table))
        expect(yield* copy.verify({ table })).toEqual(["1 different name"])
        yield* publish(item({ id: 2 }), item({ id: 3, name: "c" }))
        expect([yield* copy.catchUp({ table }), yield* copy.catchUp({ table })]).toEqual([0, 0])
        expect(yield* copy.rows(`SELECT * FROM ${table} ORDER BY id`)).toBe("1:witness:kept 2::kept 3:c:")
        expect((yield* copy.tables).filter((name) => name.startsWith(table))).toHaveLength(2)
        expect(yield* copy.verify({ table, repair: true })).toEqual(["1 different name"])
        expect(yield* copy.verify({ table })).toEqual([])
      }))
  }

  test(`a captured table's copy in ${kind} goes on, and then frees the name of its state`, (run) =>
    Effect.gen(function*() {
      yield* run("CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT); INSERT INTO item VALUES (1, 'a'), (2, 'b')")
      yield* Effect.zipRight(capture("item"), settled())
      const copy = yield* newReplica(
        kind,
        firstFormat("item", yield* checkpointNow) + firstLedger("item") + rows("item")
      )
      expect(yield* copy.verify()).toEqual(["1 different name"])
      expect(yield* messageOf(copy.catchUp({ table: "item_state" }))).toMatch(/run that replica once with this release/)
      yield* Effect.zipRight(run("INSERT INTO item VALUES (3, 'c')"), settled())
      expect([yield* copy.catchUp(), yield* copy.rows()]).toEqual([0, "1:witness:kept 2:b:kept 3:c:"])
      yield* copy.catchUp({ table: "item_state" })
      expect([yield* copy.rows("SELECT * FROM item_state ORDER BY id"), yield* copy.catchUp()]).toEqual([
        "1:a 2:b 3:c",
        0
      ])
    }))

  test(`a collection's table in ${kind} goes on`, () =>
    Effect.gen(function*() {
      const copy = yield* newReplica(kind, firstFormat("item", yield* seed) + rows("item"))
      expect(yield* copy.verify()).toEqual(["1 different name"])
      yield* publish(patch("2", `{"name":"B"}`), item({ id: 3, name: "c" }))
      yield* copy.provide(
        Effect.provide(Effect.void, SqlCollection.layerReplica(Items, "http://test", { table: "item" }))
      )
      expect(yield* copy.rows()).toBe("1:witness:kept 2:B:kept 3:c:")
      expect([yield* copy.verify({ repair: true }), yield* copy.verify()]).toEqual([["1 different name"], []])
    }))

  test(`a collection in ${kind} that is watched reloads only for a patch to a record that it lacks`, () =>
    Effect.gen(function*() {
      yield* publish(item({ id: 4 }))
      const copy = yield* newReplica(kind, firstFormat("item", yield* seed) + rows("item"))
      const layer = SqlCollection.layerReplica(Items, "http://test", { table: "item", onInvalid: () => Effect.void })
      const items = Context.get(yield* copy.provide(Layer.build(layer)), Items.Replica)
      const subscribed = yield* Deferred.make<void>()
      yield* Effect.forkScoped(Stream.runForEach(items.changes, () => Deferred.succeed(subscribed, undefined)))
      yield* subscribed
      yield* publish(remove("2"), item({ id: 3, name: "c" }))
      yield* eventually(Effect.map(items.get({ id: 3 }), Option.isSome))
      expect(yield* copy.rows()).toBe("1:witness:kept 3:c:")
      yield* Effect.zipRight(publish(patch("4", `{"name":"d"}`)), items.awaitFresh)
      expect(yield* copy.rows()).toBe("1:a:kept 3:c: 4:d:")
    }))

  test(`a repair that removes a row from an upgraded table in ${kind} causes no reload`, () =>
    Effect.gen(function*() {
      const copy = yield* newReplica(kind, firstFormat("item", yield* seed) + firstLedger("item") + rows("item"))
      yield* Effect.zipRight(copy.run("INSERT INTO item (id) VALUES (9)"), copy.catchUp())
      expect([yield* copy.verify({ repair: true }), yield* copy.catchUp()]).toEqual([
        ["1 different name", "9 extra"],
        0
      ])
    }))

  test(`a first load into ${kind} that was stopped half way starts again`, () =>
    Effect.gen(function*() {
      yield* seed
      const copy = yield* newReplica(
        kind,
        firstFormat("item", "NULL") + firstLedger("item") + firstFormat("records", "NULL") + recordTable("records")
          + "CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT)"
      )
      expect([yield* copy.catchUp(), yield* copy.catchUpRecords("records")]).toEqual([1, 1])
      expect([yield* copy.rows(), yield* copy.rows("SELECT key FROM records ORDER BY key")]).toEqual(["1:a 2:b", "1 2"])
    }))

  test(`an upgrade in ${kind} that was stopped after making its tables is still of format 1`, () =>
    Effect.gen(function*() {
      const copy = yield* newReplica(kind)
      yield* copy.open()
      yield* copy.run(firstFormat("item", yield* seed) + firstLedger("item") + rows("item"))
      expect([yield* copy.verify(), yield* copy.catchUp()]).toEqual([["1 different name"], 0])
    }))
}

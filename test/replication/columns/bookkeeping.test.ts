// A replica's own tables cannot meet the user's, or another replica's.
import { expect } from "@effect/vitest"
import * as Effect from "effect/Effect"
import { capture, KINDS, settled, testOn } from "../../capture/captured.js"
import { item, messageOf, publish } from "./copies.js"
import { newReplica } from "./replicas.js"

const test = testOn("SQLite")
const SOURCE = "CREATE TABLE item (id INTEGER PRIMARY KEY); INSERT INTO item VALUES (1)"

for (const kind of KINDS) {
  test(`a user's tables in ${kind} are left alone, even with the names and columns of format 1`, () =>
    Effect.gen(function*() {
      yield* publish(item({ id: 1 }))
      for (const sink of ["columns", "records"]) {
        const copy = yield* newReplica(
          kind,
          `CREATE TABLE item_staging (key TEXT, content_type TEXT, body TEXT); INSERT INTO item_staging VALUES ('a', 'b', 'c');
          CREATE TABLE item_columns (name TEXT, key_place INTEGER); INSERT INTO item_columns VALUES ('mine', 1);
          CREATE TABLE item_state (id INTEGER, version INTEGER, owner TEXT, checkpoint TEXT);
          INSERT INTO item_state VALUES (1, 1, 'Ada', 'B')`
        )
        if (sink === "columns") yield* copy.run("CREATE TABLE item (id INTEGER PRIMARY KEY)")
        yield* sink === "columns" ? copy.catchUp() : copy.catchUpRecords()
        expect(yield* copy.rows("SELECT * FROM item_staging, item_columns, item_state")).toBe("a:b:c:mine:1:1:1:Ada:B")
        expect([yield* copy.rows("SELECT count(*) FROM item"), yield* copy.verify()]).toEqual(["1", []])
      }
    }))

  const long = "é".repeat(31)
  for (
    const [what, tables] of [
      ["that end like the tables of format 1", ["item_state", "item", "item_staging", "item_columns"]],
      ["that are long, and differ only at the end", [`${long}a`, `${long}b`]]
    ] as const
  ) {
    test(`copies in ${kind} with names ${what} each keep their own position`, (run) =>
      Effect.gen(function*() {
        yield* Effect.zipRight(run(SOURCE), capture("item"))
        const copy = yield* newReplica(kind)
        for (const table of tables) expect(yield* copy.catchUp({ table })).toBe(1)
        yield* Effect.zipRight(run("INSERT INTO item VALUES (2)"), settled())
        for (const table of tables) {
          expect([yield* copy.catchUp({ table }), yield* copy.rows(`SELECT * FROM ${table} ORDER BY id`)])
            .toEqual([0, "1 2"])
        }
        const others = (yield* copy.tables).filter((name) => !name.startsWith("datareplication_"))
        expect(others).toEqual(tables.toSorted())
      }))
  }

  test(`two spellings of one table in ${kind} are one replica, and our own names are refused`, (run) =>
    Effect.gen(function*() {
      yield* Effect.zipRight(run(SOURCE), capture("item"))
      const copy = yield* newReplica(kind)
      const spellings = kind === "SQLite" ? ["item", "ITEM", "main.item"] : [`${long}a1`, `public.${long}a2`]
      const loads = yield* Effect.forEach(spellings, (table) => copy.catchUp({ table }))
      expect(loads).toEqual(spellings.map((_, index) => index === 0 ? 1 : 0))
      expect(yield* messageOf(copy.catchUp({ table: "datareplication_state_item" }))).toMatch(
        /is kept for a replica's own/
      )
      expect(yield* messageOf(copy.catchUpRecords("datareplication_kept_x"))).toMatch(/is kept for a replica's own/)
    }))
}

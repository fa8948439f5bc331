// What the user has added to a copy's table neither loses data nor makes the copy wrong without a word.
import * as SqliteClient from "@effect/sql-sqlite-node/SqliteClient"
import { SqlClient } from "@effect/sql/SqlClient"
import { expect } from "@effect/vitest"
import { Replicator } from "effect-datareplication"
import { SqlSink } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import { KINDS, STREAM, testOn } from "../../capture/captured.js"
import { remove } from "../../support/data.js"
import { item, messageOf, newCopy, publish } from "./copies.js"

const test = testOn("SQLite")

/** SQL for a trigger on `item`. On PostgreSQL, `body` has to return a row or NULL. */
const trigger = (kind: string, when: string, body: string) =>
  kind === "SQLite"
    ? `CREATE TRIGGER mine ${when} ON item BEGIN ${body}; END`
    : `CREATE FUNCTION mine() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN ${body}; RETURN NULL; END';
       CREATE TRIGGER mine ${when} ON item FOR EACH ROW EXECUTE FUNCTION mine()`

for (const kind of KINDS) {
  test(`in ${kind}, a row that a trigger keeps from being deleted is reported`, () =>
    Effect.gen(function*() {
      const keep = trigger(kind, "BEFORE DELETE", kind === "SQLite" ? "SELECT RAISE(IGNORE)" : "NULL")
      const copy = yield* newCopy(kind, `CREATE TABLE item (id INTEGER PRIMARY KEY); ${keep}`)
      yield* Effect.zipRight(publish(item({ id: 1 }), item({ id: 2 })), copy.catchUp())
      yield* publish(remove("2"))
      expect(yield* messageOf(copy.catchUp({ strict: true }))).toMatch(/still has the row "2"/)
      yield* copy.catchUp()
      expect(copy.warnings).toEqual([expect.stringMatching(/still has the row "2"/)])
      // A reload meets the row again.
      yield* copy.run(
        "ALTER TABLE item RENAME id TO other; ALTER TABLE item ADD id INTEGER; UPDATE item SET id = other"
      )
      expect(yield* messageOf(copy.catchUp({ strict: true }))).toMatch(/still has the row "2"/)
    }))
}

for (const [type, good, bad] of [["uuid", "00000000-0000-0000-0000-000000000001", "tea"], ["smallint", "1", "70000"]]) {
  test(`deleting a record whose key is no ${type} lets the copy go on`, () =>
    Effect.gen(function*() {
      const copy = yield* newCopy("PostgreSQL", `CREATE TABLE item (id ${type} PRIMARY KEY)`)
      yield* Effect.zipRight(publish(item({ id: good! })), copy.catchUp())
      yield* publish(item({ id: bad! }))
      expect(yield* messageOf(copy.catchUp())).toContain(bad)
      yield* Effect.zipRight(publish(remove(bad!), remove(good!)), copy.catchUp())
      expect(yield* copy.rows()).toBe("")
    }))
}

test("a commit that a foreign key refuses leaves no transaction open on the user's own SQLite client", () =>
  Effect.gen(function*() {
    const sql = yield* SqlClient
    yield* sql`CREATE TABLE item (id INTEGER PRIMARY KEY, parent INTEGER REFERENCES item)`
    const catchUp = Effect.flatMap(SqlSink.columns({ table: "item" }), (sink) => Replicator.run(STREAM, sink))
    yield* Effect.zipRight(publish(item({ id: 1 })), catchUp)
    yield* publish(item({ id: 2, parent: 3 }))
    expect(yield* messageOf(catchUp)).toMatch(/foreign key/i)
    expect(yield* sql`SELECT id FROM item`).toEqual([{ id: 1 }])
    yield* Effect.zipRight(publish(item({ id: 3 })), catchUp)
    expect(yield* sql`SELECT id FROM item`).toHaveLength(3)
  }).pipe(Effect.provide(SqliteClient.layer({ filename: ":memory:" }))))

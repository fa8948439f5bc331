// What the user has added to a copy's table neither loses data nor makes the copy wrong without a word.
import * as SqliteClient from "@effect/sql-sqlite-node/SqliteClient"
import { SqlClient } from "@effect/sql/SqlClient"
import { expect } from "@effect/vitest"
import { Compaction, Replicator } from "effect-datareplication"
import { SqlSink } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import { capture, KINDS, settled, STREAM, testOn } from "../../capture/captured.js"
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
  test(`in ${kind}, an old snapshot that breaks a deferred foreign key does not stop the first load`, () =>
    Effect.gen(function*() {
      const copy = yield* newCopy(
        kind,
        `CREATE TABLE shop (id INTEGER PRIMARY KEY); INSERT INTO shop VALUES (2);
         CREATE TABLE item (id INTEGER PRIMARY KEY, shop INTEGER REFERENCES shop DEFERRABLE)`
      )
      yield* Effect.zipRight(publish(item({ id: 1, shop: 1 })), Compaction.run("a/b"))
      yield* Effect.zipRight(publish(item({ id: 1, shop: 2 })), copy.catchUp())
      expect(yield* copy.rows()).toBe("1:2")
    }))

  test(`in ${kind}, a swap never fires the user's trigger for deletions`, () =>
    Effect.gen(function*() {
      const copy = yield* newCopy(
        kind,
        `CREATE TABLE item (id INTEGER PRIMARY KEY, place INTEGER NOT NULL UNIQUE CHECK (place IN (1, 2)));
         CREATE TABLE note (item INTEGER); INSERT INTO note VALUES (1);
         ${trigger(kind, "AFTER DELETE", "DELETE FROM note WHERE item = OLD.id")}`
      )
      yield* Effect.zipRight(publish(item({ id: 1, place: 1 }), item({ id: 2, place: 2 })), copy.catchUp())
      yield* publish(item({ id: 1, place: 2 }), item({ id: 2, place: 1 }))
      expect(yield* messageOf(copy.catchUp())).toMatch(/unique/i)
      expect(yield* copy.rows("SELECT * FROM note")).toBe("1")
    }))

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

  test(`in ${kind}, rows that a foreign key has dragged along with a unique value are put right`, () =>
    Effect.gen(function*() {
      const copy = yield* newCopy(
        kind,
        "CREATE TABLE item (id INTEGER PRIMARY KEY, code TEXT UNIQUE, parent TEXT REFERENCES item (code) ON UPDATE CASCADE)"
      )
      const family = (first: string, second: string) => [
        item({ id: 1, code: first }),
        item({ id: 2, code: second }),
        item({ id: 3, parent: first }),
        item({ id: 4, parent: second })
      ]
      yield* Effect.zipRight(publish(...family("a", "b")), copy.catchUp())
      yield* Effect.zipRight(publish(...family("b", "a")), copy.catchUp({ strict: true }))
      expect(yield* copy.rows()).toBe("1:b: 2:a: 3::b 4::a")
      yield* publish(item({ id: 1, code: "c" }))
      expect(yield* messageOf(copy.catchUp({ strict: true }))).toMatch(/foreign key that changes the row "3"/)
    }))

  testOn("PostgreSQL")(
    `a key in ${kind} gets a type that one old row does not fit, and the others stay`,
    (run) =>
      Effect.gen(function*() {
        yield* run("CREATE TABLE item (id text PRIMARY KEY); INSERT INTO item VALUES ('7'), ('07'), ('tea')")
        yield* capture("item")
        const copy = yield* newCopy(kind)
        yield* Effect.zipRight(
          copy.catchUp(),
          copy.run("ALTER TABLE item ADD mine TEXT; UPDATE item SET mine = 'm' || id")
        )
        yield* run("DELETE FROM item WHERE id <> '7'; ALTER TABLE item ALTER id TYPE int USING id::int")
        yield* Effect.zipRight(settled(), copy.catchUp())
        expect(yield* copy.rows()).toBe("7:m7")
      })
  )
}

test("a table with an identity column outside its key can be updated", () =>
  Effect.gen(function*() {
    const copy = yield* newCopy(
      "PostgreSQL",
      "CREATE TABLE item (id text PRIMARY KEY, serial int GENERATED ALWAYS AS IDENTITY, n int)"
    )
    yield* Effect.zipRight(publish(item({ id: "a", serial: 7, n: 1 })), copy.catchUp())
    yield* Effect.zipRight(publish(item({ id: "a", serial: 7, n: 2 })), copy.catchUp({ strict: true }))
    expect(yield* copy.rows()).toBe("a:7:2")
    yield* publish(item({ id: "a", serial: 8, n: 2 }))
    expect(yield* messageOf(copy.catchUp({ strict: true }))).toMatch(/column "serial".* was given 8 and holds 7/)
  }))

test("a deletion tells keys apart as the primary key does, whatever the column's collation", () =>
  Effect.gen(function*() {
    const copy = yield* newCopy("SQLite", "CREATE TABLE item (id TEXT COLLATE NOCASE, PRIMARY KEY (id COLLATE BINARY))")
    yield* Effect.zipRight(publish(item({ id: "a" }), item({ id: "A" })), copy.catchUp())
    yield* Effect.zipRight(publish(remove("a")), copy.catchUp())
    expect(yield* copy.rows()).toBe("A")
  }))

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

testOn("PostgreSQL")(
  "a column that the user made NOT NULL gets a type that an old value does not fit",
  (run) =>
    Effect.gen(function*() {
      yield* run("CREATE TABLE item (id int PRIMARY KEY, n text); INSERT INTO item VALUES (1, '7'), (2, 'none')")
      yield* capture("item")
      const copy = yield* newCopy("PostgreSQL")
      yield* Effect.zipRight(copy.catchUp(), copy.run("ALTER TABLE item ALTER n SET NOT NULL"))
      yield* run("ALTER TABLE item ALTER n TYPE int USING replace(n, 'none', '-1')::int")
      yield* Effect.zipRight(settled(), copy.catchUp())
      expect(yield* copy.rows()).toBe("1:7 2:-1")
    })
)

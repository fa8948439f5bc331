// Plain rows take shorter ways into PostgreSQL: packed at a first load, merged in a batch, and unfolded in a very large
// transaction. Each has to give what the general way gives, and to leave to it what it cannot take.
import { SqlClient } from "@effect/sql/SqlClient"
import { expect } from "@effect/vitest"
import { Body, type Checkpoint, ContentId, type FeedEntity } from "effect-datareplication"
import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import { postgresColumns } from "../../../src/database/catalog.js"
import { sinkDatabase } from "../../../src/database/Database.js"
import { wrapBytes } from "../../../src/model/internal/bodyMemory.js"
import { packRows } from "../../../src/replication/columns/dialects/postgresPacking.js"
import { capture, settled, testOn } from "../../capture/captured.js"
import { item, messageOf, newCopy, publish } from "./copies.js"

const test = testOn("PostgreSQL")

test("a first load and a batch keep plain values and others alike, in any time zone", (run) =>
  Effect.gen(function*() {
    const rows = `INSERT INTO item VALUES
      ('a', 'null', -0.50, true, '2025-03-01 10:00:00.25+02', '2025-03-01 10:00', 1.5),
      ('b', NULL, NULL, NULL, NULL, NULL, NULL),
      ('c', '', 'NaN', false, 'infinity', '0044-03-15 12:00 BC', 1e300),
      ('d', 'NULL', 0, true, '12025-03-01 10:00+00', '-infinity', '-0'),
      ('e', E'a "quote", a \\\\ and a\\ttab', 1e30, true, 'epoch', 'epoch', 'Infinity'),
      ('f', repeat('{é, 😀} ', 40), 7, true, 'epoch', 'epoch', 0.1),
      ('é', ' ', 7.0, true, 'epoch', 'epoch', 0)`
    yield* run(`CREATE TABLE item (
      id text PRIMARY KEY, name text, price numeric, sold bool, at timestamptz, local timestamp, weight float8); ${rows}`)
    yield* capture("item")
    const copy = yield* newCopy(
      "PostgreSQL",
      "DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET TimeZone = ''Asia/Tokyo''', current_database()); END $$"
    )
    const all = "SELECT ROW(id, name, price, sold, at AT TIME ZONE 'UTC', local, weight)::text FROM item ORDER BY id"
    expect(yield* copy.catchUp()).toBe(1)
    expect(yield* copy.run(all)).toEqual(yield* run(all))

    yield* run(`UPDATE item SET id = id || '2' WHERE id < 'd'; DELETE FROM item WHERE length(id) = 1; ${rows};
      UPDATE item SET price = 7.00 WHERE id = 'é'; UPDATE item SET at = NULL WHERE id = 'f'`)
    yield* settled()
    expect(yield* copy.catchUp()).toBe(0)
    expect(yield* copy.run(all)).toEqual(yield* run(all))
    // The copy has counted its new rows, or it would not miss one.
    yield* copy.run("DELETE FROM item WHERE id = 'a'")
    expect([yield* copy.catchUp(), copy.warnings]).toEqual([1, []])
  }))

test("only a record of the expected form is packed", (run) =>
  Effect.gen(function*() {
    yield* run("CREATE TABLE item (id text, at timestamp)")
    const columns = yield* postgresColumns(sinkDatabase(yield* SqlClient).query, "item")
    const isPacked = (body: string) =>
      packRows(columns, ["id", "at"], 0, [["1", wrapBytes(Buffer.from(body), "application/json")]]).count === 1
    const plain = [`{"id":1,"at":null}`, `{"id":"1","at":"2025-03-01T10:00:00"}`]
    const others = [
      `{"id":2,"at":null}`,
      `{"id":null,"at":null}`,
      `{"id":1,"at":"2025-03-01T10:00:00-02:00"}`,
      `{"at":null,"id":1}`,
      `{"id":1}`,
      `{"id":1,"at":null,"more":1}`,
      `{"id":1,"at":null}}`,
      ...["", "nul", "01", "1.", "-", "-true", "[]", `"open`, `"\n"`].map((value) => `{"id":1,"at":${value}}`),
      ""
    ]
    expect([...plain, ...others].filter(isPacked)).toEqual(plain)
  }))

test("a batch touches only the rows that differ, and takes a default only for a new one", () =>
  Effect.gen(function*() {
    const copy = yield* newCopy("PostgreSQL", "CREATE TABLE item (id int PRIMARY KEY, n int, mine serial)")
    yield* Effect.zipRight(publish(item({ id: 1, n: 1 }), item({ id: 2, n: 2 })), copy.catchUp())
    const version = "SELECT xmin FROM item WHERE id = 1"
    const before = yield* copy.rows(version)
    yield* Effect.zipRight(publish(item({ id: 1, n: 1 }), item({ id: 2, n: 5 }), item({ id: 3 })), copy.catchUp())
    expect(yield* copy.rows("SELECT id, n FROM item ORDER BY id")).toBe("1:1 2:5 3:")
    expect([yield* copy.rows(version), yield* copy.rows("SELECT max(mine) FROM item")]).toEqual([before, "3"])
  }))

for (
  const [type, first, second] of [["text COLLATE loose", "a", "A"], ["numeric", "1.0", "1.00"], ["int", "07", "7"]]
) {
  test(`a batch does not take over the row of another key that is equal as ${type}`, () =>
    Effect.gen(function*() {
      const copy = yield* newCopy(
        "PostgreSQL",
        `CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
        CREATE TABLE item (id ${type} PRIMARY KEY, n int)`
      )
      yield* Effect.zipRight(publish(item({ id: first!, n: 1 })), copy.catchUp())
      yield* publish(item({ id: second!, n: 2 }))
      expect(yield* messageOf(copy.catchUp())).toContain("for one")
      expect(yield* copy.rows("SELECT n FROM item")).toBe("1")
    }))
}

const at = (count: number): Checkpoint => ({ _tag: "Offset", feedId: "feed", count })

/** A PUT of `n`, or without one a DELETE. */
const change = (id: number, n?: number): FeedEntity => ({
  header: {
    key: String(id),
    operation: n === undefined ? "DELETE" : "PUT",
    contentId: ContentId(`<${id}@test>`),
    lastModified: DateTime.unsafeMake(0),
    extraHeaders: {}
  },
  body: Body.fromUtf8(n === undefined ? "" : JSON.stringify({ id, n }), "application/json"),
  checkpoint: at(0)
})

test("what memory does not hold of a transaction waits in the staging table, which must stay as it is", () =>
  Effect.gen(function*() {
    const copy = yield* newCopy("SQLite", "CREATE TABLE item (id int PRIMARY KEY, n int)")
    yield* Effect.zipRight(publish(item({ id: 1, n: 1 })), copy.catchUp())
    const sink = yield* copy.open()
    const padded = (id: number) => ({
      ...change(id, 0),
      body: Body.fromUtf8(`{"id":${id},"n":${id}}`.padEnd(17 * 1024 * 1024), "application/json")
    })
    const begin = Effect.gen(function*() {
      yield* sink.checkpoint
      yield* sink.applyChanges([padded(2)], { ...at(2), midTransaction: true })
      yield* sink.applyChanges([padded(3), change(4, 4)], { ...at(4), midTransaction: true })
      yield* sink.applyChanges([change(4, 40)], { ...at(5), midTransaction: true })
    })
    const end = sink.applyChanges([change(1)], at(6))
    const staged = copy.rows("SELECT key FROM datareplication_staging_item")

    yield* Effect.zipRight(begin, copy.run("UPDATE datareplication_staging_item SET body = substr(body, 1, 1000)"))
    expect([yield* staged, yield* copy.rows()]).toEqual(["1", "1:1"])
    expect(yield* messageOf(end)).toContain("staging table has been changed")
    yield* Effect.zipRight(begin, end)
    expect([yield* staged, yield* copy.rows()]).toEqual(["", "2:2 3:3 4:40"])
  }))

const OBSTACLES = {
  "nothing": "SELECT 1",
  "a column": "ALTER TABLE item ADD mine text; UPDATE item SET mine = 'kept'",
  "a constraint": "ALTER TABLE item ADD CHECK (n > 0)",
  "a foreign key": "CREATE TABLE note (id int REFERENCES item ON DELETE CASCADE); INSERT INTO note VALUES (2)",
  "a trigger": `CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''seen''; END';
    CREATE TRIGGER refuse BEFORE DELETE ON item FOR EACH ROW EXECUTE FUNCTION refuse()`
}

for (const [name, statements] of Object.entries(OBSTACLES)) {
  test(`only the end of a transaction in several batches shows, with ${name} of the user's`, (run) =>
    Effect.gen(function*() {
      yield* run("CREATE TABLE item (id int PRIMARY KEY, n int); INSERT INTO item VALUES (1, 1), (2, 2)")
      yield* capture("item")
      const copy = yield* newCopy("PostgreSQL")
      yield* Effect.zipRight(copy.catchUp(), copy.run(statements))
      const sink = yield* copy.open()
      yield* sink.checkpoint
      yield* sink.applyChanges([change(3, 3), change(2)], { ...at(2), midTransaction: true })
      yield* sink.applyChanges([change(1, -1)], { ...at(3), midTransaction: true })
      yield* sink.applyChanges([change(1, 10), change(2, 20)], at(5))
      expect(yield* copy.rows()).toBe(name === "a column" ? "1:10:kept 2:20:kept 3:3:" : "1:10 2:20 3:3")
      expect(yield* copy.rows("SELECT row_count FROM datareplication_ledger_item")).toBe("3")
      if (name === "a foreign key") expect(yield* copy.rows("SELECT * FROM note")).toBe("2")
    }))
}

const PARTITIONED = `CREATE TABLE item (id int PRIMARY KEY, n int) PARTITION BY RANGE (id);
  CREATE TABLE part PARTITION OF item DEFAULT`

test("a row that points at a partition outlasts a transaction that deletes its target and adds it again", (run) =>
  Effect.gen(function*() {
    yield* run("CREATE TABLE item (id int PRIMARY KEY, n int); INSERT INTO item VALUES (1, 1), (2, 2)")
    yield* capture("item")
    const copy = yield* newCopy("PostgreSQL", PARTITIONED)
    yield* copy.catchUp()
    const sink = yield* copy.open()
    yield* sink.checkpoint
    yield* copy.run("CREATE TABLE note (id int REFERENCES part ON DELETE CASCADE); INSERT INTO note VALUES (2)")
    yield* sink.applyChanges([change(2)], { ...at(1), midTransaction: true })
    yield* sink.applyChanges([change(2, 20)], at(2))
    expect([yield* copy.rows(), yield* copy.rows("SELECT * FROM note")]).toEqual(["1:1 2:20", "2"])
  }))

test("a trigger that a partition gets during a run is not trusted to keep values", (run) =>
  Effect.gen(function*() {
    yield* run("CREATE TABLE item (id int PRIMARY KEY, n int); INSERT INTO item VALUES (1, 1)")
    yield* capture("item")
    const copy = yield* newCopy("PostgreSQL", PARTITIONED)
    yield* copy.catchUp()
    const sink = yield* copy.open({ strict: true })
    yield* sink.checkpoint
    yield* copy.run(`CREATE FUNCTION zero() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.n = 0; RETURN NEW; END';
      CREATE TRIGGER zero BEFORE UPDATE ON part FOR EACH ROW EXECUTE FUNCTION zero()`)
    expect(yield* messageOf(sink.applyChanges([change(1, 10)], at(1)))).toContain("was given 10 and holds 0")
  }))

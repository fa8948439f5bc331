import { expect } from "@effect/vitest"
import { Replicator } from "effect-datareplication"
import { SqlSink } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import { KINDS, STREAM, testOn } from "../../capture/captured.js"
import { messageOf } from "../columns/copies.js"
import { captureAll, DIRECTIONS, newTablesCopy } from "./tableCopies.js"

const SHOP =
  `CREATE TABLE a (id INTEGER PRIMARY KEY, name TEXT NOT NULL, n INTEGER); CREATE UNIQUE INDEX by_name ON a (name);
  CREATE TABLE b (id INTEGER PRIMARY KEY, a INTEGER); INSERT INTO a VALUES (1, 'x', 1), (2, 'y', 2); INSERT INTO b VALUES (1, 1)`

for (const [from, to] of DIRECTIONS) {
  testOn(from)(
    `follows tables that join, change and leave, into ${to}`,
    Effect.fnUntraced(function*(run) {
      yield* run(SHOP)
      yield* captureAll()
      const copy = yield* newTablesCopy(to)
      expect(yield* copy.catchUp()).toBe(1)
      expect(yield* copy.indexes).toBe("by_name")
      expect(yield* copy.refuses("INSERT INTO a VALUES (9, NULL, 1)")).toBe(true)
      expect(yield* copy.refuses("INSERT INTO a VALUES (9, 'x', 1)")).toBe(true)

      yield* run(`BEGIN; UPDATE a SET name = 'z' WHERE id = 1; UPDATE a SET name = 'x' WHERE id = 2;
      UPDATE a SET name = 'y' WHERE id = 1; DELETE FROM b; INSERT INTO b VALUES (2, 2); COMMIT`)
      expect(yield* copy.catchUp()).toBe(0)
      expect(yield* copy.rows("SELECT name, b.id FROM a JOIN b ON b.a = a.id")).toBe("x:2")

      yield* run(
        `CREATE TABLE c (id INTEGER PRIMARY KEY); INSERT INTO c VALUES (7); DROP INDEX by_name; CREATE INDEX by_n ON a (n);
      ALTER TABLE a ADD COLUMN more TEXT NOT NULL DEFAULT 'm'`
      )
      yield* captureAll()
      expect(yield* copy.reach("SELECT more, c.id FROM a, c", "m:7 m:7")).toBe(0)
      expect(yield* copy.indexes).toBe("by_n")
      expect(yield* copy.refuses("UPDATE a SET more = NULL")).toBe(true)

      yield* run("DROP TABLE b; INSERT INTO c VALUES (8)")
      yield* captureAll()
      expect(yield* copy.reach("SELECT count(*) FROM c", "2")).toBe(0)
      expect(yield* copy.rows("SELECT * FROM b")).toBe("2:2")
      expect(copy.warnings).toEqual([expect.stringContaining(`"b" has left the stream`)])

      yield* run("CREATE TABLE b (id TEXT, a INTEGER PRIMARY KEY); INSERT INTO b VALUES ('p', 5), (NULL, 6)")
      yield* captureAll()
      expect(yield* copy.reach("SELECT * FROM b ORDER BY a", "p:5 :6")).toBe(0)
      expect(yield* copy.refuses("INSERT INTO b VALUES ('q', 5)")).toBe(true)
      expect(yield* copy.catchUp()).toBe(0)
    })
  )
}

for (const kind of KINDS) {
  const test = testOn("SQLite")

  test(
    `verifies and repairs every table, in ${kind}`,
    Effect.fnUntraced(function*(run) {
      yield* run(SHOP)
      yield* captureAll()
      const copy = yield* newTablesCopy(kind)
      yield* copy.catchUp()
      expect(yield* copy.verify()).toEqual([])
      yield* copy.run("UPDATE a SET n = 5 WHERE id = 2; DELETE FROM a WHERE id = 1; INSERT INTO b VALUES (4, 4)")
      expect(yield* copy.verify(true)).toEqual(["a 1 missing", "a 2 different n", "b 4 extra"])
      expect(yield* copy.verify()).toEqual([])
      expect(yield* copy.catchUp()).toBe(0)
    })
  )

  test(
    `keeps a table that a reload finds gone, in ${kind}`,
    Effect.fnUntraced(function*(run) {
      yield* run(SHOP)
      yield* captureAll()
      const copy = yield* newTablesCopy(kind)
      yield* copy.catchUp()
      yield* run("DROP TABLE b; INSERT INTO a VALUES (3, 'z', 3)")
      yield* captureAll()
      yield* copy.run("DROP TABLE a")
      expect(yield* copy.reach("SELECT count(*) FROM a, b", "3")).toBe(1)
      expect(copy.warnings).toEqual([expect.stringContaining(`"b" has left the stream`)])
      expect(yield* copy.indexes).toBe("by_name")
    })
  )

  test(
    `changes which tables it picks, into ${kind}`,
    Effect.fnUntraced(function*(run) {
      yield* run(SHOP)
      yield* captureAll()
      const copy = yield* newTablesCopy(kind)
      expect(yield* messageOf(copy.catchUp({ tables: ["c"] }))).toContain(`has no table "c"`)
      yield* copy.catchUp({ tables: ["a*"] })
      expect(yield* copy.tables).not.toContain("b")
      expect(yield* copy.catchUp()).toBe(1)
      yield* run("DELETE FROM a WHERE id = 1; INSERT INTO b VALUES (2, 2)")
      expect(yield* copy.catchUp({ tables: ["b"] })).toBe(0)
      expect(copy.warnings).toEqual([expect.stringContaining("no longer picked")])
      expect(yield* copy.rows("SELECT count(*) FROM a, b")).toBe("4")
      expect(yield* copy.catchUp()).toBe(1)
      expect(yield* copy.rows("SELECT id FROM a")).toBe("2")
    })
  )

  test(
    `overwrites nobody's table unasked, in ${kind}`,
    Effect.fnUntraced(function*(run) {
      yield* run(SHOP)
      yield* captureAll(["a"])
      yield* captureAll(["b"], "a/other")
      yield* captureAll(["a"], "a/same")
      const copy = yield* newTablesCopy(
        kind,
        "CREATE TABLE b (id BIGINT PRIMARY KEY, a BIGINT); INSERT INTO b VALUES (9, 9)"
      )
      yield* copy.catchUp()
      expect(yield* messageOf(copy.catchUp({ url: "http://test/a/same" }))).toContain(`belongs to the copy of "a/b"`)
      expect(yield* messageOf(copy.catchUp({ url: "http://test/a/other" }))).toContain("has rows of yours")
      expect(yield* copy.rows("SELECT * FROM b")).toBe("9:9")
      yield* copy.catchUp({ url: "http://test/a/other", rebind: true })
      expect(yield* copy.rows("SELECT * FROM b")).toBe("1:1")
      expect(yield* copy.catchUp()).toBe(0)
    })
  )

  test(
    `keeps the user's circle of foreign keys, in ${kind}`,
    Effect.fnUntraced(function*(run) {
      yield* run(
        `CREATE TABLE a (id INTEGER PRIMARY KEY, b INTEGER NOT NULL); CREATE TABLE b (id INTEGER PRIMARY KEY, a INTEGER NOT NULL);
      INSERT INTO a VALUES (1, 1); INSERT INTO b VALUES (1, 1)`
      )
      yield* captureAll()
      const copy = yield* newTablesCopy(
        kind,
        kind === "SQLite"
          ? `CREATE TABLE a (id INTEGER PRIMARY KEY, b INTEGER NOT NULL REFERENCES b); CREATE TABLE b (id INTEGER PRIMARY KEY, a INTEGER NOT NULL REFERENCES a)`
          : `CREATE TABLE a (id BIGINT PRIMARY KEY, b BIGINT NOT NULL); CREATE TABLE b (id BIGINT PRIMARY KEY, a BIGINT NOT NULL REFERENCES a);
          ALTER TABLE a ADD FOREIGN KEY (b) REFERENCES b`
      )
      expect(yield* copy.catchUp()).toBe(1)
      yield* run(
        "BEGIN; DELETE FROM a; DELETE FROM b; INSERT INTO a VALUES (2, 3); INSERT INTO b VALUES (3, 2); COMMIT"
      )
      expect(yield* copy.catchUp()).toBe(0)
      expect(yield* copy.rows("SELECT a.id, a.b, b.a FROM a, b")).toBe("2:3:2")
      expect(yield* copy.refuses("DELETE FROM b")).toBe(true)
    })
  )

  test(
    `takes a transaction that is larger than a batch, in ${kind}`,
    Effect.fnUntraced(function*(run) {
      yield* run(SHOP)
      yield* captureAll()
      const copy = yield* newTablesCopy(kind)
      yield* copy.catchUp()
      yield* run(`BEGIN; DELETE FROM a WHERE id = 1;
      WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < 26000) INSERT INTO b SELECT i, 2 FROM n; COMMIT`)
      expect(yield* copy.catchUp()).toBe(0)
      expect(yield* copy.rows("SELECT count(*) FROM a, b")).toBe("26000")
    })
  )

  testOn(kind)(
    "refuses to copy into the captured tables",
    Effect.fnUntraced(function*(run) {
      yield* run(SHOP)
      yield* captureAll()
      const copying = Effect.flatMap(SqlSink.tables(), (sink) => Replicator.run(STREAM, sink, { rebind: true }))
      expect(yield* messageOf(copying)).toContain("this stream is captured from")
    })
  )

  testOn("PostgreSQL")(
    `finds a place for every name, in ${kind}`,
    Effect.fnUntraced(function*(run) {
      const names = [`"T"`, "t", `"a.b"`, "a_b", `"o'd""d/%"`, "sales.t", "sqlite_x"]
      yield* run("CREATE SCHEMA sales")
      for (const [index, name] of names.entries()) {
        yield* run(`CREATE TABLE ${name} (id int PRIMARY KEY); INSERT INTO ${name} VALUES (${index})`)
      }
      yield* captureAll(["public.*", "sales.*"])
      const copy = yield* newTablesCopy(kind)
      yield* copy.catchUp()
      for (const name of names) yield* run(`UPDATE ${name} SET id = id + 10`)
      expect(yield* copy.catchUp()).toBe(0)
      const places = (yield* copy.tables).filter((name) => !name.startsWith("datareplication_"))
      const selects = places.map((name) => `SELECT id FROM "${name.replaceAll('"', '""')}"`)
      if (kind === "PostgreSQL") selects.push("SELECT id FROM sales.t")
      expect(yield* copy.rows(`${selects.join(" UNION ALL ")} ORDER BY 1`)).toBe("10 11 12 13 14 15 16")
    })
  )
}

testOn("PostgreSQL")(
  "changes a type in SQLite under the user's cascade",
  Effect.fnUntraced(function*(run) {
    yield* run(SHOP)
    yield* captureAll()
    const copy = yield* newTablesCopy("SQLite")
    yield* copy.catchUp()
    yield* copy.run("CREATE TABLE mine (a INTEGER REFERENCES a ON DELETE CASCADE); INSERT INTO mine VALUES (1)")
    yield* run("ALTER TABLE a ALTER n TYPE text USING '0' || n, ALTER name DROP NOT NULL; UPDATE a SET name = NULL")
    yield* captureAll()
    expect(yield* copy.reach("SELECT name, n FROM a JOIN mine ON mine.a = id", ":01")).toBe(0)
    expect(yield* copy.indexes).toBe("by_name")
  })
)

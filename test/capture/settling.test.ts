// Writes whose triggers cannot see the truth.
import { expect, it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import { settle } from "../../src/capture/carry/settle.js"
import type { Recorded } from "../../src/capture/internal/CaptureDialect.js"
import { capturesOf } from "../../src/capture/internal/TableSource.js"
import { requireStream } from "../../src/log/streams/streamRecords.js"
import { TextBody } from "../../src/model/internal/bodyMemory.js"
import { repositories, sourceOf } from "../../src/storage/internal/storeServices.js"
import { eventually } from "../support/data.js"
import { capture, expectEqual, health, KINDS, session, testOn, watchFeed } from "./captured.js"

const [onSqlite, onPostgres] = [testOn("SQLite"), testOn("PostgreSQL")]

/** `a1` puts 1 at the key a, `a-` deletes it and `a?` doubts it. A `!` says that the table agrees. */
const recordedOf = (text: string): Recorded => ({
  change: { key: text[0]!, operation: /\d/.test(text) ? "PUT" : "DELETE", body: new TextBody(text.slice(0, 2), "") },
  isDoubt: text[1] === "?",
  isTrue: text.endsWith("!")
})

it.for(
  [
    ["a1 a2! b-!", true, "a1 a2 b-", ""],
    ["a2! a1", true, "a2", ""],
    ["a2! a1", false, "a2 a1", "a"],
    ["a1 a-", true, "a1 a-", "a"],
    ["a? b?! b?!", true, "b?", ""],
    ["a?! a1 a-!", true, "a1 a-", ""],
    ["a1 a?", true, "a1", "a"]
  ] as const
)("%s (the last batch: %s) comes to %s", ([recorded, isFinal, published, unsettled]) => {
  const { changes, isKeyTrue } = settle(recorded.split(" ").map(recordedOf), isFinal)
  expect(changes.map(({ body }) => body.source()).join(" ")).toBe(published)
  expect([...isKeyTrue].filter(([, isTrue]) => !isTrue).map(([key]) => key).join(" ")).toBe(unsettled)
})

onPostgres(
  "two transactions that hold one deferred key both keep their rows",
  Effect.fnUntraced(function*(run, place) {
    yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY DEFERRABLE INITIALLY DEFERRED, v TEXT)")
    yield* capture("t")
    const [first, second] = [yield* session(place), yield* session(place)]
    yield* first("BEGIN; INSERT INTO t VALUES (2, 'moves')")
    yield* second("BEGIN; INSERT INTO t VALUES (2, 'stays')")
    yield* first("UPDATE t SET id = 3 WHERE id = 2; COMMIT")
    yield* second("COMMIT")
    yield* expectEqual(run)
    // No trigger sees the row that is left at this key.
    yield* run("BEGIN; INSERT INTO t VALUES (2, 'passes'); DELETE FROM t WHERE v = 'passes'; COMMIT")
    yield* expectEqual(run)
  })
)

onPostgres(
  "a deletion is seen by a transaction whose snapshot still has an older row at that key",
  Effect.fnUntraced(function*(run, place) {
    yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY, v TEXT); INSERT INTO t VALUES (1, 'old'), (2, 'stays')")
    yield* capture("t")
    const first = yield* session(place)
    yield* first("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM t")
    yield* run("DELETE FROM t WHERE id = 1")
    yield* first("INSERT INTO t VALUES (1, 'new'); DELETE FROM t WHERE v = 'new'; COMMIT")
    yield* expectEqual(run)
  })
)

onPostgres(
  "a row that changes in every batch of a long backlog gives each change once",
  Effect.fnUntraced(function*(run) {
    yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER)")
    yield* capture("t")
    const feed = yield* watchFeed(run)(
      "INSERT INTO t SELECT i, 0 FROM generate_series(1, 14000) AS i; UPDATE t SET n = 1; UPDATE t SET n = 2"
    )
    const changes = feed.split(" ")
    expect([changes.length, changes.filter((change) => change.startsWith("7:"))]).toEqual([42_000, [
      "7:0",
      "7:1",
      "7:2"
    ]])
  })
)

const REPLACING = [
  [
    "a generated column",
    "a TEXT, b TEXT, both TEXT AS (a || lower(b)) UNIQUE",
    "INSERT INTO t (id, a, b) VALUES (1, 's', 'A'), (2, 's', 'b')",
    "UPDATE OR REPLACE t SET b = 'a' WHERE id = 2"
  ],
  [
    "a default in place of NULL",
    "a TEXT NOT NULL DEFAULT 'none' UNIQUE",
    "INSERT INTO t VALUES (1, 'none')",
    "REPLACE INTO t VALUES (2, NULL)"
  ],
  [
    "a default that a generated column is made from",
    "a TEXT NOT NULL DEFAULT none, loud TEXT AS (upper(a)) UNIQUE",
    "INSERT INTO t (id, a) VALUES (1, 'NONE')",
    "REPLACE INTO t (id, a) VALUES (2, NULL)"
  ],
  [
    "a constraint's own clause",
    "a TEXT UNIQUE ON CONFLICT REPLACE",
    "INSERT INTO t VALUES (1, 'x')",
    "INSERT INTO t VALUES (2, 'x')"
  ],
  ["the row ID", "a TEXT", "INSERT INTO t VALUES (1, 'x'), (2, 'y')", "UPDATE OR REPLACE t SET rowid = 1 WHERE id = 2"]
] as const

for (const [through, columns, rows, write] of REPLACING) {
  onSqlite(
    `REPLACE through ${through} is seen`,
    Effect.fnUntraced(function*(run) {
      yield* run(`CREATE TABLE t (id INTEGER PRIMARY KEY, ${columns}); ${rows}`)
      yield* Effect.zipRight(capture("t"), run(write))
      expect(yield* expectEqual(run)).toHaveLength(1)
    })
  )
}

onSqlite(
  "a trigger of the user's that ends the statement hides nothing",
  Effect.fnUntraced(function*(run) {
    yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER); INSERT INTO t VALUES (1, 1)")
    yield* capture("t")
    const after = watchFeed(run)
    const trigger = "CREATE TRIGGER guard AFTER UPDATE ON t WHEN NEW.n < 0 BEGIN SELECT RAISE(IGNORE); END"
    expect(yield* after(`${trigger}; UPDATE t SET n = -1`)).toBe("1:-1")
    expect(yield* after("UPDATE t SET n = -2; UPDATE t SET n = -3")).toBe("1:-2 1:-3")
  })
)

onSqlite(
  "a row enters and leaves a filter that compares by the column's affinity",
  Effect.fnUntraced(function*(run) {
    yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY, v TEXT, stock INTEGER); INSERT INTO t VALUES (1, 'a', 1)")
    yield* capture("t", { columns: ["v"], where: "stock > '0'" })
    const after = watchFeed(run)
    expect(yield* after("UPDATE t SET stock = 2")).toBe("")
    expect(yield* after("UPDATE t SET stock = 0; UPDATE t SET v = 'b'; UPDATE t SET stock = 3")).toBe("-1 1:b")
    expect(yield* after("REPLACE INTO t VALUES (1, 'c', 0)")).toBe("-1")
    expect(yield* after("UPDATE t SET stock = -1; DELETE FROM t")).toBe("")
  })
)

const says = (pattern: RegExp) => eventually(Effect.map(health(), (text) => pattern.test(text)))

onSqlite(
  "text that is not UTF-8, and keys that would be one record, stop that stream with the row named",
  Effect.fnUntraced(function*(run) {
    yield* run(
      "CREATE TABLE t (id PRIMARY KEY, v TEXT); INSERT INTO t VALUES (1, char(65533)); CREATE TABLE u (id INTEGER PRIMARY KEY)"
    )
    yield* Effect.zipRight(capture("t"), capture("u", { stream: "a/u" }))
    yield* run("INSERT INTO t VALUES (CAST(x'636166e9' AS TEXT), 'x')")
    yield* says(/cannot be given as UTF-8.*x'636166e9'/)
    expect(yield* watchFeed(run, "http://test/a/u")("INSERT INTO u VALUES (1)")).toBe("1")
    yield* run("UPDATE t SET id = '1' WHERE v = 'x'")
    expect((yield* Effect.flip(capture("t"))).message).toMatch(/the key 1 both as a number and as text/)
    yield* Effect.zipRight(run("DELETE FROM t WHERE v = 'x'"), capture("t"))
    yield* expectEqual(run)
  })
)

onSqlite(
  "an index on an expression neither fails a write outside it nor needs a reconcile for each",
  Effect.fnUntraced(function*(run) {
    yield* run(`CREATE TABLE t (id INTEGER PRIMARY KEY, doc TEXT, owner UUID, active INTEGER);
      CREATE UNIQUE INDEX by_doc ON t (json_extract(doc, '$.a')) WHERE json_valid(doc);
      CREATE UNIQUE INDEX by_owner ON t (CASE WHEN active = 1 THEN owner END)`)
    yield* capture("t", { columns: [] })
    yield* run("INSERT INTO t VALUES (1, 'plain', 'c0ffee', 1); REPLACE INTO t VALUES (2, '{}', 'c0ffee', 1)")
    expect([yield* health(), yield* watchFeed(run)("")]).toEqual(["ok", "1 -1 2"])
  })
)

for (const kind of KINDS) {
  testOn(kind)(
    "a row that cannot be carried, and is gone again, costs the feed no other change",
    Effect.fnUntraced(function*(run) {
      yield* Effect.zipRight(run("CREATE TABLE t (id TEXT PRIMARY KEY, v TEXT)"), capture("t"))
      const published = yield* watchFeed(run)(`BEGIN; INSERT INTO t VALUES ('a', '1'); UPDATE t SET v = '2';
        INSERT INTO t VALUES ('${
          "k".repeat(1025)
        }', 'long'); DELETE FROM t WHERE v = 'long'; UPDATE t SET v = '3'; COMMIT`)
      expect(published).toBe("a:1 a:2 a:3")
    })
  )
}

onPostgres(
  "a batch that empties the backlog also settles the keys that were in doubt",
  Effect.fnUntraced(function*(run) {
    yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY); INSERT INTO t VALUES (0)")
    yield* capture("t")
    const store = yield* repositories
    const { dialect, list, unsettled } = capturesOf(store)!
    const batch = yield* store.coordinator.exclusive(["a/b"])(Effect.gen(function*() {
      yield* unsettled.add((yield* list)[0]!, ["0"])
      yield* run(`INSERT INTO t SELECT generate_series(1, ${dialect.carriedRows / 2})`)
      return yield* sourceOf(store)!.take(store, {}, yield* requireStream(store, "a/b"))
    }))
    expect(batch._tag === "Entities" && [batch.entities.at(-1)?.header.key, batch.hasMore]).toEqual(["0", false])
  })
)

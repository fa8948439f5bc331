// What a copy of many tables does where its own database is in the way.
import { expect } from "@effect/vitest"
import * as Effect from "effect/Effect"
import { createHash } from "node:crypto"
import { KINDS, testOn } from "../../capture/captured.js"
import { captureAll, newTablesCopy } from "./tableCopies.js"

const test = testOn("SQLite")

for (const kind of KINDS) {
  test(
    `a table that comes back leaves the user's own in its place on ${kind} alone`,
    Effect.fnUntraced(function*(run) {
      yield* run(
        "CREATE TABLE a (id INTEGER PRIMARY KEY); CREATE TABLE t (id INTEGER PRIMARY KEY); INSERT INTO t VALUES (1)"
      )
      const copy = yield* newTablesCopy(kind)
      for (const tables of [["*"], ["a"]]) yield* Effect.zipRight(captureAll(tables), copy.catchUp())
      yield* copy.run("DROP TABLE t; CREATE TABLE t (id BIGINT PRIMARY KEY); INSERT INTO t VALUES (77)")
      yield* captureAll()
      expect((yield* Effect.flip(copy.catchUp())).message).toContain("has rows of yours")
      expect(yield* copy.rows("SELECT id FROM t")).toBe("77")
      yield* copy.catchUp({ rebind: true })
      expect(yield* copy.rows("SELECT id FROM t")).toBe("1")
    })
  )
}

const incompressible = Array.from({ length: 100 }, (_, n) => createHash("sha256").update(`${n}`).digest("base64")).join(
  ""
)

for (
  const [what, column, first, second, outcome] of [
    ["too long", "s TEXT); CREATE INDEX by_s ON t (s", "a", incompressible, "is left out"],
    ["the same time", "s DATETIME UNIQUE", "2020-01-01 00:00:00", "2020-01-01T00:00:00", "is not unique"]
  ] as const
) {
  test(
    `a later value that is ${what} for PostgreSQL's index does not stop the copy`,
    Effect.fnUntraced(function*(run) {
      yield* run(`CREATE TABLE t (id INTEGER PRIMARY KEY, ${column}); INSERT INTO t VALUES (1, '${first}')`)
      const copy = yield* newTablesCopy("PostgreSQL")
      yield* Effect.zipRight(captureAll(), copy.catchUp())
      yield* run(`INSERT INTO t VALUES (2, '${second}')`)
      yield* copy.catchUp()
      expect(yield* copy.rows("SELECT count(*) FROM t")).toBe("2")
      expect(copy.warnings.join()).toContain(outcome)
      expect(yield* copy.catchUp()).toBe(0)
    })
  )
}

test(
  "an empty table is filled although one that inherits from it has rows",
  Effect.fnUntraced(function*(run) {
    yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY); INSERT INTO t VALUES (1)")
    yield* captureAll()
    const copy = yield* newTablesCopy(
      "PostgreSQL",
      "CREATE TABLE t (id BIGINT PRIMARY KEY); CREATE TABLE heir () INHERITS (t); INSERT INTO heir VALUES (1), (77)"
    )
    yield* copy.catchUp()
    expect(yield* copy.rows("SELECT id FROM ONLY t")).toBe("1")
    expect(yield* copy.rows("SELECT id FROM heir ORDER BY id")).toBe("1 77")
  })
)

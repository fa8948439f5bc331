// A row that cannot be copied stops its own tenant and no other.
import * as HttpClient from "@effect/platform/HttpClient"
import { SqlClient } from "@effect/sql/SqlClient"
import { expect } from "@effect/vitest"
import { ReplicaSink, Replicator } from "effect-datareplication"
import { TableCapture } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Stream from "effect/Stream"
import { capturesOf } from "../../src/capture/internal/TableSource.js"
import { auditUnderLease } from "../../src/capture/reconcile/auditCapture.js"
import { commitBatch, takeBatch } from "../../src/log/append/backlog.js"
import { withStream } from "../../src/log/append/recovery.js"
import { requireStream } from "../../src/log/streams/streamRecords.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { collect, eventually } from "../support/data.js"
import { awaitKey } from "../support/replicas.js"
import { health, KINDS, recordsOf, type Run, testOn } from "./captured.js"

const DOCS = `CREATE TABLE doc (id TEXT PRIMARY KEY, owner TEXT, title TEXT);
  INSERT INTO doc VALUES ('1', 'a', 'one'), ('2', 'b', 'two')`
const BUCKET = { bucket: "docs", partitionBy: "owner" }
const LONG = "k".repeat(1100)
const CUT = "CAST(x'50eda0bc' AS TEXT)"
const WITHOUT_ASSIGNER = { assignPages: false }

const urlOf = (tenant: string) => `http://test/docs/${tenant}`
const keysOf = (tenant: string) =>
  Effect.map(
    recordsOf(urlOf(tenant)),
    (records) => Object.keys(records).filter((key) => !key.startsWith("$")).toSorted().join()
  )
const numbers = (count: number) => `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${count})`

const expectStopped = Effect.fnUntraced(function*(tenant: string, cause: RegExp) {
  expect(yield* health(urlOf(tenant))).toMatch(cause)
  for (const path of ["/snapshot", "/feed", "?offset=-1"]) {
    expect((yield* HttpClient.get(urlOf(tenant) + path)).status).toBe(503)
  }
})

/** What a check finds, and the error that it ends with. */
const check = (repair = false) =>
  collect(
    TableCapture.check({ bucket: "docs" }, { repair }).pipe(
      Stream.map(({ problem, stream }) => `${stream} ${problem}`),
      Stream.catchAll(({ message }) => Stream.succeed(message))
    )
  )

/** Runs statements whose changes are lost. */
const unrecorded = Effect.fnUntraced(function*(run: Run, statements: string) {
  const store = yield* repositories
  const source = capturesOf(store)!
  yield* run(statements)
  yield* source.pending.discardSome((yield* source.get("docs/*"))!)
})

for (const kind of KINDS) {
  const test = testOn(kind)
  const huge = kind === "SQLite" ? "hex(zeroblob(33600000))" : "repeat('0', 67200000)"
  const badRows: ReadonlyArray<readonly [name: string, id: string, title: string, cause: RegExp]> = [
    ["a long key", `'${LONG}'`, "''", /row "k{40}… \w+" of the table "doc".*its key/],
    ...kind === "PostgreSQL" ? [] : [
      ["half an emoji", "'3'", CUT, /row "3" of the table "doc".*not UTF-8/],
      ["half an emoji in its key", CUT, "''", /table "doc".*its key/],
      ["NULL for a key", "NULL", "''", /table "doc".*its key/]
    ] as const
  ]

  for (const [name, id, title, cause] of badRows) {
    for (const hasTables of name === "a long key" ? [false, true] : [false]) {
      const install = hasTables
        ? TableCapture.install({ tables: ["*"], ...BUCKET })
        : TableCapture.install("doc", BUCKET)
      const keys = (list: string) => hasTables ? list.replace(/\d/g, "doc/$&") : list
      test(
        `a row with ${name} stops only its tenant${hasTables ? " of many tables" : ""}`,
        Effect.fnUntraced(function*(run) {
          yield* Effect.zipRight(run(DOCS), install)
          const sink = yield* ReplicaSink.memory()
          yield* Effect.forkScoped(Replicator.run(urlOf("a"), sink, { follow: true }))
          yield* run(`INSERT INTO doc VALUES (${id}, 'a', ${title}), ('4', 'a', ''), ('5', 'a', '')`)
          yield* run("UPDATE doc SET owner = 'b' WHERE id = '4'")
          expect(yield* keysOf("b")).toBe(keys("2,4"))
          yield* expectStopped("a", cause)
          expect(yield* check()).toEqual(["docs/a missing", expect.stringMatching(cause)])

          const isBad = "coalesce(id, '') NOT IN ('1', '2', '4', '5')"
          yield* run(`UPDATE doc SET owner = 'c' WHERE ${isBad}`)
          expect(yield* keysOf("a")).toBe(keys("1,5"))
          yield* awaitKey(sink, keys("5"))
          yield* expectStopped("c", cause)

          yield* run("ALTER TABLE doc ADD COLUMN n INTEGER")
          yield* install
          expect(yield* keysOf("b")).toBe(keys("2,4"))
          yield* expectStopped("c", cause)
          yield* run(`UPDATE doc SET id = '3', title = 'good' WHERE ${isBad}`)
          expect(yield* keysOf("c")).toBe(keys("3"))
          expect(yield* check()).toEqual([])
        })
      )
    }

    test(
      `an audit finds a row with ${name}, and that it has gone`,
      Effect.fnUntraced(function*(run) {
        yield* Effect.zipRight(run(DOCS), TableCapture.install("doc", BUCKET))
        yield* unrecorded(run, `INSERT INTO doc VALUES (${id}, 'c', ${title})`)
        const store = yield* repositories
        const warnings: Array<string> = []
        const audit = auditUnderLease(store, capturesOf(store)!, "docs/*", { repair: true }).pipe(
          Logger.withMinimumLogLevel(LogLevel.Warning),
          Effect.provide(
            Logger.replace(Logger.defaultLogger, Logger.make(({ message }) => warnings.push(`${message}`)))
          )
        )
        yield* Effect.zipRight(audit, audit)
        expect(warnings.filter((line) => line.includes("stopped"))).toEqual([expect.stringMatching(cause)])
        expect((yield* requireStream(store, "docs/c")).problem).toMatch(cause)
        yield* unrecorded(run, "DELETE FROM doc WHERE owner = 'c'")
        expect(yield* check(true)).toEqual(["docs/c extra"])
        expect((yield* requireStream(store, "docs/c")).problem).toBeUndefined()
      }),
      WITHOUT_ASSIGNER
    )
  }

  test(
    "a row that is too large stops only its tenant",
    Effect.fnUntraced(function*(run) {
      const cause = /row "3" of the table "doc".*more than/
      yield* run(`${DOCS}; INSERT INTO doc VALUES ('3', 'a', ${huge}), ('4', 'b', '')`)
      yield* TableCapture.install("doc", BUCKET)
      expect(yield* keysOf("b")).toBe("2,4")
      yield* expectStopped("a", cause)
      yield* run("UPDATE doc SET owner = 'c' WHERE id = '3'")
      expect(yield* keysOf("a")).toBe("1")
      yield* expectStopped("c", cause)
      expect(yield* check()).toEqual(["docs/c missing", expect.stringMatching(cause)])
      const { dialect, get } = capturesOf(yield* repositories)!
      const found = yield* dialect.lookUp((yield* get("docs/*"))!.tables[0]!, ["a/3", "c/3"])
      expect(found.map(({ flaw, operation }) => flaw ?? operation)).toEqual(["DELETE", "Size"])
      yield* run("UPDATE doc SET title = '' WHERE id = '3'")
      expect(yield* keysOf("c")).toBe("3")
    })
  )

  test(
    "a tenant stays stopped until the last of its bad rows is gone, and that is shown",
    Effect.fnUntraced(function*(run) {
      yield* run(`${DOCS}; ${numbers(600)} INSERT INTO doc SELECT '${LONG}' || i, 'a', i FROM n`)
      yield* TableCapture.install("doc", BUCKET)
      const store = yield* repositories
      const carryBatch = withStream(
        store,
        "docs/*",
        (head) => Effect.tap(takeBatch(store, {}, head), (batch) => commitBatch(store, {}, head, batch))
      )
      const carryAll = Effect.repeat(carryBatch, { while: ({ hasMore }) => hasMore })
      const problemOf = (name: string) => Effect.map(requireStream(store, name), ({ problem }) => problem)
      yield* run(`DELETE FROM doc WHERE length(id) > 1 AND title <> '300';
        INSERT INTO doc VALUES ('${LONG}', 'b', ''); DELETE FROM doc WHERE id = '${LONG}'`)
      yield* carryAll
      expect([yield* problemOf("docs/a"), yield* problemOf("docs/b")]).toEqual([expect.any(String), undefined])
      // Under the lock, so that the server's own carrier cannot take a batch in between.
      yield* store.coordinator.exclusive(["docs/*"])(Effect.gen(function*() {
        const sql = yield* SqlClient
        yield* sql`UPDATE doc SET id = '3' WHERE title = '300'`
        yield* sql.unsafe(`${numbers(5001)} INSERT INTO doc SELECT 'n' || i, 'b', '' FROM n`)
        expect(yield* carryBatch).toMatchObject({ hasMore: true })
        expect(yield* problemOf("docs/a")).toMatch(/its key/)
      }))
      yield* carryAll
      expect(yield* problemOf("docs/a")).toBeUndefined()
    }),
    WITHOUT_ASSIGNER
  )

  test(
    "a tenant goes on when the table of its bad row leaves",
    Effect.fnUntraced(function*(run) {
      yield* run(
        `${DOCS}; CREATE TABLE note (id TEXT PRIMARY KEY, owner TEXT); INSERT INTO note VALUES ('${LONG}', 'a')`
      )
      yield* TableCapture.install({ tables: ["*"], ...BUCKET })
      yield* expectStopped("a", /table "note"/)
      yield* run("DROP TABLE note")
      expect(yield* keysOf("a")).toBe("doc/1")
    })
  )

  test(
    "a drop leaves a stopped tenant stopped",
    Effect.fnUntraced(function*(run) {
      yield* run(`${DOCS}; INSERT INTO doc VALUES ('${LONG}', 'a', '')`)
      yield* TableCapture.install("doc", BUCKET)
      yield* TableCapture.drop({ bucket: "docs" })
      yield* expectStopped("a", /dropped/)
      expect(yield* keysOf("b")).toBe("2")
      yield* run(`DELETE FROM doc WHERE id = '${LONG}'`)
      yield* TableCapture.install("doc", BUCKET)
      expect([yield* keysOf("a"), yield* check()]).toEqual(["1", []])
    })
  )
}

testOn("SQLite")(
  "keys that are not UTF-8 are told apart, and a table is read past them",
  Effect.fnUntraced(function*(run) {
    yield* run(`CREATE TABLE doc (id TEXT PRIMARY KEY, owner TEXT) WITHOUT ROWID;
      INSERT INTO doc VALUES ('\uFFFD', 'b'), (CAST(x'fe' AS TEXT), 'a'), (CAST(x'ff' AS TEXT), 'a')`)
    yield* TableCapture.install("doc", BUCKET)
    expect(yield* keysOf("b")).toBe("\uFFFD")
    yield* run("DELETE FROM doc WHERE id = CAST(x'fe' AS TEXT)")
    yield* eventually(Effect.map(health(urlOf("a")), (text) => text.includes("xff")))
    yield* run("DELETE FROM doc WHERE owner = 'a'")
    yield* eventually(Effect.map(health(urlOf("a")), (text) => text === "ok"))
  })
)

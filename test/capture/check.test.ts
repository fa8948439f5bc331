import { SqlClient } from "@effect/sql/SqlClient"
import { expect, it } from "@effect/vitest"
import { ReplicaSink } from "effect-datareplication"
import { TableCapture } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import { SpillFile } from "../../src/capture/reconcile/SpillFile.js"
import { commitBatch, takeBatch } from "../../src/log/append/backlog.js"
import { withStream } from "../../src/log/append/recovery.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { endOf, type StreamRecord } from "../../src/storage/storedRecords.js"
import { collect } from "../support/data.js"
import { runCli } from "../support/processes.js"
import { catchUp } from "../support/replicas.js"
import { onDatabase } from "../support/stores.js"
import { capture, expectEqual, KINDS, type Run, scratchPlace, testOn, watchFeed } from "./captured.js"

const check = (repair = false) =>
  Effect.map(
    collect(TableCapture.check("t", { stream: "a/b", repair })),
    (found) => found.map(({ key, problem }) => `${key} ${problem}`).toSorted()
  )

/** Statements whose pending rows are lost in their own transaction, as if no trigger had fired. */
const unseen = Effect.fnUntraced(function*(run: Run, kind: string, statements: string) {
  const [pending] = yield* run(
    kind === "SQLite"
      ? "SELECT name FROM sqlite_master WHERE name GLOB 'datareplication_changes_*'"
      : "SELECT 'datareplication.' || tablename AS name FROM pg_tables WHERE tablename ~ '^datareplication_changes_'"
  )
  yield* run(`BEGIN; ${statements}; DELETE FROM ${pending!["name"]}; COMMIT`)
})

const numbers = (count: number) => `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${count})`

const REBUILD =
  "CREATE TABLE u (id INTEGER PRIMARY KEY); INSERT INTO u SELECT * FROM t; DROP TABLE t; ALTER TABLE u RENAME TO t"

for (const kind of KINDS) {
  const test = testOn(kind)

  test(
    "a check names each key that differs, and a repair publishes those and no others",
    Effect.fnUntraced(function*(run) {
      yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY, v TEXT); INSERT INTO t VALUES (1, 'a'), (2, 'b'), (3, 'c')")
      yield* capture("t")
      const after = watchFeed(run)
      yield* after("UPDATE t SET v = 'seen' WHERE id = 1")
      expect(yield* check()).toEqual([])
      yield* unseen(
        run,
        kind,
        "UPDATE t SET v = 'x' WHERE id = 2; DELETE FROM t WHERE id = 3; INSERT INTO t VALUES (4, 'd')"
      )
      const differences = ["2 different", "3 extra", "4 missing"]
      expect([yield* check(), yield* after("")]).toEqual([differences, ""])
      expect([yield* check(true), yield* after("")]).toEqual([differences, "2:x -3 4:d"])
      expect(yield* check()).toEqual([])
    })
  )

  test(
    "a repair of more keys than a batch, of several columns and types, needs no reload",
    Effect.fnUntraced(function*(run) {
      const time = kind === "SQLite" ? "TEXT" : "TIMESTAMPTZ"
      yield* run(`CREATE TABLE t (name TEXT, at ${time}, id INTEGER, n INTEGER, PRIMARY KEY (name, at, id));
        ${numbers(7000)} INSERT INTO t SELECT 'a "b", ' || (i % 3), '2025-03-01 09:00:00.5+01', i, 0 FROM n`)
      const sink = yield* Effect.zipRight(capture("t"), ReplicaSink.memory())
      yield* catchUp(sink)
      yield* unseen(run, kind, "UPDATE t SET n = 1 WHERE id > 500; DELETE FROM t WHERE id <= 100")
      expect([(yield* check(true)).length, yield* check()]).toEqual([6600, []])
      const { loads, records } = yield* catchUp(sink)
      expect([loads, Object.keys(records).length]).toEqual([0, 6900])
    })
  )

  for (
    const [cause, alter] of [["a new column", "ALTER TABLE t ADD COLUMN n INTEGER DEFAULT 1"], ["a rebuild", REBUILD]]
  ) {
    test(
      `${cause} keeps a staged part of a transaction hidden until the stream is mended`,
      Effect.fnUntraced(function*(run) {
        yield* Effect.zipRight(run("CREATE TABLE t (id INTEGER PRIMARY KEY)"), capture("t"))
        const [store, sql] = [yield* repositories, yield* SqlClient]
        const batchRows = kind === "SQLite" ? 1000 : 20_000
        const takeOne = (stream: StreamRecord) =>
          Effect.flatMap(takeBatch(store, {}, stream), (batch) => commitBatch(store, {}, stream, batch))
        const held = yield* withStream(
          store,
          "a/b",
          Effect.fnUntraced(function*(stream) {
            yield* sql.unsafe(`${numbers(batchRows + 1000)} INSERT INTO t SELECT i FROM n`)
            const staged = yield* takeOne(stream)
            for (const statement of alter!.split(";")) yield* sql.unsafe(statement)
            return yield* takeOne(staged)
          })
        )
        expect([held.stagedPage && endOf(held.stagedPage), held.newestPage, held.behind]).toEqual([
          batchRows,
          undefined,
          expect.any(String)
        ])
        expect(yield* expectEqual(run)).toHaveLength(batchRows + 1000)
      })
    )
  }
}

it("the command prints the keys and exits with 1, also for a table whose triggers were off for a while", async () => {
  const place = await scratchPlace("PostgreSQL")
  const checking = (...flags: Array<string>) => runCli(["capture", place, "t", "--check", ...flags])
  await onDatabase(place, "CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER); INSERT INTO t VALUES (1, 1)")
  await runCli(["capture", place, "t"])
  await onDatabase(place, "ALTER TABLE t DISABLE TRIGGER ALL; UPDATE t SET n = 2; ALTER TABLE t ENABLE TRIGGER ALL")
  const stdout = `{"key":"1","problem":"different"}\n`
  expect(await checking()).toMatchObject({ code: 1, stdout })
  expect(await checking("--repair")).toMatchObject({ code: 0, stdout })
  expect(await checking()).toEqual({ code: 0, stdout: "", stderr: "" })
})

it.live("notes that do not fit in memory come back whole, each key's in order", () =>
  Effect.gen(function*() {
    const digests = yield* SpillFile.make
    for (const note of ["first", "second"]) {
      for (let index = 0; index < 100_000; index++) digests.add(`ключ ${index}`, note)
      yield* digests.writeIfFull
    }
    digests.add("", "only")
    const notes = new Map<string, string>()
    yield* digests.eachPartition((texts) =>
      Effect.sync(() => {
        for (let at = 0; at < texts.length; at += 2) {
          notes.set(texts[at]!, (notes.get(texts[at]!) ?? "") + texts[at + 1])
        }
      })
    )
    expect([notes.size, new Set(notes.values())]).toEqual([100_001, new Set(["firstsecond", "only"])])
  }).pipe(Effect.scoped))

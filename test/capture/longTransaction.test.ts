import { SqlClient } from "@effect/sql/SqlClient"
import { expect } from "@effect/vitest"
import * as Effect from "effect/Effect"
import { Client } from "pg"
import { capturesOf } from "../../src/capture/internal/TableSource.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { eventually } from "../support/data.js"
import { asSuperuser } from "../support/stores.js"
import { capture, expectEqual, type Run, session, settled, testOn, watchFeed } from "./captured.js"

const test = testOn("PostgreSQL")

const TABLE = "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t SELECT generate_series(1, 1000), 0"

/** The rows and index entries of pending tables that this session has read and not yet reported. */
const READ = `SELECT sum(pg_stat_get_xact_tuples_returned(oid))::int AS read FROM pg_class
  WHERE starts_with(relname, 'datareplication_changes_')`

/** How many a poll, a count, a batch and a listing of the keys read together. */
const costOfLooking = Effect.gen(function*() {
  const store = yield* repositories
  const sql = yield* SqlClient
  const { dialect, list, pending } = capturesOf(store)!
  const captures = yield* list
  const read = Effect.map(sql.unsafe<{ read: number }>(READ), ([row]) => row!.read)
  return yield* store.coordinator.exclusive(["a/b"])(Effect.gen(function*() {
    const before = yield* read
    yield* pending.withRows(captures)
    yield* pending.count(captures[0]!)
    yield* dialect.readPending(captures[0]!, 100)
    yield* dialect.pendingKeys(captures[0]!, () => Effect.void)
    return (yield* read) - before
  }))
})

test(
  "a look at the pending table costs the same however much a long transaction keeps",
  (run, place) =>
    Effect.gen(function*() {
      yield* Effect.zipRight(run(TABLE), capture("t"))
      const long = yield* session(place)
      yield* long("BEGIN ISOLATION LEVEL REPEATABLE READ; CREATE TABLE unrelated AS SELECT * FROM t")
      for (let round = 0; round < 5; round++) yield* Effect.zipRight(run("UPDATE t SET n = n + 1"), settled())
      // If the last look for writers met one, the floor rises only with the next.
      yield* eventually(Effect.map(costOfLooking, (cost) => cost < 500))
      yield* expectEqual(run)
    })
)

test("a change that is committed long after later ones is carried", (run, place) =>
  Effect.gen(function*() {
    yield* Effect.zipRight(run(TABLE), capture("t"))
    const added = watchFeed(run)
    const late = yield* session(place)
    yield* added("UPDATE t SET n = 1")
    yield* late("BEGIN; INSERT INTO t VALUES (0, 1)")
    for (let round = 0; round < 3; round++) yield* added("UPDATE t SET n = n + 1")
    yield* late("UPDATE t SET n = 2 WHERE id = 0; COMMIT")
    expect(yield* added("SELECT 1")).toBe("0:1 0:2")
  }))

const PENDING = "FROM pg_class WHERE relkind = 'r' AND starts_with(relname, 'datareplication_changes_')"

const ofPending = (run: Run, figure: string) =>
  Effect.map(run(`SELECT ${figure} AS figure ${PENDING}`), ([row]) => Number(row!["figure"]))

/** Sends 11,000 rows through the pending table. */
const churn = (run: Run) => Effect.zipRight(run("UPDATE t SET n = n + 1; ".repeat(11)), settled())

const WIDE_TABLE = `${TABLE}; ALTER TABLE t ADD filler text DEFAULT repeat('x', 100)`

test("a batch is removed without reading the rest of the pending table", (run, place) =>
  Effect.gen(function*() {
    yield* Effect.zipRight(run(TABLE), capture("t"))
    const long = yield* session(place)
    yield* long("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM t")
    yield* churn(run)
    const store = yield* repositories
    const sql = yield* SqlClient
    const { dialect, list } = capturesOf(store)!
    const scans = sql.unsafe(`SELECT pg_stat_get_xact_numscans(oid) ${PENDING}`)
    yield* store.coordinator.exclusive(["a/b"])(Effect.gen(function*() {
      yield* run("UPDATE t SET n = n + 1")
      const before = yield* scans
      const batch = yield* dialect.readPending((yield* list)[0]!, 1000)
      yield* batch.remove
      expect(batch.recorded).toHaveLength(1000)
      expect(yield* scans).toEqual(before)
    }))
  }))

test(
  "the pending table gives its space back, once no transaction keeps its rows",
  (run, place) =>
    Effect.gen(function*() {
      yield* Effect.zipRight(run(WIDE_TABLE), capture("t"))
      const long = yield* session(place)
      yield* long("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM t")
      const vacuums = ofPending(run, "pg_stat_get_vacuum_count(oid)")
      yield* Effect.zipRight(churn(run), eventually(vacuums))
      yield* churn(run)
      expect(yield* vacuums).toBe(1)
      yield* long("COMMIT")
      yield* eventually(Effect.map(ofPending(run, "pg_relation_size(oid)"), (bytes) => bytes === 0))
      yield* expectEqual(run)
    })
)

test("beside a standby, the pending table reuses its space and keeps it", (run, place) =>
  Effect.gen(function*() {
    const standby = new Client(`${asSuperuser(place)}?replication=true`)
    yield* Effect.acquireRelease(Effect.promise(() => standby.connect()), () => Effect.promise(() => standby.end()))
    yield* Effect.zipRight(run(WIDE_TABLE), capture("t"))
    const size = ofPending(run, "pg_relation_size(oid)")
    const isClean = Effect.map(ofPending(run, "relallvisible"), (pages) => pages > 100)
    yield* Effect.zipRight(churn(run), eventually(isClean))
    const before = yield* size
    yield* churn(run)
    expect(yield* size).toBeGreaterThanOrEqual(before)
    expect(yield* size).toBeLessThan(before * 1.7)
  }))

import { expect } from "@effect/vitest"
import {
  Compaction,
  FeedConsumer,
  FeedProducer,
  Metrics,
  ReplicaSink,
  Replicator,
  SnapshotConsumer,
  SnapshotProducer,
  StartFrom,
  type Store,
  StreamClient
} from "effect-datareplication"
import { PostgresStore } from "effect-datareplication/postgres"
import { SqlSink, TableCapture, type TableCaptureOptions } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Metric from "effect/Metric"
import * as Redacted from "effect/Redacted"
import * as Schedule from "effect/Schedule"
import * as Stream from "effect/Stream"
import { Client } from "pg"
import { sqliteClientLayer } from "../../src/database/sqlite/sqliteClient.js"
import { randomToken } from "../../src/internal/bytes.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { clients } from "../support/app.js"
import { scratchFile } from "../support/cleanup.js"
import { eventually, put } from "../support/data.js"
import { catchUp } from "../support/replicas.js"
import { directly, onDatabase } from "../support/stores.js"
import { capture, health, KINDS, recordsOf, type Run, settled, STREAM, testOn } from "./captured.js"
import { superuserOn } from "./superuser.js"

const refusal = <A, R>(effect: Effect.Effect<A, { message: string }, R>) =>
  Effect.map(Effect.flip(effect), ({ message }) => message)
const says = (pattern: RegExp) => eventually(Effect.map(health(), (text) => pattern.test(text)))
const gauge = (metric: typeof Metrics.captureBacklog) =>
  Effect.map(Metric.value(Metric.tagged(metric, "stream", "a/b")), ({ value }) => value)

for (const kind of KINDS) {
  const test = testOn(kind)
  const isSqlite = kind === "SQLite"
  const create = (run: Run) => run("CREATE TABLE t (id INTEGER PRIMARY KEY, v TEXT); INSERT INTO t VALUES (1, 'a')")
  const triggers = isSqlite
    ? "SELECT name FROM sqlite_master WHERE type = 'trigger' AND tbl_name = 't'"
    : "SELECT tgname AS name FROM pg_trigger WHERE tgrelid = 't'::regclass"

  test(
    "what cannot be captured is refused with the cause, and leaves nothing",
    Effect.fnUntraced(function*(run) {
      yield* Effect.zipRight(create(run), run("CREATE TABLE keyless (v TEXT); CREATE VIEW seen AS SELECT * FROM t"))
      const cases: ReadonlyArray<readonly [string, TableCaptureOptions, RegExp]> = [
        ["keyless", {}, /no primary key/],
        ["seen", {}, /is a view/],
        [`t"; DROP TABLE t; --`, {}, /does not exist/],
        ["t", { columns: ["w"] }, /no column "w"; it has "id", "v"/],
        ["t", { where: "w = 1" }, /filter must be valid/],
        ["t", { where: "1 = 1); DROP TABLE t; --" }, /one SQL condition/],
        ["t", { where: "v IN (SELECT v FROM keyless)" }, /nothing but the row/],
        ["t", { where: isSqlite ? "v > date('now')" : "v > now()::text" }, /nothing but the row/]
      ]
      for (const [table, options, cause] of cases) expect(yield* refusal(capture(table, options))).toMatch(cause)
      expect([yield* health(), yield* run(triggers)]).toEqual([expect.stringMatching(/no such stream/), []])
      yield* Effect.flatMap(FeedProducer.make({ stream: "a/b" }), ({ publish }) => publish(put("mine")))
      expect(yield* refusal(capture("t"))).toMatch(/other content/)
    })
  )

  test(
    "a captured stream takes no other write until it is dropped, which leaves no trigger",
    Effect.fnUntraced(function*(run) {
      yield* Effect.zipRight(create(run), capture("t"))
      const writes: ReadonlyArray<Effect.Effect<unknown, { message: string }, Store | StreamClient>> = [
        StreamClient.publish(STREAM, [put("x")]),
        StreamClient.delete(STREAM),
        Effect.flatMap(FeedProducer.make({ stream: "a/b" }), ({ publish }) => publish(put("x"))),
        Effect.flatMap(SnapshotProducer.make({ stream: "a/b" }), ({ produce }) => produce(Stream.empty))
      ]
      for (const write of writes) expect(yield* refusal(write)).toMatch(/captured from a table/)
      yield* Effect.zipRight(run("INSERT INTO t VALUES (2, 'b')"), Compaction.run("a/b", { trim: true }))
      expect((yield* SnapshotConsumer.loadSnapshotIndex(`${STREAM}/snapshot`))["table"]).toMatchObject({ key: ["id"] })
      yield* run("INSERT INTO t VALUES (3, 'c')")
      expect(yield* refusal(TableCapture.drop("t"))).toMatch(/feeds "a\/b"/)
      const drop = TableCapture.drop("t", { stream: "a/b" })
      expect([yield* drop, yield* drop, yield* run(triggers)]).toEqual([true, false, []])
      yield* run("INSERT INTO t VALUES (4, 'd')")
      expect(Object.keys(yield* recordsOf())).toEqual(["1", "2", "3"])
      expect(yield* capture("t")).toMatchObject({ seededRows: 4 })
    })
  )

  test(
    "writes go on through an ALTER, and a copy gains the column",
    Effect.fnUntraced(function*(run) {
      yield* Effect.zipRight(create(run), capture("t"))
      const copy = scratchFile("copy.db")
      const replicate = Effect.provide(
        Effect.flatMap(
          Effect.zipRight(settled(), SqlSink.columns({ table: "t" })),
          (sink) => Replicator.run(STREAM, sink)
        ),
        sqliteClientLayer(copy)
      )
      yield* replicate
      yield* run("ALTER TABLE t ADD COLUMN n INTEGER DEFAULT 5; INSERT INTO t VALUES (2, 'b', 6)")
      yield* replicate
      expect(yield* Effect.promise(() => onDatabase(copy, "SELECT * FROM t"))).toEqual([
        { id: 1, v: "a", n: 5 },
        { id: 2, v: "b", n: 6 }
      ])
      yield* run(
        `ALTER TABLE t RENAME COLUMN v TO w; ${
          isSqlite ? "" : "ALTER TABLE t DROP COLUMN n;"
        } DELETE FROM t WHERE id = 1; UPDATE t SET w = 'c'`
      )
      expect(yield* recordsOf()).toEqual({ 2: isSqlite ? `{"id":2,"w":"c","n":6}` : `{"id":2,"w":"c"}` })
    })
  )

  test(
    "a named column that is renamed stops the stream, and not the writer",
    Effect.fnUntraced(function*(run) {
      yield* Effect.zipRight(create(run), capture("t", { columns: ["v"] }))
      yield* run("ALTER TABLE t RENAME COLUMN v TO w; INSERT INTO t VALUES (2, 'b')")
      yield* says(/no column "v"/)
      expect(
        yield* refusal(
          Stream.runDrain(FeedConsumer.streamEntities(`${STREAM}/feed`, StartFrom.beginning)).pipe(
            Effect.provide(Layer.fresh(clients({ retry: Schedule.stop })))
          )
        )
      ).toMatch(/503.*no column "v"/)
      yield* capture("t", { columns: ["w"] })
      expect((yield* recordsOf())["2"]).toBe(`{"id":2,"w":"b"}`)
    })
  )

  test(
    "a row past a limit stops the stream until it is gone",
    Effect.fnUntraced(function*(run) {
      yield* Effect.zipRight(run("CREATE TABLE t (id TEXT PRIMARY KEY, v TEXT)"), capture("t"))
      yield* run(`INSERT INTO t VALUES ('${"k".repeat(1025)}', 'a'), ('ok', 'b')`)
      yield* Effect.zipRight(says(/at most 1024 bytes/), eventually(gauge(Metrics.captureStopped)))
      yield* run(
        `UPDATE t SET id = 'large', v = ${isSqlite ? "zeroblob(70000000)" : "repeat('x', 70000000)"} WHERE v = 'a'`
      )
      expect(yield* refusal(capture("t"))).toMatch(/more than 67108864 bytes/)
      yield* run("DELETE FROM t WHERE id = 'large'")
      expect(Object.keys(yield* recordsOf())).toEqual(["ok"])
    })
  )

  test(
    "missing triggers are noticed with no write and no reader",
    Effect.fnUntraced(function*(run) {
      yield* Effect.zipRight(create(run), capture("t"))
      yield* eventually(Effect.map(gauge(Metrics.captureStopped), (value) => value === 0))
      yield* run(
        isSqlite ? `DROP TRIGGER ${(yield* run(triggers)).at(-1)!["name"]}` : "ALTER TABLE t DISABLE TRIGGER ALL"
      )
      yield* Effect.zipRight(eventually(gauge(Metrics.captureStopped)), says(/triggers are missing or disabled/))
      yield* Effect.zipRight(run("UPDATE t SET v = 'b'"), capture("t"))
      expect(yield* recordsOf()).toEqual({ 1: `{"id":1,"v":"b"}` })
    })
  )
}

const onPostgres = testOn("PostgreSQL")

onPostgres(
  "values that change with no trigger firing are published as changes, with no reload",
  Effect.fnUntraced(function*(run) {
    yield* run(
      "CREATE TYPE mood AS ENUM ('sad'); CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER, m mood); INSERT INTO t VALUES (1, 1, 'sad')"
    )
    yield* capture("t")
    const sink = yield* ReplicaSink.memory()
    const after = (statements: string) =>
      Effect.map(
        Effect.zipRight(Effect.zipRight(run(statements), settled()), catchUp(sink)),
        ({ loads, records }) => `${loads} ${records["1"]}`
      )
    yield* catchUp(sink)
    for (
      const harmless of ["VACUUM FULL t", "ALTER TABLE t ALTER n SET DEFAULT 2", "ALTER TYPE mood ADD VALUE 'other'"]
    ) expect(yield* after(harmless)).toMatch(/^0/)
    expect(yield* after("ALTER TABLE t DISABLE TRIGGER ALL; UPDATE t SET n = 2; ALTER TABLE t ENABLE TRIGGER ALL"))
      .toBe(`0 {"id":1,"n":2,"m":"sad"}`)
    expect(yield* after("ALTER TABLE t ALTER n TYPE INTEGER USING n * 10")).toBe(`0 {"id":1,"n":20,"m":"sad"}`)
    expect(yield* after("ALTER TYPE mood RENAME VALUE 'sad' TO 'glad'")).toBe(`0 {"id":1,"n":20,"m":"glad"}`)
  })
)

onPostgres(
  "a filter that fails on a row does not fail its writer",
  Effect.fnUntraced(function*(run) {
    yield* Effect.zipRight(run("CREATE TABLE t (id INTEGER PRIMARY KEY)"), capture("t", { where: "1 / id >= 0" }))
    yield* Effect.zipRight(run("INSERT INTO t VALUES (0)"), says(/division by zero/))
    expect(yield* run("SELECT * FROM t")).toEqual([{ id: 0 }])
  })
)

onPostgres(
  "installing gives up behind a long lock, and names a missing right",
  Effect.fnUntraced(function*(run, place) {
    const role = `guest_${randomToken()}`
    const holder = new Client(place)
    const superuser = superuserOn(place)
    yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY)")
    yield* superuser(`CREATE ROLE ${role} LOGIN IN ROLE pg_read_all_data, pg_write_all_data`)
    yield* Effect.addFinalizer(() =>
      Effect.zipRight(Effect.promise(() => holder.end()), superuser(`DROP ROLE ${role}`))
    )
    yield* Effect.promise(() => holder.connect().then(() => holder.query("BEGIN; INSERT INTO t VALUES (1)")))
    expect(yield* refusal(capture("t"))).toMatch(/gave up waiting for a lock/)
    const asGuest = PostgresStore.layer({ url: Redacted.make(directly(place, role)) })
    expect(yield* refusal(Effect.provide(capture("t"), asGuest))).toMatch(/only its owner/)
  })
)

onPostgres(
  "the backlog is a metric",
  Effect.fnUntraced(function*(run) {
    yield* Effect.zipRight(run("CREATE TABLE t (id INTEGER PRIMARY KEY)"), capture("t"))
    const { coordinator } = yield* repositories
    yield* coordinator.exclusive(["a/b"])(
      Effect.zipRight(
        run("INSERT INTO t VALUES (1), (2), (3)"),
        eventually(Effect.map(gauge(Metrics.captureBacklog), (value) => value === 3))
      )
    )
    yield* eventually(Effect.map(gauge(Metrics.captureBacklog), (value) => value === 0))
    expect(Object.keys(yield* recordsOf())).toHaveLength(3)
  })
)

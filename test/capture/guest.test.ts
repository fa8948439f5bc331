// A capture among the user's own settings, tools and migrations.
import { expect, it } from "@effect/vitest"
import { ReplicaSink, SnapshotConsumer } from "effect-datareplication"
import * as Effect from "effect/Effect"
import { inject } from "vitest"
import { serveInTest } from "../support/cleanup.js"
import { eventually } from "../support/data.js"
import { runCli, until } from "../support/processes.js"
import { catchUp } from "../support/replicas.js"
import { asSuperuser, onDatabase, scratchDatabaseWith } from "../support/stores.js"
import {
  capture,
  expectEqual,
  health,
  KINDS,
  scratchPlace,
  session,
  settled,
  STREAM,
  testOn,
  watchFeed
} from "./captured.js"
import { superuserOn } from "./superuser.js"

const onPostgres = testOn("PostgreSQL")

for (const kind of KINDS) {
  const test = testOn(kind)

  test(
    "a unique index on NOT NULL columns is a key, and one that allows NULL is not",
    Effect.fnUntraced(function*(run) {
      yield* run("CREATE TABLE t (id TEXT NOT NULL UNIQUE, v TEXT UNIQUE); CREATE TABLE u (v TEXT UNIQUE)")
      expect((yield* Effect.flip(capture("u"))).message).toMatch(/nor a unique index on NOT NULL columns/)
      yield* capture("t")
      expect(yield* watchFeed(run)("INSERT INTO t VALUES ('a', 'x'); UPDATE t SET id = 'b'")).toBe("a:x -a b:x")
    })
  )

  test(
    "a table that a migration has rebuilt gets its triggers back, and only its differences are published",
    Effect.fnUntraced(function*(run) {
      yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER); INSERT INTO t VALUES (1, 0), (2, 2), (3, 3)")
      const sink = yield* Effect.zipRight(capture("t"), ReplicaSink.memory())
      yield* catchUp(sink)
      const after = watchFeed(run)
      const published = yield* after(`BEGIN; CREATE TABLE new_t (id INTEGER PRIMARY KEY, n INTEGER NOT NULL);
        INSERT INTO new_t SELECT id, n * 10 FROM t WHERE id < 3; DROP TABLE t; ALTER TABLE new_t RENAME TO t; COMMIT`)
      expect(published).toBe("2:20 -3")
      expect(yield* after("INSERT INTO t VALUES (4, 4)")).toBe("4:4")
      expect((yield* catchUp(sink)).loads).toBe(0)
    })
  )

  test(
    "a pending table that was dropped is made again, and a repeat that only sets the history widens nothing",
    Effect.fnUntraced(function*(run) {
      yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY, secret TEXT); INSERT INTO t VALUES (1, 's'), (2, 's')")
      yield* capture("t", { columns: [], where: "id <> 2" })
      const [pending] = yield* run(
        kind === "SQLite"
          ? "SELECT name FROM sqlite_master WHERE name GLOB 'datareplication_changes_*'"
          : "SELECT 'datareplication.' || tablename AS name FROM pg_tables WHERE tablename ~ '^datareplication_changes_'"
      )
      const after = watchFeed(run)
      yield* after(`DROP TABLE ${pending!["name"]}`)
      expect((yield* capture("t", { retain: "7 days" })).seededRows).toBeUndefined()
      expect(yield* after("INSERT INTO t VALUES (3, 's')")).toBe("3")
    })
  )

  it(`capture and capture --drop mend a database whose store a tool has dropped, on ${kind}`, async () => {
    const place = await scratchPlace(kind)
    const isSqlite = kind === "SQLite"
    const names = (query: string) => onDatabase(place, query).then((rows) => rows.map(({ name }) => String(name)))
    const dropStore = async () => {
      const tables = await names(
        isSqlite
          ? "SELECT name FROM sqlite_master WHERE type = 'table' AND name LIKE 'datareplication%'"
          : "SELECT 'datareplication.' || tablename AS name FROM pg_tables WHERE schemaname = 'datareplication'"
      )
      await onDatabase(place, tables.map((name) => `DROP TABLE ${name}`).join("; "))
      if (!isSqlite) await onDatabase(place, "UPDATE t SET n = n + 1")
    }
    await onDatabase(place, "CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER); INSERT INTO t VALUES (1, 1)")
    await runCli(["capture", place, "t"])
    await dropStore()
    expect((await runCli(["capture", place, "t"])).stdout).toMatch(/"seededRows":1/)
    await onDatabase(place, "INSERT INTO t VALUES (2, 2)")
    await dropStore()
    expect((await runCli(["capture", place, "t", "--drop"])).stdout).toBe(`{"dropped":true}\n`)
    const triggers = isSqlite
      ? "SELECT name FROM sqlite_master WHERE type = 'trigger' AND tbl_name = 't'"
      : "SELECT tgname AS name FROM pg_trigger WHERE tgrelid = 't'::regclass"
    expect(await names(triggers)).toEqual([])
  })
}

onPostgres(
  "writes go on while the store's schema has another name, and are caught up with afterwards",
  Effect.fnUntraced(function*(run) {
    yield* Effect.zipRight(run("CREATE TABLE t (id INTEGER PRIMARY KEY)"), capture("t"))
    yield* run(
      "ALTER SCHEMA datareplication RENAME TO aside; INSERT INTO t VALUES (1); ALTER SCHEMA aside RENAME TO datareplication"
    )
    expect(yield* expectEqual(run)).toHaveLength(1)
  })
)

onPostgres(
  "an extension that moves to another schema is followed",
  Effect.fnUntraced(function*(run, place) {
    yield* Effect.zipRight(run("CREATE EXTENSION citext; CREATE TABLE t (id citext PRIMARY KEY)"), capture("t"))
    yield* run("CREATE SCHEMA aside")
    const after = watchFeed(superuserOn(place))
    expect(yield* after("ALTER EXTENSION citext SET SCHEMA aside; INSERT INTO t VALUES ('a')")).toBe("a")
  })
)

onPostgres(
  "a change inside a composite type is noticed",
  Effect.fnUntraced(function*(run) {
    yield* run(`CREATE TYPE mood AS ENUM ('sad'); CREATE TYPE pair AS (m mood);
      CREATE TABLE t (id INTEGER PRIMARY KEY, p pair); INSERT INTO t VALUES (1, ROW('sad'))`)
    yield* capture("t")
    const after = watchFeed(run)
    expect(yield* after("ALTER TYPE mood RENAME VALUE 'sad' TO 'glad'")).toBe("1:(glad)")
    expect(yield* after("ALTER TYPE pair ADD ATTRIBUTE n INTEGER")).toBe("1:(glad,)")
  })
)

onPostgres(
  "readers are served, and writers are not held up, while a new column waits for an open transaction",
  Effect.fnUntraced(function*(run, place) {
    yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY); INSERT INTO t VALUES (1)")
    yield* capture("t")
    const [migration, writer] = [yield* session(place), yield* session(place)]
    yield* migration("BEGIN; ALTER TABLE t ADD n INTEGER DEFAULT 0")
    // It is first in line for the table, so it runs the trigger that does not know the new column.
    const writing = yield* Effect.fork(writer("BEGIN; UPDATE t SET n = 1"))
    yield* eventually(
      Effect.map(run("SELECT 1 FROM pg_locks WHERE NOT granted AND mode = 'RowExclusiveLock'"), (rows) => rows.length)
    )
    yield* Effect.zipRight(migration("COMMIT"), writing.await)
    yield* eventually(Effect.map(health(), (text) => /altered/.test(text)))
    yield* run("INSERT INTO t VALUES (2, 2)")
    expect((yield* SnapshotConsumer.loadSnapshotIndex(`${STREAM}/snapshot`)).pages).toHaveLength(1)
    yield* Effect.zipRight(writer("COMMIT"), settled())
    expect(yield* expectEqual(run)).toEqual([{ id: 1, n: 1 }, { id: 2, n: 2 }])
  })
)

it("a database that publishes all its tables, and has a byte that is no character, stops only that stream", async () => {
  const provider = inject("postgres").version >= 15 ? "LOCALE_PROVIDER libc" : ""
  const place = await scratchDatabaseWith(`TEMPLATE template0 ENCODING 'WIN1252' ${provider} LOCALE 'C'`)
  await onDatabase(place, "CREATE TABLE t (id INTEGER PRIMARY KEY, v TEXT); CREATE TABLE u (id INTEGER PRIMARY KEY)")
  await onDatabase(asSuperuser(place), "CREATE PUBLICATION everything FOR ALL TABLES")
  for (const table of ["t", "u"]) expect(await runCli(["capture", place, table])).toMatchObject({ code: 0 })
  const { url } = await serveInTest("--store", place)
  const position = async (table: string) => (await fetch(`${url}/public/${table}/position`)).text()
  await onDatabase(place, "INSERT INTO t VALUES (7, convert_from('\\x81', 'WIN1252')); INSERT INTO u VALUES (1)")
  await until(async () => /cannot be given as UTF-8, in the row with the key \(7\)/.test(await position("t")))
  expect(await position("u")).toMatch(/"offset":"0*1"/)
  expect((await runCli(["capture", place, "t", "--drop"])).stdout).toBe(`{"dropped":true}\n`)
})

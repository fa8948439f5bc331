// Many tables in one stream, as a reader of its records sees them.
import * as HttpClient from "@effect/platform/HttpClient"
import { expect, it } from "@effect/vitest"
import {
  Compaction,
  FeedConsumer,
  Offset,
  ReplicaSink,
  SnapshotConsumer,
  StartFrom,
  type StreamTable
} from "effect-datareplication"
import { type ManyTablesCaptureOptions, TableCapture } from "effect-datareplication/sql"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { capturesOf } from "../../src/capture/internal/TableSource.js"
import { matchesName } from "../../src/database/namePatterns.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { keyPrefixOf, splitTableKey } from "../../src/wire/tableKeys.js"
import { collect, eventually } from "../support/data.js"
import { runCli } from "../support/processes.js"
import { catchUp } from "../support/replicas.js"
import { onDatabase } from "../support/stores.js"
import { health, KINDS, recordsOf, type Run, scratchPlace, session, settled, STREAM, testOn } from "./captured.js"

const SHOP =
  `CREATE TABLE orders (id INTEGER PRIMARY KEY, total INTEGER NOT NULL); CREATE INDEX by_total ON orders (total DESC);
  CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT, password TEXT);
  INSERT INTO orders VALUES (1, 10); INSERT INTO users VALUES (1, 'ann', 'secret')`
const WHOLE = { stream: "a/b" }

const captureAll = (options: Partial<ManyTablesCaptureOptions> = {}) =>
  TableCapture.install({ ...WHOLE, tables: ["*"], ...options })

const rowsOf = Effect.map(
  recordsOf(),
  (records) => Object.fromEntries(Object.entries(records).filter(([key]) => key[0] !== "$"))
)

const described = (table: string) =>
  Effect.map(recordsOf(), (records): StreamTable => JSON.parse(records[`$table/${table}`]!))

/** Gives a function that runs statements and says which keys they have put or deleted. */
const watchKeys = (run: Run) => {
  let seen = 0
  return Effect.fnUntraced(function*(statements: string) {
    yield* Effect.zipRight(run(statements), settled())
    const entities = yield* collect(
      FeedConsumer.streamEntities(`${STREAM}/feed`, StartFrom.offset(Offset.fromCount(seen)))
    )
    seen += entities.length
    return entities.map(({ header }) => `${header.operation === "PUT" ? "" : "-"}${header.key}`).join(" ")
  })
}

const says = (pattern: RegExp) => eventually(Effect.map(health(), (text) => pattern.test(text)))

it("patterns match whole names, and any table's name can be told from its keys", () => {
  const matches = (pattern: string) => ["ab", "aab", "aba", "a"].filter((name) => matchesName(pattern, name, false))
  expect(["a*b", "a*a", "*", "ab", "*b*"].map(matches)).toEqual([
    ["ab", "aab"],
    ["aba"],
    ["ab", "aab", "aba", "a"],
    ["ab"],
    ["ab", "aab", "aba"]
  ])
  for (const table of ["a/b", "$table", "100%2F", "é"]) {
    expect(splitTableKey(`${keyPrefixOf(table)}x/y`)).toEqual({ _tag: "Row", table, key: "x/y" })
  }
})

for (const kind of KINDS) {
  const test = testOn(kind)

  test(
    "tables share one stream, and what cannot be captured is listed",
    Effect.fnUntraced(function*(run) {
      yield* run(
        `${SHOP}; CREATE TABLE log (line TEXT); CREATE TABLE audit (id INTEGER PRIMARY KEY); CREATE VIEW seen AS SELECT 1 AS one`
      )
      expect((yield* Effect.flip(captureAll({ except: ["users.pasword"] }))).message).toMatch(/no column "pasword"/)
      expect(yield* captureAll({ tables: ["*", "later"], except: ["aud*", "users.password"] })).toEqual({
        stream: "a/b",
        seededRows: 2,
        retain: Duration.days(7),
        tables: ["orders", "users"],
        skipped: [
          { table: "log", cause: expect.stringMatching(/no primary key/) },
          { table: "later", cause: expect.stringMatching(/no table "later"/) }
        ]
      })
      const after = watchKeys(run)
      expect(
        yield* after("BEGIN; UPDATE users SET name = 'b'; DELETE FROM orders; UPDATE users SET password = 'x'; COMMIT")
      )
        .toBe("users/1 -orders/1")
      expect((yield* TableCapture.install({ ...WHOLE, retain: "1 day" })).seededRows).toBeUndefined()
      expect([yield* after(""), yield* rowsOf]).toEqual(["", { "users/1": `{"id":1,"name":"b"}` }])
      expect(yield* described("orders")).toMatchObject({
        columns: [{ name: "id", isRequired: true }, { name: "total", isRequired: true }],
        indexes: [{ name: "by_total", isUnique: false, columns: [{ name: "total", isDescending: true }] }]
      })
      expect(yield* after("CREATE UNIQUE INDEX by_line ON log (line); CREATE TABLE later (id INTEGER PRIMARY KEY)"))
        .toBe("$table/later")
    })
  )

  test(
    "a table joins, changes and leaves with no reload, and never after a later change to another",
    Effect.fnUntraced(function*(run) {
      yield* Effect.zipRight(run(SHOP), captureAll())
      const sink = yield* ReplicaSink.memory()
      yield* catchUp(sink)
      const after = watchKeys(run)
      const creation =
        "BEGIN; CREATE TABLE lines (id TEXT PRIMARY KEY); INSERT INTO lines VALUES ('x'); UPDATE orders SET total = 9; COMMIT"
      expect(yield* after(creation)).toBe("$table/lines lines/x orders/1")
      const { form } = yield* described("users")
      expect(yield* after("CREATE INDEX by_name ON users (name)")).toBe("$table/users")
      expect(yield* described("users")).toMatchObject({ form, indexes: [{ name: "by_name" }] })
      expect(yield* after("ALTER TABLE users ADD COLUMN n INTEGER")).toBe("$table/users users/1")
      expect((yield* described("users")).form).not.toBe(form)
      expect(
        yield* after(
          "BEGIN; DROP TABLE lines; CREATE TABLE lines (id INTEGER PRIMARY KEY); INSERT INTO lines VALUES (5); COMMIT"
        )
      )
        .toBe("$table/lines -lines/x lines/5")
      expect(yield* after("DROP TABLE lines")).toBe("-$table/lines -lines/5")
      yield* captureAll({ except: ["orders"] })
      expect(yield* after("UPDATE orders SET total = 1")).toBe("-$table/orders -orders/1")
      expect([(yield* catchUp(sink)).loads, yield* collect(TableCapture.check(WHOLE))]).toEqual([0, []])
    })
  )

  test(
    "a compaction keeps the descriptions in the index",
    Effect.fnUntraced(function*(run) {
      yield* Effect.all([
        run(SHOP),
        captureAll(),
        run("CREATE TABLE lines (id TEXT PRIMARY KEY); DROP TABLE users"),
        settled()
      ])
      const before = yield* recordsOf()
      yield* Compaction.run("a/b", { trim: true, maxPageEntities: 1, foldBufferBytes: 500 })
      const index = yield* SnapshotConsumer.loadSnapshotIndex(`${STREAM}/snapshot`)
      expect([index["tables"], yield* recordsOf()]).toMatchObject([[{ name: "orders" }, { name: "lines" }], before])
    })
  )

  test(
    "a State reader is told to forget a row whose JSON has become NULL",
    Effect.fnUntraced(function*(run) {
      yield* Effect.zipRight(run("CREATE TABLE t (id INTEGER PRIMARY KEY, doc JSON)"), captureAll())
      yield* Effect.zipRight(run("INSERT INTO t VALUES (1, '{}'); UPDATE t SET doc = NULL"), settled())
      const response = yield* HttpClient.get(`${STREAM}?offset=${Offset.fromCount(0)}`)
      expect(yield* response.json).toEqual([
        { type: "t", key: "1", headers: { operation: "upsert" }, value: { id: 1, doc: {} } },
        { type: "t", key: "1", headers: { operation: "delete" } },
        { type: "t", key: "1", headers: { operation: "upsert" }, value: { id: 1 } }
      ])
    })
  )

  test(
    "a column that was left out does not get in by a rename",
    Effect.fnUntraced(function*(run) {
      yield* Effect.zipRight(run(SHOP), captureAll({ except: ["users.password"] }))
      yield* Effect.zipRight(
        run("ALTER TABLE users RENAME COLUMN password TO hash"),
        says(/"hash" may be its new name/)
      )
      yield* captureAll({ except: ["users.hash"] })
      yield* run("ALTER TABLE users RENAME TO people")
      expect(Object.keys(yield* rowsOf)).toEqual(["orders/1"])
      yield* captureAll({ except: ["people.hash"] })
      expect((yield* rowsOf)["people/1"]).toBe(`{"id":1,"name":"ann"}`)
    })
  )

  test(
    "nor by a new column that takes its name, nor by a repeat that says nothing of it",
    Effect.fnUntraced(function*(run) {
      yield* Effect.zipRight(run(SHOP), captureAll({ except: ["users.password"] }))
      yield* Effect.zipRight(run("ALTER TABLE users RENAME COLUMN name TO nick"), settled())
      yield* run("BEGIN; ALTER TABLE users RENAME COLUMN password TO hash; ALTER TABLE users ADD password TEXT; COMMIT")
      const refusal = yield* Effect.flip(TableCapture.install({ ...WHOLE, retain: "1 day" }))
      expect(refusal.message).toMatch(/"hash" may be its new name/)
      yield* captureAll({ except: ["users.password", "users.hash"] })
      expect((yield* rowsOf)["users/1"]).toBe(`{"id":1,"nick":"ann"}`)
    })
  )

  test(
    "nor by a copy of its table, a table that takes its table's name, or a wrong name for its table",
    Effect.fnUntraced(function*(run) {
      yield* run(SHOP)
      expect((yield* Effect.flip(captureAll({ except: ["user.password"] }))).message).toMatch(/"users" has the column/)
      yield* captureAll({ except: ["users.password"] })
      yield* run(`BEGIN; CREATE TABLE copy (id INTEGER PRIMARY KEY, name TEXT, password TEXT, more TEXT);
        INSERT INTO copy SELECT *, '' FROM users;
        CREATE TABLE doors (id INTEGER PRIMARY KEY, password TEXT); INSERT INTO doors VALUES (1, 'sesame'); COMMIT`)
      expect(Object.keys(yield* rowsOf).toSorted()).toEqual(["doors/1", "orders/1", "users/1"])
      yield* run(`BEGIN; DROP TABLE copy; ALTER TABLE users RENAME TO former;
        CREATE TABLE users (login TEXT PRIMARY KEY, password TEXT); COMMIT`)
      expect(Object.keys(yield* rowsOf).toSorted()).toEqual(["doors/1", "orders/1"])
      expect((yield* captureAll()).skipped).toMatchObject([{ table: "former" }])
      expect(Object.keys(yield* rowsOf).toSorted()).toEqual(["doors/1", "orders/1"])
    })
  )

  it(`the command checks, repairs and drops the whole, on ${kind}`, async () => {
    const place = await scratchPlace(kind)
    const command = (...flags: Array<string>) => runCli(["capture", place, "--stream", "a/b", ...flags])
    const ours = async (prefix: string) =>
      (await onDatabase(
        place,
        kind === "SQLite"
          ? `SELECT name FROM sqlite_master WHERE name GLOB 'datareplication_${prefix}_*'`
          : `SELECT oid::regclass::text AS name FROM pg_class WHERE relkind = 'r' AND relname ~ '^datareplication_${prefix}_'`
      )).map(({ name }) => name)
    await onDatabase(place, SHOP)
    expect(JSON.parse((await command("--tables", "orders,users")).stdout)).toMatchObject({
      seededRows: 2,
      retainSeconds: 604_800
    })
    await onDatabase(place, `UPDATE orders SET total = 2; DELETE FROM ${(await ours("changes"))[0]}`)
    const stdout = `{"table":"orders","key":"1","problem":"different"}\n`
    expect(await command("--check", "--repair")).toMatchObject({ code: 0, stdout })
    expect(await command("--check")).toMatchObject({ code: 0, stdout: "" })
    expect((await command("--drop")).stdout).toBe(`{"dropped":true}\n`)
    await onDatabase(place, "UPDATE users SET name = 'x'")
    expect(await ours("changes")).toEqual([])
  })
}

testOn("PostgreSQL")(
  "schemas, enums, domains and partitions are described, and a gap is made up for",
  Effect.fnUntraced(function*(run) {
    yield* run(`${SHOP}; CREATE SCHEMA "a.b"; CREATE TYPE mood AS ENUM ('sad'); CREATE DOMAIN cents AS numeric(8, 2);
      CREATE TABLE "a.b"."x/y" (id INTEGER PRIMARY KEY, m mood[], c cents) PARTITION BY RANGE (id);
      CREATE TABLE part PARTITION OF "a.b"."x/y" DEFAULT; INSERT INTO part VALUES (1, '{sad}', 1)`)
    expect((yield* captureAll({ tables: ["*.*"] })).tables).toEqual(["a.b.x/y", "orders", "users"])
    const after = watchKeys(run)
    expect(yield* after("ALTER TYPE mood ADD VALUE 'glad'; ALTER TABLE users ALTER name SET NOT NULL")).toBe(
      "$table/a.b.x/y $table/users"
    )
    expect((yield* described("a.b.x/y")).columns).toMatchObject([
      { fullType: "integer" },
      { fullType: "public.mood[]", labels: ["sad", "glad"] },
      { fullType: "numeric(8,2)", isRequired: false }
    ])
    expect(yield* after("BEGIN ISOLATION LEVEL REPEATABLE READ; TRUNCATE part; DELETE FROM orders; COMMIT")).toBe(
      "-orders/1 -a.b.x%2Fy/1"
    )
    yield* Effect.zipRight(run("ALTER TABLE users DISABLE TRIGGER ALL; UPDATE users SET name = 'z'"), says(/disabled/))
    yield* captureAll({ tables: ["*.*"] })
    expect(yield* after("")).toBe("users/1")
  })
)

testOn("PostgreSQL")(
  "a table that joins does not fail the migration that fills and then alters it",
  Effect.fnUntraced(function*(run, place) {
    yield* Effect.zipRight(run(SHOP), captureAll())
    const migrate = yield* session(place)
    yield* migrate("CREATE TABLE lines (id INTEGER PRIMARY KEY); COMMIT; BEGIN; INSERT INTO lines VALUES (1)")
    const waiting = run("SELECT 1 FROM pg_locks WHERE relation = 'lines'::regclass AND NOT granted")
    yield* eventually(Effect.map(waiting, (locks) => locks.length > 0))
    yield* migrate("ALTER TABLE lines ADD COLUMN n INTEGER; COMMIT")
    expect((yield* rowsOf)["lines/1"]).toBe(`{"id":1,"n":null}`)
  })
)

testOn("SQLite")(
  "a column can be dropped once it is left out",
  Effect.fnUntraced(function*(run) {
    yield* Effect.all([run(SHOP), captureAll(), captureAll({ except: ["users.name"] })])
    yield* run("ALTER TABLE users DROP COLUMN name")
    expect((yield* rowsOf)["users/1"]).toBe(`{"id":1,"password":"secret"}`)
  })
)

testOn("PostgreSQL")(
  "a change to another table that arrives during a read does not keep that read from becoming visible",
  Effect.fnUntraced(function*(run, place) {
    yield* Effect.zipRight(run(`${SHOP}; CREATE TABLE lines (id INTEGER PRIMARY KEY)`), captureAll())
    const source = capturesOf(yield* repositories)!
    const capture = (yield* source.get("a/b"))!
    const write = yield* session(place)
    yield* write("UPDATE orders SET total = 1; COMMIT; BEGIN; LOCK orders; INSERT INTO lines VALUES (1)")
    const commitOnceAwaited = write(`DO $$ BEGIN
      WHILE NOT EXISTS (SELECT FROM pg_locks WHERE relation = 'orders'::regclass AND NOT granted) LOOP
        PERFORM pg_sleep(0.005);
      END LOOP; END $$; COMMIT`)
    const [, batch] = yield* Effect.zip(commitOnceAwaited, source.dialect.readPending(capture, 10), {
      concurrent: true
    })
    expect([batch.recorded.map(({ change }) => change.key), batch.hasMore]).toEqual([["orders/1", "lines/1"], false])
  }),
  { assignPages: false }
)

import * as HttpClient from "@effect/platform/HttpClient"
import { RequestError } from "@effect/platform/HttpClientError"
import { SqlClient } from "@effect/sql/SqlClient"
import { describe, expect, it } from "@effect/vitest"
import { Collection, FeedProducer, MemoryStore, Replicator, type Store } from "effect-datareplication"
import { SqlCollection, type SqlCollectionOptions, SqlSink } from "effect-datareplication/sql"
import { layerInProcess } from "effect-datareplication/testing"
import * as BigDecimal from "effect/BigDecimal"
import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { onTestFinished, vi } from "vitest"
import { postgresClientLayer } from "../../src/database/postgres/postgresClient.js"
import { sqliteClientLayer } from "../../src/database/sqlite/sqliteClient.js"
import { scratchFile } from "../support/cleanup.js"
import { eventually, patch as patchText, put as putText, remove } from "../support/data.js"
import { scratchDatabase } from "../support/stores.js"
import { built, SERVER } from "./shop.js"

const ODD_SETTINGS = "-c DateStyle=SQL,DMY -c TimeZone=Asia/Kathmandu -c extra_float_digits=-5 -c bytea_output=escape"
const stream = "a/b"
const Item = Schema.Struct({ id: Schema.String, size: Schema.Positive })
const Items = Collection.make({ stream, schema: Item, key: "id" })
const CREATE_ITEMS = "CREATE TABLE items (id TEXT PRIMARY KEY, size INTEGER, name TEXT)"
const ignoreInvalid = { onInvalid: () => Effect.void }

const put = (key: string, value: object) => putText(key, JSON.stringify(value))
const patch = (key: string, fields: object) => patchText(key, JSON.stringify(fields))
const publish = (...changes: Array<ReturnType<typeof put>>) =>
  Effect.scoped(
    Effect.flatMap(built(FeedProducer, FeedProducer.layerAssigning({ stream })), (feed) => feed.publishAll(changes))
  )
const inAnotherZone = Effect.sync(() => {
  vi.stubEnv("TZ", "America/St_Johns")
  onTestFinished(() => {
    vi.unstubAllEnvs()
  })
  expect(new Date(0).getTimezoneOffset()).toBe(210)
})

describe.for(["memory", "SQLite", "PostgreSQL"])("in %s", (kind) => {
  const isPostgres = kind === "PostgreSQL"
  const client = Effect.gen(function*() {
    if (!isPostgres) return sqliteClientLayer(scratchFile("copy.db"))
    const url = new URL(yield* Effect.promise(scratchDatabase))
    url.searchParams.set("options", ODD_SETTINGS)
    return postgresClientLayer({ url: Redacted.make(url.href) })
  })
  const test = <A, E>(
    name: string,
    body: (sql: SqlClient) => Effect.Effect<A, E, SqlClient | Store | HttpClient.HttpClient | Scope.Scope>
  ) =>
    it.live(
      name,
      () =>
        Effect.flatMap(
          client,
          (database: Layer.Layer<SqlClient, unknown>) =>
            Effect.provide(Effect.scoped(Effect.flatMap(SqlClient, body)), [
              database,
              Layer.provideMerge(layerInProcess(), MemoryStore.layer)
            ])
        ).pipe(Logger.withMinimumLogLevel(LogLevel.None))
    )
  const replica = <A, K extends keyof A>(
    collection: Collection<typeof stream, A, K>,
    options: Partial<SqlCollectionOptions> = {}
  ) =>
    built(
      collection.Replica,
      kind === "memory"
        ? collection.layerReplica(SERVER, options)
        : SqlCollection.layerReplica(collection, SERVER, { table: "items", ...options })
    ).pipe(Effect.tap(({ awaitFresh }) => awaitFresh))
  const valuesOf = <A, K extends keyof A>(...given: Parameters<typeof replica<A, K>>) =>
    Effect.scoped(Effect.flatMap(replica(...given), ({ values }) => values))

  test("a key that is not the stream's is refused, in spite of onInvalid", (sql) =>
    Effect.gen(function*() {
      yield* sql`CREATE TABLE items (tenant INTEGER, id INTEGER, other INTEGER)`
      yield* publish(put("[1,2]", { tenant: 1, id: 2, other: 3 }), put("[2,1]", { tenant: 2, id: 1, other: 4 }))
      const schema = Schema.Struct({ tenant: Schema.Int, id: Schema.Int, other: Schema.Int })
      for (const key of [["id", "tenant"], ["tenant", "other"], "id"] as const) {
        const error = yield* Effect.flip(valuesOf(Collection.make({ stream, schema, key }), ignoreInvalid))
        expect([error._tag, error.message]).toEqual([
          "InvalidInput",
          expect.stringMatching(/but the record "\[\d,\d]"/)
        ])
      }
      expect(yield* valuesOf(Collection.make({ stream, schema, key: ["tenant", "id"] }))).toHaveLength(2)
    }))

  test("a key that the schema spells in another way is taken", (sql) =>
    Effect.gen(function*() {
      yield* sql`CREATE TABLE items (day TEXT, n INTEGER, size INTEGER, PRIMARY KEY (day, n))`
      const key = `["2025-03-01",1.0]`
      yield* publish(putText(key, `{"day":"2025-03-01","n":1.0,"size":1}`))
      const schema = Schema.Struct({ day: Schema.Date, n: Schema.Int, size: Schema.Int })
      const copy = yield* replica(Collection.make({ stream, schema, key: ["day", "n"] }))
      const day = new Date("2025-03-01")
      yield* Effect.zipRight(publish(patch(key, { size: 2 })), copy.awaitFresh)
      expect(yield* copy.get({ day, n: 1 })).toEqual(Option.some({ day, n: 1, size: 2 }))
      const later = put(`["2025-03-01",2]`, { day: "2025-03-01", n: 2, size: 3 })
      yield* Effect.zipRight(publish(remove(key), later), copy.awaitFresh)
      expect(yield* copy.values).toEqual([{ day, n: 2, size: 3 }])
      expect([yield* copy.get({ day, n: 1 }), yield* copy.get({ day, n: 2 })].map(Option.isSome)).toEqual([false, true])
    }))

  test("a time without a zone is in UTC", (sql) =>
    Effect.gen(function*() {
      yield* inAnotherZone
      const time = isPostgres ? "TIMESTAMP" : "TEXT"
      yield* sql.unsafe(`CREATE TABLE items (id TEXT PRIMARY KEY, at ${time}, utc ${time}, more TEXT)`)
      const more = [
        "2025-03-01 09:00",
        "March 1, 2025 09:00",
        "2025-03-01T10:00+01:00",
        "Sat, 01 Mar 2025 09:00:00 GMT"
      ]
      yield* publish(put("a", { id: "a", at: "2025-03-01T09:00:00", utc: "2025-03-01T09:00:00", more }))
      class Times extends Schema.Class<Times>("Times")({
        id: Schema.String,
        at: Schema.optionalWith(Schema.Date, { as: "Option" }),
        utc: Schema.DateTimeUtc,
        more: Schema.Array(Schema.NullOr(Schema.suspend(() => Schema.Date)))
      }) {}
      const [found] = yield* valuesOf(Collection.make({ stream, schema: Times, key: "id" }))
      const times = [Option.getOrThrow(found!.at), DateTime.toDateUtc(found!.utc), ...found!.more]
      expect(times).toEqual(Array.from({ length: 6 }, () => new Date("2025-03-01T09:00:00Z")))
    }))

  test("a change to a Redacted field reaches changes", (sql) =>
    Effect.gen(function*() {
      yield* sql`CREATE TABLE items (id TEXT PRIMARY KEY, secret TEXT)`
      yield* publish(put("a", { id: "a", secret: "old" }))
      const schema = Schema.Struct({ id: Schema.String, secret: Schema.Redacted(Schema.String) })
      const copy = yield* replica(Collection.make({ stream, schema, key: "id" }))
      const seen: Array<string> = []
      yield* Effect.forkScoped(Stream.runForEach(
        Stream.flattenIterables(copy.changes),
        ({ after }) => Effect.sync(() => seen.push(Redacted.value(Option.getOrThrow(after).secret)))
      ))
      yield* eventually(() => seen.length === 1)
      yield* publish(patch("a", { secret: "old" }), patch("a", { secret: "new" }))
      yield* copy.awaitFresh
      yield* eventually(() => seen.length > 1)
      expect(seen).toEqual(["old", "new"])
    }))

  test("a record that was left out comes back when a patch mends it", (sql) =>
    Effect.gen(function*() {
      yield* sql.unsafe(CREATE_ITEMS)
      yield* publish(put("a", { id: "a", size: 1 }), put("b", { id: "b", size: -1 }))
      const copy = yield* replica(Items, ignoreInvalid)
      yield* Effect.zipRight(publish(patch("a", { size: -1 }), patch("b", { size: 2 })), copy.awaitFresh)
      expect(yield* copy.values).toEqual([{ id: "b", size: 2 }])
      yield* Effect.zipRight(publish(patch("a", { size: 3 })), copy.awaitFresh)
      expect(yield* copy.get({ id: "a" })).toEqual(Option.some({ id: "a", size: 3 }))
    }))

  if (kind === "memory") return

  test("values of every type come back, whatever the session's settings", (sql) =>
    Effect.gen(function*() {
      yield* inAnotherZone
      const money = BigDecimal.unsafeFromString("-1234.5")
      const fields = {
        id: [Schema.Int, "INTEGER PRIMARY KEY", "INTEGER PRIMARY KEY", 1],
        big: [Schema.BigInt, "BIGINT", "INTEGER", 2n ** 63n - 1n],
        whole: [Schema.BigInt, "NUMERIC(9, 2)", "TEXT", 100n],
        ratio: [Schema.Number, "FLOAT8", "REAL", 0.1 + 0.2],
        digits: [Schema.String, "TEXT", "TEXT", "007"],
        flag: [Schema.Boolean, "BOOLEAN", "INTEGER", false],
        bytes: [Schema.Uint8ArrayFromBase64, "BYTEA", "BLOB", new Uint8Array([0, 92, 255])],
        day: [Schema.Date, "DATE", "TEXT", new Date("2025-03-01")],
        plain: [Schema.Date, "TIMESTAMP", "TEXT", new Date(1e12 + 1)],
        zoned: [Schema.Date, "TIMESTAMPTZ", "TEXT", new Date(1e12 + 1)],
        times: [Schema.Array(Schema.Date), "TIMESTAMP[]", "TEXT", [new Date(1e12)]],
        cost: [Schema.Number, "MONEY", "REAL", 1234.5],
        costs: [Schema.Array(Schema.Number), "MONEY[]", "TEXT", [1234.5]],
        debt: [Schema.BigDecimal, "MONEY", "TEXT", money],
        label: [Schema.String, "MONEY", "TEXT", "$1,234.50"],
        nested: [Schema.Struct({ at: Schema.Date }), "JSONB", "TEXT", { at: new Date(5) }],
        mixed: [Schema.Union(Schema.String, Schema.Number), "TEXT", "TEXT", "1"],
        absent: [Schema.OptionFromNullOr(Schema.String), "TEXT", "TEXT", Option.none()]
      } as const
      const entries = Object.entries(fields)
      const columns = entries.map(([name, field]) => `${name} ${field[isPostgres ? 1 : 2]}`)
      yield* sql.unsafe(`CREATE TABLE items (${columns.join(", ")})`)
      const schema = Schema.make<{ id: number }, unknown>(
        Schema.Struct(Object.fromEntries(entries.map(([name, field]) => [name, field[0]]))).ast
      )
      const value = { ...Object.fromEntries(entries.map(([name, field]) => [name, field[3]])), id: 1 }
      const encode = Schema.encodeSync(Schema.parseJson(schema))
      yield* publish(putText("1", encode(value)))
      const copy = yield* replica(Collection.make({ stream, schema, key: "id" }), { strict: true })
      yield* Effect.zipRight(publish(putText("2", encode({ ...value, id: 2 })), patch("1", { id: 1 })), copy.awaitFresh)
      for (const id of [1, 2]) expect(encode(Option.getOrThrow(yield* copy.get({ id })))).toBe(encode({ ...value, id }))
    }))

  test("strict refuses a column that changes a value", (sql) =>
    Effect.gen(function*() {
      yield* sql`CREATE TABLE items (id TEXT PRIMARY KEY, code INTEGER)`
      yield* publish(put("a", { id: "a", code: "007" }))
      const schema = Schema.Struct({ id: Schema.String, code: Schema.String })
      const Codes = Collection.make({ stream, schema, key: "id" })
      expect((yield* Effect.flip(valuesOf(Codes, { strict: true }))).message).toMatch(/"code"/)
      expect(yield* sql`SELECT * FROM items`).toEqual([])
      expect(yield* valuesOf(Codes)).toEqual([{ id: "a", code: "7" }])
    }))

  test("a new field is filled, and a table that was emptied or made again is loaded again", (sql) =>
    Effect.gen(function*() {
      const tea = { id: "a", size: 1, name: "tea" }
      yield* sql.unsafe(CREATE_ITEMS)
      yield* publish(put("a", tea))
      expect(yield* valuesOf(Items)).toEqual([{ id: "a", size: 1 }])
      const Named = Collection.make({
        stream,
        schema: Schema.Struct({ ...Item.fields, name: Schema.String }),
        key: "id"
      })
      expect(yield* valuesOf(Named)).toEqual([tea])
      yield* sql`DELETE FROM items`
      expect(yield* valuesOf(Named)).toEqual([tea])
      yield* Effect.zipRight(sql`DROP TABLE items`, sql.unsafe(CREATE_ITEMS))
      expect(yield* valuesOf(Named)).toEqual([tea])
    }))

  test("a member that a nested struct gains is filled", (sql) =>
    Effect.gen(function*() {
      yield* sql`CREATE TABLE items (id TEXT PRIMARY KEY, box JSON)`
      yield* publish(put("a", { id: "a", box: [{ a: 1, b: 2 }] }))
      const boxes = <A, I>(box: Schema.Schema<A, I>) =>
        valuesOf(
          Collection.make({ stream, schema: Schema.Struct({ id: Schema.String, box: Schema.Array(box) }), key: "id" })
        )
      expect(yield* boxes(Schema.Struct({ a: Schema.Int }))).toEqual([{ id: "a", box: [{ a: 1 }] }])
      const wider = Schema.Struct({ a: Schema.Int, b: Schema.optional(Schema.Int) })
      expect(yield* boxes(wider)).toEqual([{ id: "a", box: [{ a: 1, b: 2 }] }])
    }))

  test("the null of an optional field needs a JSON column", (sql) =>
    Effect.gen(function*() {
      yield* sql`CREATE TABLE items (id TEXT PRIMARY KEY, note TEXT)`
      yield* sql`CREATE TABLE exact (id TEXT PRIMARY KEY, note JSON)`
      yield* publish(put("a", { id: "a", note: null }))
      const schema = Schema.Struct({ id: Schema.String, note: Schema.optional(Schema.NullOr(Schema.String)) })
      const Notes = Collection.make({ stream, schema, key: "id" })
      expect((yield* Effect.flip(valuesOf(Notes, { strict: true }))).message).toMatch(/"note".*absent/)
      expect(yield* valuesOf(Notes, { strict: true, table: "exact" })).toEqual([{ id: "a", note: null }])
    }))

  test("get does not give the row of a key that the table takes for the same", (sql) =>
    Effect.gen(function*() {
      yield* sql`CREATE TABLE items (id INTEGER PRIMARY KEY, size INTEGER)`
      yield* publish(put("7", { id: "7", size: 1 }), put("08", { id: "08", size: 2 }))
      const copy = yield* replica(Items)
      const found = yield* Effect.forEach(["7", "07", "08", "008"], (id) => copy.get({ id }))
      expect(found.map(Option.isSome)).toEqual([true, false, true, false])
    }))

  test("awaitFresh loads a table that was emptied while the source is quiet", (sql) =>
    Effect.gen(function*() {
      yield* sql.unsafe(CREATE_ITEMS)
      yield* publish(put("a", { id: "a", size: 1 }))
      const copy = yield* replica(Items)
      for (const size of [1, 2]) {
        yield* sql`DELETE FROM items`
        yield* Effect.all([copy.awaitFresh, copy.awaitFresh], { concurrency: 2 })
        expect(yield* copy.values).toEqual([{ id: "a", size }])
        yield* Effect.zipRight(publish(patch("a", { size: 2 })), copy.awaitFresh)
      }
    }))

  test("a repair leaves defaults to the schema", (sql) =>
    Effect.gen(function*() {
      yield* sql`CREATE TABLE items (id TEXT PRIMARY KEY, size INTEGER, name TEXT NOT NULL)`
      yield* publish(put("a", { id: "a", size: 1 }), put("b", { id: "b", size: 2 }))
      const schema = Schema.Struct({
        ...Item.fields,
        name: Schema.optionalWith(Schema.String, { default: () => "tea" })
      })
      const copy = yield* replica(Collection.make({ stream, schema, key: "id" }))
      yield* Effect.zipRight(sql`UPDATE items SET size = 9`, sql`DELETE FROM items WHERE id = 'b'`)
      const repair = Stream.runDrain(SqlSink.verify(`${SERVER}/${stream}`, { table: "items", repair: true }))
      const error = yield* Effect.flip(Effect.provide(repair, Replicator.layer()))
      expect(error.message).toMatch(/missing rows need the collection's schema/)
      const rows = sql`SELECT size, name FROM items ORDER BY id`
      expect(yield* rows).toEqual([{ size: 1, name: "tea" }])
      yield* copy.awaitFresh
      expect(yield* rows).toEqual([{ size: 1, name: "tea" }, { size: 2, name: "tea" }])
    }))

  test("maxLag holds for stored rows", (sql) =>
    Effect.gen(function*() {
      yield* sql.unsafe(CREATE_ITEMS)
      yield* Effect.zipRight(publish(put("a", { id: "a", size: 1 })), valuesOf(Items))
      const down = HttpClient.make((request) => Effect.fail(new RequestError({ request, reason: "Transport" })))
      const stale = (maxLag?: "1 minute") =>
        built(Items.Replica, SqlCollection.layerReplica(Items, SERVER, { table: "items", allowStale: true, maxLag }))
          .pipe(
            Effect.flatMap(({ values }) => values),
            Effect.scoped,
            Effect.provideService(HttpClient.HttpClient, down)
          )
      expect(yield* stale("1 minute")).toHaveLength(1)
      yield* sql`UPDATE datareplication_state_items SET fresh_at = fresh_at - 3600000`
      expect((yield* Effect.flip(stale("1 minute"))).message).toMatch(/36\d\d(\.\d+)? s behind \(maxLag\)/)
      yield* sql`UPDATE datareplication_state_items SET fresh_at = NULL`
      expect((yield* Effect.flip(stale("1 minute"))).message).toMatch(/unknown age/)
      expect(yield* stale()).toHaveLength(1)
    }))
})

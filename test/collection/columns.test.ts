import * as HttpClient from "@effect/platform/HttpClient"
import { RequestError } from "@effect/platform/HttpClientError"
import { SqlClient } from "@effect/sql/SqlClient"
import { describe, expect, it } from "@effect/vitest"
import { Collection, MemoryStore, SnapshotProducer, type Store } from "effect-datareplication"
import { SqlCollection, type SqlCollectionOptions } from "effect-datareplication/sql"
import { layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { postgresClientLayer } from "../../src/database/postgres/postgresClient.js"
import { sqliteClientLayer } from "../../src/database/sqlite/sqliteClient.js"
import { scratchFile, serveInTest } from "../support/cleanup.js"
import { eventually, put } from "../support/data.js"
import { runCli } from "../support/processes.js"
import { onDatabase, scratchDatabase } from "../support/stores.js"
import { built, keyOf, Price, price, Prices, SERVER, shown, watch } from "./shop.js"

describe.for(["SQLite", "PostgreSQL"])("on %s", (kind) => {
  const isSqlite = kind === "SQLite"
  const test = <A, E>(
    name: string,
    body: (sql: SqlClient) => Effect.Effect<A, E, SqlClient | Store | HttpClient.HttpClient | Scope.Scope>
  ) =>
    it.live(name, () =>
      Effect.gen(function*() {
        const client: Layer.Layer<SqlClient, unknown> = isSqlite
          ? sqliteClientLayer(scratchFile("copy.db"))
          : postgresClientLayer({ url: Redacted.make(yield* Effect.promise(scratchDatabase)) })
        yield* Effect.provide(Effect.scoped(Effect.flatMap(SqlClient, body)), [
          client,
          Layer.provideMerge(layerInProcess(), MemoryStore.layer)
        ])
      }).pipe(Logger.withMinimumLogLevel(LogLevel.None)))
  const createPrices = (sql: SqlClient) =>
    sql`CREATE TABLE prices (product TEXT, region TEXT, cents BIGINT UNIQUE, note TEXT, mine TEXT DEFAULT 'default', PRIMARY KEY (product, region))`
  const replica = (options: Partial<SqlCollectionOptions> = {}) =>
    built(Prices.Replica, SqlCollection.layerReplica(Prices, SERVER, { table: "prices", ...options }))
  const publisher = (...seed: Array<Price>) => built(Prices.Publisher, Prices.layerPublisher({ seed }))
  const reset = (...prices: Array<Price>) =>
    Effect.flatMap(
      SnapshotProducer.make({ stream: "a/b" }),
      ({ produce }) =>
        produce(
          Stream.map(
            Stream.fromIterable(prices),
            (value) => put(`["${value.product}","eu"]`, Schema.encodeSync(Schema.parseJson(Price))(value))
          ),
          { reset: true }
        )
    )

  test(
    "a reload writes only what differs, and keeps the user's columns, references and triggers",
    Effect.fnUntraced(function*(sql) {
      yield* createPrices(sql)
      yield* sql`CREATE TABLE orders (product TEXT, region TEXT, FOREIGN KEY (product, region) REFERENCES prices ON DELETE CASCADE)`
      yield* publisher(price("same", 1), price("x", 2), price("y", 3), price("gone", 4))
      const copy = yield* replica()
      const batches = yield* watch(copy)
      yield* sql`UPDATE prices SET mine = 'kept'`
      yield* sql`INSERT INTO orders VALUES ('same', 'eu'), ('x', 'eu')`
      yield* sql`CREATE TABLE touched (product TEXT)`
      if (!isSqlite) {
        yield* sql.unsafe(
          "CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN INSERT INTO touched VALUES (NEW.product); RETURN NEW; END$$"
        )
      }
      for (const event of ["INSERT", "UPDATE"]) {
        yield* sql.unsafe(
          `CREATE TRIGGER on_${event} BEFORE ${event} ON prices FOR EACH ROW ${
            isSqlite ? "BEGIN INSERT INTO touched VALUES (NEW.product); END" : "EXECUTE FUNCTION touch()"
          }`
        )
      }
      // Two rows swap a unique value, and a new one takes that of a row that goes.
      yield* Effect.zipRight(reset(price("same", 1), price("x", 3), price("y", 2), price("new", 4)), copy.awaitFresh)
      expect((yield* sql`SELECT product || '=' || cents || mine FROM prices ORDER BY 1`.values).flat()).toEqual([
        "new=4default",
        "same=1kept",
        "x=3kept",
        "y=2kept"
      ])
      expect((yield* sql`SELECT DISTINCT product FROM touched ORDER BY 1`.values).flat()).toEqual(["new", "x", "y"])
      expect([
        (yield* sql`SELECT * FROM orders`).length,
        (yield* sql`SELECT * FROM datareplication_staging_prices`).length
      ]).toEqual([
        2,
        0
      ])
      yield* eventually(() => batches.length === 2)
      expect(batches[1]).toBe("gone 4>,new >4,x 2>3,y 3>2")
    })
  )

  test(
    "it resumes from its checkpoint, and can serve its rows while the source is down",
    Effect.fnUntraced(function*(sql) {
      yield* createPrices(sql)
      const { update } = yield* publisher({ ...price("tea", 1), note: "green" })
      yield* Effect.scoped(replica())
      const down = HttpClient.make((request) => Effect.fail(new RequestError({ request, reason: "Transport" })))
      yield* Effect.scoped(Effect.gen(function*() {
        const stale = yield* Effect.provideService(replica({ allowStale: true }), HttpClient.HttpClient, down)
        expect([shown(yield* stale.values), (yield* Effect.flatten(Stream.runHead(stale.status))).state]).toEqual([[
          "tea=1"
        ], "disconnected"])
      }))
      yield* update(keyOf("tea"), { cents: 2n ** 62n + 1n, note: undefined })
      const asked: Array<string> = []
      const copy = yield* Effect.updateService(
        replica(),
        HttpClient.HttpClient,
        HttpClient.tapRequest(({ url }) => Effect.sync(() => asked.push(url)))
      )
      yield* copy.awaitFresh
      expect([yield* copy.get(keyOf("tea")), asked.filter((url) => url.includes("snapshot"))]).toEqual([
        Option.some({ ...keyOf("tea"), cents: 2n ** 62n + 1n }),
        []
      ])
    })
  )

  test(
    "values of every shape come back as they were put",
    Effect.fnUntraced(function*(sql) {
      const schema = Schema.Struct({
        id: Schema.Int,
        on: Schema.Boolean,
        at: Schema.Date,
        ratio: Schema.NullOr(Schema.Number),
        tags: Schema.Array(Schema.String),
        'Odd "name': Schema.Unknown
      })
      const Things = Collection.make({ stream: "a/b", schema, key: "id" })
      yield* sql.unsafe(
        `CREATE TABLE things (id INTEGER PRIMARY KEY, "on" BOOLEAN, at ${
          isSqlite ? "TEXT" : "TIMESTAMPTZ"
        }, ratio DOUBLE PRECISION, tags ${isSqlite ? "TEXT" : "TEXT[]"}, "Odd ""name" ${isSqlite ? "TEXT" : "JSONB"})`
      )
      const seed = [null, "1", { $text: "a" }, [1.5]].map((odd, id) => ({
        id,
        on: id > 1,
        at: new Date(1e12 + id),
        ratio: id ? 0.1 + 0.2 * id : null,
        tags: ['a,"b\\', "NULL"],
        'Odd "name': odd
      }))
      yield* built(Things.Publisher, Things.layerPublisher({ seed }))
      const copy = yield* built(Things.Replica, SqlCollection.layerReplica(Things, SERVER, { table: "things" }))
      expect((yield* copy.values).toSorted((a, b) => a.id - b.id)).toEqual(seed)
    })
  )

  test(
    "a reactive query runs again after a change",
    Effect.fnUntraced(function*(sql) {
      yield* createPrices(sql)
      const { put: write } = yield* publisher()
      const counts: Array<number> = []
      yield* replica()
      yield* Effect.forkScoped(
        Stream.runForEach(
          sql.reactive(["prices"], sql`SELECT * FROM prices`),
          ({ length }) => Effect.sync(() => counts.push(length))
        )
      )
      yield* Effect.zipRight(eventually(() => counts.length > 0), write(price("tea", 1)))
      yield* eventually(() => counts.at(-1) === 1)
      expect(counts[0]).toBe(0)
    })
  )

  test(
    "a missing table or column is named",
    Effect.fnUntraced(function*(sql) {
      expect((yield* Effect.flip(replica())).message).toMatch(/"prices" does not exist/)
      yield* sql`CREATE TABLE prices (product TEXT, region TEXT)`
      expect((yield* Effect.flip(replica())).message).toMatch(/no column "cents"/)
    })
  )

  it("replicate --columns keeps a table by column name", async () => {
    const into = isSqlite ? scratchFile("copy.db") : await scratchDatabase()
    const url = `${(await serveInTest("--store", "memory")).url}/a/b`
    const run = async (statement: string) => (await onDatabase(into, statement))
    await run("CREATE TABLE items (id INTEGER PRIMARY KEY, name TEXT, mine TEXT DEFAULT 'x')")
    const replicate = () => runCli(["replicate", url, "--into", into, "--table", "items", "--columns"])
    await runCli(["publish", url, "--key", "id"], `{"id":1,"name":"a"}\n{"id":2,"name":"b","other":1}\n{"id":3}`)
    expect(await replicate()).toMatchObject({ code: 0, stderr: expect.stringMatching(/no column "other"/) })
    await runCli(["publish", url, "--key", "id"], `{"id":1}`)
    await runCli(["publish", url, "--key", "id", "--delete"], `{"id":3}`)
    await replicate()
    expect(await run("SELECT * FROM items ORDER BY id")).toEqual([
      { id: 1, name: null, mine: "x" },
      { id: 2, name: "b", mine: "x" }
    ])
  })
})

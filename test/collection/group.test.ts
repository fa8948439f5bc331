import type * as HttpClient from "@effect/platform/HttpClient"
import { SqlClient } from "@effect/sql/SqlClient"
import { describe, expect, expectTypeOf, it } from "@effect/vitest"
import { Collection, Compaction, MemoryStore, type PublishError, type Store } from "effect-datareplication"
import { SqlCollection } from "effect-datareplication/sql"
import { SqliteStore } from "effect-datareplication/sqlite"
import { layerCollection, layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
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
import { requireStream } from "../../src/log/streams/streamRecords.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { scratchFile } from "../support/cleanup.js"
import { eventually } from "../support/data.js"
import { scratchDatabase } from "../support/stores.js"
import { Lines, Order, Orders, sale, servicesOf, Shop, stream, watchShop } from "./orders.js"
import { built, SERVER } from "./shop.js"

type Needs = Store | HttpClient.HttpClient | Scope.Scope
const seed = { orders: [{ id: 1, total: 5 }], lines: [{ id: 1, parent: 1, cents: 5 }] }
const publisher = built(Shop.Publisher, Shop.layerPublisher({ seed }))
const messageOf = <A, E extends Error, R>(effect: Effect.Effect<A, E, R>) =>
  Effect.map(Effect.flip(effect), ({ message }) => message)
const inProcess = <A, E>(body: Effect.Effect<A, E, Needs>) =>
  Effect.scoped(body).pipe(
    Effect.provide(Layer.provideMerge(layerInProcess(), MemoryStore.layer)),
    Logger.withMinimumLogLevel(LogLevel.None)
  )

describe.for(["memory", "SQLite", "PostgreSQL"])("a group's replica in %s", (kind) => {
  const test = <A, E>(name: string, body: (sql: SqlClient) => Effect.Effect<A, E, SqlClient | Needs>) =>
    it.live(name, () =>
      inProcess(Effect.gen(function*() {
        const client: Layer.Layer<SqlClient, unknown> = kind === "PostgreSQL"
          ? postgresClientLayer({ url: Redacted.make(yield* Effect.promise(scratchDatabase)) })
          : sqliteClientLayer(scratchFile("copy.db"))
        const withTables = Effect.gen(function*() {
          const sql = yield* SqlClient
          if (kind === "SQLite") yield* sql`PRAGMA foreign_keys = ON`
          yield* sql`CREATE TABLE orders (id INTEGER PRIMARY KEY, total INTEGER)`
          yield* sql`CREATE TABLE lines (id INTEGER PRIMARY KEY, parent INTEGER REFERENCES orders, cents INTEGER)`
          yield* body(sql)
        })
        yield* Effect.provide(Effect.scoped(withTables), client)
      })))
  const follow = servicesOf(kind === "memory" ? Shop.layerReplica(SERVER) : SqlCollection.layerGroup(Shop, SERVER))

  test("shows each transaction whole, to the group and to each collection", () =>
    Effect.gen(function*() {
      const { write } = yield* publisher
      const service = yield* follow
      const replica = service(Shop.Replica)
      const batches = yield* watchShop(replica)
      const ofLines = yield* Stream.toPull(service(Lines.Replica).changes)
      expect([...yield* ofLines].flat().map(({ key }) => key)).toEqual(["1"])
      yield* write(sale(2, 7))
      yield* replica.awaitFresh
      expect(yield* service(Orders.Replica).get({ id: 2 })).toEqual(Option.some({ id: 2, total: 7 }))
      expect([...yield* ofLines].flat().map(({ key }) => key)).toEqual(["2"])
      yield* write({
        orders: { remove: [{ id: 1 }], update: [[{ id: 2 }, { total: 12 }]] },
        lines: { update: [[{ id: 1 }, { parent: 2 }]] }
      })
      yield* eventually(() => batches.length === 3)
      expect(batches).toEqual(["order 1 >5,line 1 >5", "order 2 >7,line 2 >7", "order 1 5>,order 2 7>12,line 1 5>5"])
    }))

  test("reads at one instant while changes arrive", () =>
    Effect.gen(function*() {
      const { write } = yield* publisher
      const replica = (yield* follow)(Shop.Replica)
      const amounts = replica.read(({ lines, orders }) =>
        Effect.gen(function*() {
          const { total } = Option.getOrThrow(yield* orders.get({ id: 1 }))
          yield* Effect.sleep(3)
          const [line] = yield* replica.read(() => lines.values)
          expect(line?.cents).toBe(total)
          return total
        })
      )
      const readers = yield* Effect.fork(
        Effect.all([1, 2, 3].map(() => Effect.repeat(amounts, { until: (total) => total === 30 })), { concurrency: 3 })
      )
      for (let cents = 6; cents <= 30; cents++) yield* Effect.zipRight(write(sale(1, cents)), replica.awaitFresh)
      yield* Fiber.join(readers)
      expect(yield* messageOf(replica.read(() => replica.awaitFresh))).toContain("call it before")
      expect(yield* Effect.flip(replica.read(() => Effect.fail("mine")))).toBe("mine")
    }))

  test("takes a transaction of many batches, and a snapshot with changes after it", () =>
    Effect.gen(function*() {
      const { write } = yield* built(Shop.Publisher, Shop.layerPublisher({ seed, maxPageEntities: 2000 }))
      const replica = (yield* follow)(Shop.Replica)
      const ids = Array.from({ length: 10_100 }, (_, index) => index + 2)
      yield* write({
        lines: { put: ids.map((id) => ({ id, parent: id, cents: 1 })) },
        orders: { put: ids.map((id) => ({ id, total: 0 })), update: [[{ id: 2 }, { total: 9 }]] }
      })
      const state = (of: typeof replica) =>
        Effect.zipRight(
          of.awaitFresh,
          of.read(({ lines, orders }) =>
            Effect.all([Effect.map(lines.values, ({ length }) => length), orders.get({ id: 2 })])
          )
        )
      expect(yield* state(replica)).toEqual([10_101, Option.some({ id: 2, total: 9 })])
      yield* Compaction.run(stream, { trim: true })
      yield* write({ orders: { update: [[{ id: 2 }, { total: 10 }]] } })
      expect(yield* state(replica)).toEqual([10_101, Option.some({ id: 2, total: 10 })])
    }))

  test("one collection's own replica ignores the other tables", (sql) =>
    Effect.gen(function*() {
      const { write } = yield* publisher
      yield* write({ orders: { update: [[{ id: 1 }, { total: 6 }]] } })
      const layer = kind === "memory"
        ? Orders.layerReplica(SERVER)
        : SqlCollection.layerReplica(Orders, SERVER, { table: "orders" })
      const replica = yield* built(Orders.Replica, layer)
      yield* write(sale(2, 7))
      yield* replica.awaitFresh
      expect(yield* replica.values).toEqual([{ id: 1, total: 6 }, { id: 2, total: 7 }])
      expect(yield* sql`SELECT * FROM lines`).toEqual([])
    }))

  test("refuses a stream that has no tables", () =>
    Effect.gen(function*() {
      yield* Layer.build(Collection.make({ stream, schema: Order, key: "id" }).layerPublisher({ seed: seed.orders }))
      expect(yield* messageOf(follow)).toContain("has no tables")
    }))

  if (kind === "memory") return

  test("resumes, and loads a collection that has been left out for a while", (sql) =>
    Effect.gen(function*() {
      const { write } = yield* publisher
      const Some = Collection.group({ lines: Lines })
      yield* Effect.scoped(follow)
      yield* write({ orders: { update: [[{ id: 1 }, { total: 6 }]] } })
      yield* Effect.scoped(
        Effect.flatMap(built(Some.Replica, SqlCollection.layerGroup(Some, SERVER)), (r) => r.awaitFresh)
      )
      yield* Effect.scoped(follow)
      expect(yield* sql`SELECT total FROM orders`).toEqual([{ total: 6 }])
      // Only a load would undo this.
      yield* sql`UPDATE orders SET total = 99`
      yield* write(sale(2, 7))
      yield* (yield* follow)(Shop.Replica).awaitFresh
      expect(yield* sql`SELECT total FROM orders ORDER BY id`).toEqual([{ total: 99 }, { total: 7 }])
    }))

  test("keeps a chain of foreign keys, whatever the order of the group", (sql) =>
    Effect.gen(function*() {
      const Parts = Collection.make({ ...Lines, table: "parts" })
      const All = Collection.group({ orders: Orders, lines: Lines, parts: Parts })
      yield* sql`CREATE TABLE my_parts (id INTEGER PRIMARY KEY, parent INTEGER REFERENCES lines, cents INTEGER)`
      const { write } = yield* built(All.Publisher, All.layerPublisher({ seed: { ...seed, parts: seed.lines } }))
      const replica = yield* built(
        All.Replica,
        SqlCollection.layerGroup(All, SERVER, { tables: { parts: "my_parts" } })
      )
      expect(yield* sql`SELECT id FROM my_parts`).toEqual([{ id: 1 }])
      const gone = { remove: [{ id: 1 }] }
      yield* write({ orders: gone, lines: gone, parts: gone })
      yield* replica.awaitFresh
      expect(yield* sql`SELECT id FROM orders`).toEqual([])
    }))

  test("keeps a circle of foreign keys, in a load and in a change", (sql) =>
    Effect.gen(function*() {
      yield* sql`CREATE TABLE hens (id INTEGER PRIMARY KEY, total INTEGER ${
        sql.literal(kind === "SQLite" ? "REFERENCES eggs" : "")
      })`
      yield* sql`CREATE TABLE eggs (id INTEGER PRIMARY KEY, parent INTEGER REFERENCES hens, cents INTEGER)`
      if (kind === "PostgreSQL") yield* sql`ALTER TABLE hens ADD FOREIGN KEY (total) REFERENCES eggs`
      const circle = { orders: [{ id: 1, total: 1 }], lines: seed.lines }
      const { write } = yield* built(Shop.Publisher, Shop.layerPublisher({ seed: circle }))
      const tables = { orders: "hens", lines: "eggs" }
      const replica = yield* built(Shop.Replica, SqlCollection.layerGroup(Shop, SERVER, { tables }))
      const batches = yield* watchShop(replica)
      yield* write(sale(2, 2))
      yield* eventually(() => batches.length === 2)
      expect(batches).toEqual(["order 1 >1,line 1 >5", "order 2 >2,line 2 >2"])
    }))

  test("fills a table again that has been emptied, and reads within the user's transaction", (sql) =>
    Effect.gen(function*() {
      yield* publisher
      const replica = (yield* follow)(Shop.Replica)
      yield* sql`DELETE FROM lines`
      yield* replica.awaitFresh
      expect(yield* sql.withTransaction(replica.read(({ lines }) => lines.values))).toEqual(seed.lines)
    }))
})

describe("a group's publisher", () => {
  it.live("writes all or none, and marks its stream", () =>
    inProcess(Effect.gen(function*() {
      const { write } = yield* publisher
      const replica = yield* built(Orders.Replica, Orders.layerReplica(SERVER))
      // @ts-expect-error A string is no number.
      const wrong = write({ ...sale(2, 7), orders: { put: [{ id: 2, total: "7" }] } })
      expect(yield* messageOf(wrong)).toContain('a record of "orders" in "shop/all"')
      // @ts-expect-error There is no such collection.
      expect(yield* messageOf(write({ ...sale(2, 7), order: {} }))).toContain('no collection "order"')
      yield* (yield* built(Orders.Publisher, Orders.layerPublisher())).put({ id: 3, total: 0 })
      yield* replica.awaitFresh
      expect((yield* replica.values).map(({ id }) => id)).toEqual([1, 3])
      expect(yield* (yield* built(Lines.Replica, Lines.layerReplica(SERVER))).values).toEqual(seed.lines)
      expect((yield* requireStream(yield* repositories, stream)).hasTables).toBe(true)
    })))

  it.scopedLive("joins the user's transaction", () =>
    Effect.gen(function*() {
      const sql = yield* SqlClient
      const { write } = yield* publisher
      const replica = yield* built(Orders.Replica, Orders.layerReplica(SERVER))
      yield* Effect.flip(sql.withTransaction(Effect.zipRight(write(sale(2, 7)), Effect.fail("undo"))))
      yield* sql.withTransaction(write(sale(3, 7)))
      yield* replica.awaitFresh
      expect((yield* replica.values).map(({ id }) => id)).toEqual([1, 3])
    }).pipe(
      Effect.scoped,
      Effect.provide(
        layerInProcess().pipe(
          Layer.provideMerge(SqliteStore.layerFromClient),
          Layer.provideMerge(sqliteClientLayer(scratchFile("store.db")))
        )
      )
    ))

  it.live("refuses what cannot share a stream, with the cause", () =>
    inProcess(Effect.gen(function*() {
      const refusal = <E extends Error>(layer: Layer.Layer<never, E, Needs>) => messageOf(Layer.build(layer))
      const Whole = Collection.make({ stream, schema: Order, key: "id" })
      yield* publisher
      expect(yield* refusal(Whole.layerPublisher())).toContain("has many tables")
      expect(yield* refusal(Whole.layerReplica(SERVER))).toContain("has many tables")
      expect(yield* refusal(Orders.layerPublisher({ seed: [] }))).toContain("give it to Collection.group")
      yield* Layer.build(Collection.make({ ...Whole, stream: "a/b" }).layerPublisher())
      const Elsewhere = Collection.make({ ...Orders, stream: "a/b" })
      expect(yield* refusal(Elsewhere.layerPublisher())).toContain("has no tables")
      // It is empty, so no key gives it away.
      expect(yield* refusal(Elsewhere.layerReplica(SERVER))).toContain("has no tables")
      expect(yield* refusal(Collection.group({ Lines, Elsewhere }).layerPublisher())).toContain("has one stream")
      expect(yield* refusal(Collection.group({ Lines, Whole }).layerReplica(SERVER))).toContain("needs a `table`")
      expect(yield* refusal(Collection.group({ Lines, again: Lines }).layerReplica(SERVER))).toContain("twice")
      expect(yield* refusal(Collection.group({}).layerReplica(SERVER))).toContain("at least one")
    })))
})

describe("layerCollection", () => {
  it.effect("wires a group, whose tables may have any name", () => {
    const Odd = Collection.make({ stream, table: "$a/b%", schema: Schema.Struct({ path: Schema.String }), key: "path" })
    const Both = Collection.group({ odd: Odd, orders: Orders })
    const layer = layerCollection(Both, { seed: { odd: Stream.make({ path: "x/y" }) } })
    return Effect.gen(function*() {
      yield* (yield* Orders.Publisher).put({ id: 1, total: 2 })
      const replica = yield* Both.Replica
      yield* replica.awaitFresh
      const found = yield* replica.read(({ odd, orders }) => Effect.all([odd.get({ path: "x/y" }), orders.values]))
      expectTypeOf(found).toEqualTypeOf<[Option.Option<{ readonly path: string }>, ReadonlyArray<typeof Order.Type>]>()
      expect(found).toEqual([Option.some({ path: "x/y" }), [{ id: 1, total: 2 }]])
    }).pipe(Effect.provide(layer))
  })

  it.effect("seeds one collection of a shared stream", () =>
    Effect.flatMap(Orders.Replica, ({ values }) => values).pipe(
      Effect.map((values) => expect(values).toEqual(seed.orders)),
      Effect.provide(layerCollection(Orders, { seed: seed.orders }))
    ))

  it("has the errors and needs of the seeds in its type", () => {
    const failing: Stream.Stream<typeof Order.Type, "mine", SqlClient> = Stream.empty
    const layer = Shop.layerPublisher({ seed: { orders: failing, lines: [] } })
    expectTypeOf<Layer.Layer.Error<typeof layer>>().toEqualTypeOf<PublishError | "mine">()
    expectTypeOf<Layer.Layer.Context<typeof layer>>().toEqualTypeOf<Store | SqlClient>()
  })
})

import * as HttpClient from "@effect/platform/HttpClient"
import { RequestError } from "@effect/platform/HttpClientError"
import { SqlClient } from "@effect/sql/SqlClient"
import { describe, expect, it } from "@effect/vitest"
import { Collection, MemoryStore, type Store, streamUrl, tenantStream, type TenantValue } from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import { SqlCollection } from "effect-datareplication/sql"
import { layerCollection, layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { postgresClientLayer } from "../../src/database/postgres/postgresClient.js"
import { sqliteClientLayer } from "../../src/database/sqlite/sqliteClient.js"
import { startServer } from "../support/app.js"
import { scratchFile } from "../support/cleanup.js"
import { eventually } from "../support/data.js"
import { runCli } from "../support/processes.js"
import { scratchDatabase } from "../support/stores.js"
import { Line, Order, sale } from "./orders.js"
import { built, Prices, SERVER } from "./shop.js"

const Note = Schema.Struct({ id: Schema.Number, owner: Schema.String })
const Notes = Collection.perTenant({ bucket: "notes", schema: Note, key: "id" })
const Orders = Collection.perTenant({ bucket: "shop", table: "orders", schema: Order, key: "id" })
const Lines = Collection.perTenant({ bucket: "shop", table: "lines", schema: Line, key: "id" })
const Shop = Collection.group({ orders: Orders, lines: Lines })

const publishNotes = (tenant: string, ...ids: Array<number>) =>
  built(Notes.Publisher, Notes.layerPublisher({ tenant, seed: ids.map((id) => ({ id, owner: tenant })) }))

const messageOf = <A, E extends Error, R>(effect: Effect.Effect<A, E, R>) =>
  Effect.map(Effect.flip(effect), ({ message }) => message)

it.live("tenants of any name have their own records, side by side in one process", () =>
  Effect.gen(function*() {
    const tenants = ["a", "a?b", "a#b", "a%23b", "100%", "a b", "a ", "a\\b", "a/b", "*", "", "..", "%2e", "feed", "ü"]
    const server = yield* startServer()
    const publishers = yield* Effect.forEach(tenants, (tenant) => publishNotes(tenant, 1))
    const replicas = yield* Effect.forEach(
      tenants,
      (tenant) => built(Notes.Replica, Notes.layerReplica(server, { tenant }))
    )
    for (const [place, owner] of tenants.entries()) {
      yield* publishers[place]!.put({ id: 2, owner })
      yield* replicas[place]!.awaitFresh
      expect(yield* replicas[place]!.values).toEqual([{ id: 1, owner }, { id: 2, owner }])
    }

    const into = scratchFile("copy.db")
    const replicate = (url: string) => Effect.promise(() => runCli(["replicate", url, "--into", into]))
    expect(yield* replicate(streamUrl(server, tenantStream("notes", "a#b")))).toMatchObject({ code: 0 })
    const { code, stderr } = yield* replicate(`${server}/notes/a#b`)
    expect([code, stderr]).toEqual([1, expect.stringMatching(/write %23[^]*a copy of "notes\/a#b", not of "notes\/a"/)])
  }).pipe(Effect.scoped, Effect.provide([MemoryStore.layer, NodeTransport.layer()])))

it.effect("a tenant is needed exactly where the collection has tenants", () =>
  Effect.gen(function*() {
    const open = (layer: Layer.Layer<never, Error>) => messageOf(Effect.scoped(Layer.build(layer)))
    for (const tenant of [undefined, null, NaN, {}]) {
      expect(yield* open(layerCollection(Notes, { tenant: tenant as TenantValue }))).toMatch(
        /needs the option `tenant`/
      )
    }
    expect(yield* open(layerCollection(Shop))).toMatch(/needs the option `tenant`/)
    expect(yield* open(layerCollection(Prices, { tenant: 1 }))).toMatch(/has no tenants/)
    const seed = [{ id: 1, owner: "0" }]
    const values = Effect.flatMap(Notes.Replica, (replica) => replica.values)
    expect(yield* Effect.provide(values, layerCollection(Notes, { tenant: 0, seed }))).toEqual(seed)
  }))

describe.for(["SQLite", "PostgreSQL"])("a tenant's tables on %s", (kind) => {
  const test = <E>(
    name: string,
    body: (sql: SqlClient) => Effect.Effect<void, E, SqlClient | Store | HttpClient.HttpClient | Scope.Scope>
  ) =>
    it.live(name, () =>
      Effect.gen(function*() {
        const client: Layer.Layer<SqlClient, unknown> = kind === "SQLite"
          ? sqliteClientLayer(scratchFile("copy.db"))
          : postgresClientLayer({ url: Redacted.make(yield* Effect.promise(scratchDatabase)) })
        const withTables = Effect.gen(function*() {
          const sql = yield* SqlClient
          if (kind === "SQLite") yield* sql`PRAGMA foreign_keys = ON`
          yield* sql`CREATE TABLE notes (id INTEGER PRIMARY KEY, owner TEXT)`
          yield* sql`CREATE TABLE orders (id INTEGER PRIMARY KEY, total INTEGER)`
          yield* sql`CREATE TABLE lines (id INTEGER PRIMARY KEY, parent INTEGER REFERENCES orders, cents INTEGER)`
          yield* body(sql)
        })
        yield* Effect.provide(Effect.scoped(withTables), [
          client,
          Layer.provideMerge(layerInProcess(), MemoryStore.layer)
        ])
      }).pipe(Logger.withMinimumLogLevel(LogLevel.None)))

  const notesOf = (tenant: string) =>
    built(Notes.Replica, SqlCollection.layerReplica(Notes, SERVER, { table: "notes", tenant, allowStale: true }))
  const shopOf = (tenant: string) => built(Shop.Replica, SqlCollection.layerGroup(Shop, SERVER, { tenant }))
  const publishShop = (tenant: string) => built(Shop.Publisher, Shop.layerPublisher({ tenant }))

  test(
    "the next tenant never sees the last one's rows, even offline",
    Effect.fnUntraced(function*(sql) {
      yield* publishNotes("north", 1, 2)
      yield* publishNotes("south", 2)
      let attempts = 0
      const offline = Effect.provideService(
        HttpClient.HttpClient,
        HttpClient.make((request) => {
          attempts++
          return Effect.fail(new RequestError({ request, reason: "Transport" }))
        })
      )
      const valuesOf = (tenant: string) => Effect.scoped(Effect.flatMap(notesOf(tenant), ({ values }) => values))
      yield* valuesOf("north")
      expect(yield* offline(valuesOf("north"))).toHaveLength(2)

      const counts = yield* sql.reactiveMailbox(
        ["notes"],
        Effect.map(sql`SELECT id FROM notes`, ({ length }) => length)
      )
      expect(yield* counts.take).toBe(2)
      attempts = 0
      const waiting = yield* Effect.fork(offline(valuesOf("south")))
      expect(yield* counts.take).toBe(0)
      yield* eventually(() => attempts > 1)
      expect(waiting.unsafePoll()).toBeNull()
      yield* Fiber.interrupt(waiting)

      expect(yield* valuesOf("south")).toEqual([{ id: 2, owner: "south" }])
      expect(yield* offline(valuesOf("south"))).toHaveLength(1)
      expect(yield* valuesOf("north")).toHaveLength(2)
    })
  )

  test(
    "a replica that is still open neither reads nor writes the next tenant's table",
    Effect.fnUntraced(function*() {
      const publisher = yield* publishNotes("north", 1)
      yield* publishNotes("south", 1)
      const north = yield* notesOf("north")
      expect(yield* north.values).toHaveLength(1)
      const south = yield* notesOf("south")
      expect(yield* messageOf(north.values)).toMatch(/opened for another tenant/)
      expect(yield* messageOf(north.get({ id: 1 }))).toMatch(/opened for another tenant/)
      yield* publisher.put({ id: 2, owner: "north" })
      yield* Effect.flip(Stream.runDrain(north.status))
      expect(yield* south.values).toEqual([{ id: 1, owner: "south" }])
    })
  )

  test(
    "a group's tables go to the next tenant together, or one of them alone",
    Effect.fnUntraced(function*(sql) {
      yield* (yield* publishShop("north")).write(sale(1, 10))
      const publisher = yield* publishShop("south")
      yield* publisher.write(sale(2, 20))
      const amounts = ({ awaitFresh, read }: typeof Shop.Replica.Service) =>
        Effect.zipRight(awaitFresh, read(({ lines, orders }) => Effect.all([orders.values, lines.values])))
      expect(yield* Effect.scoped(Effect.flatMap(shopOf("north"), amounts))).toMatchObject([[{ id: 1 }], [{ id: 1 }]])
      const south = yield* shopOf("south")
      expect(yield* amounts(south)).toMatchObject([[{ id: 2 }], [{ id: 2 }]])

      // The group's checkpoint is with `lines`, which stays its own.
      yield* publisher.write({ lines: { remove: [{ id: 2 }] } })
      yield* south.awaitFresh
      yield* built(Orders.Replica, SqlCollection.layerReplica(Orders, SERVER, { table: "orders", tenant: "north" }))
      yield* publisher.write(sale(3, 30))
      yield* Effect.flip(Stream.runDrain(south.status))
      expect(yield* sql`SELECT id FROM orders`).toEqual([{ id: 1 }])
      expect(yield* Effect.flatMap(shopOf("south"), amounts)).toMatchObject([[{ id: 2 }, { id: 3 }], [{ id: 3 }]])
    })
  )

  test(
    "the copy of another bucket's stream is refused and kept",
    Effect.fnUntraced(function*(sql) {
      const Others = Collection.make({ stream: "notes2/north", schema: Note, key: "id" })
      yield* built(Others.Publisher, Others.layerPublisher({ seed: [{ id: 1, owner: "other" }] }))
      yield* Effect.scoped(built(Others.Replica, SqlCollection.layerReplica(Others, SERVER, { table: "notes" })))
      expect(yield* messageOf(notesOf("north"))).toMatch(/is a copy of "notes2\/north"/)
      expect(yield* sql`SELECT owner FROM notes`).toEqual([{ owner: "other" }])
    })
  )
})

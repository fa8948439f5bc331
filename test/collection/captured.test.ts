// Groups on a stream that is captured from many tables.
import { SqlClient } from "@effect/sql/SqlClient"
import { describe, expect } from "@effect/vitest"
import { Collection, type CollectionError } from "effect-datareplication"
import { SqlCollection, TableCapture } from "effect-datareplication/sql"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import { sqliteClientLayer } from "../../src/database/sqlite/sqliteClient.js"
import { settled, testOn } from "../capture/captured.js"
import { scratchFile } from "../support/cleanup.js"
import { eventually } from "../support/data.js"
import { Line, Order } from "./orders.js"
import { built, SERVER } from "./shop.js"

const Orders = Collection.make({ stream: "a/b", table: "orders", schema: Order, key: "id" })
const Lines = Collection.make({ stream: "a/b", table: "lines", schema: Line, key: "id" })
const Shop = Collection.group({ orders: Orders, lines: Lines })

const ORDERS = "CREATE TABLE orders (id INTEGER PRIMARY KEY, total INTEGER)"
const LINES = "CREATE TABLE lines (id INTEGER PRIMARY KEY, parent INTEGER NOT NULL, cents INTEGER)"
const ROWS = "INSERT INTO orders VALUES (1, 5); INSERT INTO lines VALUES (1, 1, 5)"
const capture = Effect.zipRight(TableCapture.install({ stream: "a/b", tables: ["*"] }), settled())
const failureOf = <A, R>(effect: Effect.Effect<A, CollectionError, R>) =>
  Effect.map(Effect.flip(effect), ({ message }) => message)

describe.for(["memory", "tables"])("in %s", (kind) => {
  const test = testOn("PostgreSQL")
  /** Gives the effect that starts a replica, and the database of its tables. */
  const prepare = Effect.gen(function*() {
    const database = yield* Layer.build(sqliteClientLayer(scratchFile("copy.db")))
    const sql = Context.get(database, SqlClient)
    yield* Effect.forEach([ORDERS, LINES], (statement) => sql.unsafe(statement))
    const layer = kind === "memory" ? Shop.layerReplica(SERVER) : SqlCollection.layerGroup(Shop, SERVER)
    return { sql, follow: Effect.provideService(built(Shop.Replica, layer), SqlClient, sql) }
  })
  const contentOf = (replica: typeof Shop.Replica.Service) =>
    Effect.zipRight(replica.awaitFresh, replica.read(({ lines, orders }) => Effect.all([orders.values, lines.values])))

  test("a missing table is an error until it has joined, and again once it has left", (run) =>
    Effect.gen(function*() {
      const { follow, sql } = yield* prepare
      yield* Effect.zipRight(run(ORDERS), capture)
      expect(yield* failureOf(follow)).toContain('has no table "lines"')
      yield* run(`${LINES}; ${ROWS}`)
      yield* eventually(Effect.isSuccess(Effect.scoped(follow)))
      const replica = yield* follow
      expect(yield* contentOf(replica)).toEqual([[{ id: 1, total: 5 }], [{ id: 1, parent: 1, cents: 5 }]])
      const seen: Array<number> = []
      yield* TableCapture.install({ stream: "a/b", tables: ["orders"] })
      const watching = Stream.runForEach(replica.changes, ({ lines }) => Effect.sync(() => seen.push(lines.length)))
      expect(yield* failureOf(watching)).toContain('has no table "lines"')
      expect(seen.slice(1)).toEqual([])
      expect(yield* failureOf(contentOf(replica))).toContain('has no table "lines"')
      expect((yield* sql`SELECT * FROM lines`).length).toBe(kind === "memory" ? 0 : 1)
    }))

  test("rows in a table's old form do no harm, and another key is refused", (run) =>
    Effect.gen(function*() {
      const { follow } = yield* prepare
      yield* Effect.zipRight(run(`${ORDERS}; ${LINES}; ${ROWS}`), capture)
      const replica = yield* follow
      yield* Effect.forkScoped(Stream.runDrain(replica.changes))
      yield* run(`BEGIN; INSERT INTO orders VALUES (2, NULL); ALTER TABLE orders ADD COLUMN note TEXT;
        UPDATE orders SET total = 7 WHERE id = 2; COMMIT`)
      yield* settled()
      expect((yield* contentOf(replica))[0]).toEqual([{ id: 1, total: 5 }, { id: 2, total: 7 }])
      yield* run("ALTER TABLE lines DROP CONSTRAINT lines_pkey, ADD PRIMARY KEY (parent, id)")
      yield* capture
      expect(yield* failureOf(Stream.runDrain(replica.changes))).toContain('its stream has the key ("parent", "id")')
      expect(yield* failureOf(follow)).toContain('the collection "lines" in "a/b" has the key ("id")')
    }))
})

testOn("SQLite")("a collection and a captured stream of different kinds are refused", (run) =>
  Effect.gen(function*() {
    yield* Effect.zipRight(run(`${ORDERS}; ${LINES}`), capture)
    const Whole = Collection.make({ stream: "a/b", schema: Order, key: "id" })
    expect(yield* failureOf(Layer.build(Whole.layerReplica(SERVER)))).toContain("has many tables")
    const intoOwnTable = SqlCollection.layerReplica(Whole, SERVER, { table: "orders" })
    expect(yield* failureOf(Layer.build(intoOwnTable))).toContain("has many tables")
    expect(yield* failureOf(Layer.build(SqlCollection.layerGroup(Shop, SERVER)))).toContain("is captured from")
    yield* TableCapture.install("orders", { stream: "a/one" })
    const OfOne = Collection.make({ ...Orders, stream: "a/one" })
    expect(yield* failureOf(Layer.build(OfOne.layerReplica(SERVER)))).toContain("has no tables")
  }))

const newCopy = Effect.fnUntraced(function*(statements: ReadonlyArray<string>) {
  const sql = Context.get(yield* Layer.build(sqliteClientLayer(scratchFile("copy.db"))), SqlClient)
  yield* Effect.forEach(statements, (statement) => sql.unsafe(statement))
  return sql
})

testOn("SQLite")("a group and a copy of another stream refuse each other's tables", (run) =>
  Effect.gen(function*() {
    yield* run(`${ORDERS}; ${LINES}; ${ROWS}; ${ORDERS.replace("orders", "other")}; INSERT INTO other VALUES (9, 9)`)
    yield* Effect.zipRight(capture, TableCapture.install("other", { stream: "a/other" }))
    const Other = Collection.make({ stream: "a/other", schema: Order, key: "id" })
    const other = Effect.asVoid(Layer.build(SqlCollection.layerReplica(Other, SERVER, { table: "orders" })))
    const group = Effect.asVoid(Layer.build(SqlCollection.layerGroup(Shop, SERVER)))
    for (const [first, second, id] of [[other, group, 9], [group, other, 1]] as const) {
      const sql = yield* newCopy([ORDERS, LINES])
      yield* Effect.provideService(Effect.scoped(first), SqlClient, sql)
      expect(yield* failureOf(Effect.provideService(second, SqlClient, sql))).toContain("is a copy of")
      expect(yield* sql`SELECT id FROM orders`).toEqual([{ id }])
    }
  }))

testOn("SQLite")(
  "a row whose key changes keeps the user's own columns in a group's table",
  (run) =>
    Effect.gen(function*() {
      yield* Effect.zipRight(run(`${ORDERS}; ${LINES}; ${ROWS}`), capture)
      const sql = yield* newCopy([ORDERS, LINES, "ALTER TABLE orders ADD COLUMN note TEXT"])
      const replica = yield* Effect.provideService(
        built(Shop.Replica, SqlCollection.layerGroup(Shop, SERVER)),
        SqlClient,
        sql
      )
      yield* sql`UPDATE orders SET note = 'mine'`
      yield* run("UPDATE orders SET id = 2")
      yield* Effect.zipRight(settled(), replica.awaitFresh)
      expect(yield* sql`SELECT id, note FROM orders`).toEqual([{ id: 2, note: "mine" }])
    })
)

import { Collection, MemoryStore } from "effect-datareplication"
import { openPublisher, openReplica, streamUrl, tenantStream } from "effect-datareplication/plain"
import { TableCapture } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schema from "effect/Schema"
import { expect, expectTypeOf, it } from "vitest"
import { z } from "zod"
import { startServer } from "../support/app.js"
import { scratchFile } from "../support/cleanup.js"
import { onDatabase, sqliteStore } from "../support/stores.js"
import { closing, forTest } from "./served.js"

const Order = z.object({ id: z.coerce.bigint(), owner: z.string() })
const Line = z.object({ order_id: z.coerce.bigint(), place: z.number() })

/** Serves a database of orders and their lines, captured in this way. */
const captured = async (
  install: Effect.Effect<unknown, unknown, Layer.Layer.Success<ReturnType<typeof sqliteStore>>>
) => {
  const file = scratchFile("shop.db")
  await onDatabase(
    file,
    `
    CREATE TABLE orders (id BIGINT PRIMARY KEY, owner TEXT NOT NULL);
    CREATE TABLE lines (order_id BIGINT, place INTEGER, PRIMARY KEY (order_id, place));
    CREATE TABLE masses (id INTEGER PRIMARY KEY, grams REAL, atoms INTEGER);
    INSERT INTO masses VALUES (1, 2e16, 20000000000000000);
    INSERT INTO orders VALUES (1, 'R&D'), (9007199254740993, 'north');
    INSERT INTO lines VALUES (1, 2), (9007199254740993, 1)`
  )
  const serving = Effect.zipRight(install, startServer())
  const base = await forTest(Effect.flatMap(Layer.build(sqliteStore(file)), (store) => Effect.provide(serving, store)))
  return { base, write: (statement: string) => onDatabase(file, statement) }
}

it("finds a captured row by any form of its key", async () => {
  const { base } = await captured(TableCapture.install("lines", { stream: "shop/lines" }))
  const lines = await closing(openReplica(`${base}/shop/lines`, { schema: Line }))
  const line = { order_id: 1n, place: 2 }
  for (const key of [[1, 2], [1n, 2], ["1", "2"], { place: 2, order_id: 1 }, line, `["1",2]`]) {
    expect(lines.get(key)).toEqual(line)
  }
  expect([lines.get([9007199254740993n, 1])?.order_id, lines.get([2, 1])]).toEqual([9007199254740993n, undefined])
  for (const key of [1, [1], { place: 2 }]) expect(() => lines.get(key)).toThrow(`each of "order_id", "place"`)
})

it("copies the chosen tables of many, by whole transactions", async () => {
  const { base, write } = await captured(TableCapture.install({ stream: "shop/all", tables: ["*"] }))
  const url = `${base}/shop/all`
  const [shop, bare, orders] = await Promise.all([
    closing(openReplica(url, { tables: { orders: Order, lines: Line } })),
    closing(openReplica(url, { tables: ["lines"] })),
    closing(openReplica(url, { table: "orders", schema: Order }))
  ])
  expectTypeOf(shop.tables.orders.values()).toEqualTypeOf<Array<z.output<typeof Order>>>()
  expectTypeOf<keyof typeof bare.tables>().toEqualTypeOf<"lines">()
  expect([orders.get(1), orders.get({ id: 1n })?.owner, bare.tables.lines.get([1, 2])])
    .toEqual([{ id: 1n, owner: "R&D" }, "R&D", { order_id: "1", place: 2 }])

  const reader = shop.changes()
  await write("BEGIN; INSERT INTO orders VALUES (2, 'south'); INSERT INTO lines VALUES (2, 1); COMMIT")
  for await (const changes of reader) {
    for (const change of changes) {
      if (change.table === "lines") expectTypeOf(change.after).toEqualTypeOf<z.output<typeof Line> | undefined>()
    }
    expect(changes).toEqual([
      { table: "orders", key: "2", after: { id: 2n, owner: "south" } },
      { table: "lines", key: `["2",1]`, after: { order_id: 2n, place: 1 } }
    ])
    break
  }
  expect(shop.tables.lines.values()).toHaveLength(3)

  await expect(openReplica(url)).rejects.toThrow(/has many tables.*"lines", "masses", "orders"/)
  await expect(openReplica(url, { table: "order" })).rejects.toThrow(/has no table "order"/)
  await expect(openReplica(url, { tables: { lines: Order } })).rejects.toMatchObject({
    key: expect.stringMatching(/^lines\//)
  })
})

it("copies a tenant's rows, and sees one move away", async () => {
  const { base, write } = await captured(TableCapture.install("orders", { bucket: "orders", partitionBy: "owner" }))
  const open = (tenant: string) => closing(openReplica(streamUrl(base, tenantStream("orders", tenant))))
  const [first, second] = await Promise.all([open("R&D"), open("new")])
  expect([first.get(1), second.values()]).toEqual([{ id: "1", owner: "R&D" }, []])
  await write("UPDATE orders SET owner = 'new' WHERE id = 1")
  await Promise.all([first.awaitFresh(), second.awaitFresh()])
  expect([first.values(), second.get({ id: 1 })]).toEqual([[], { id: "1", owner: "new" }])
})

it("writes and copies the tables of a published group", async () => {
  const Notes = Collection.make({
    stream: "shop/all",
    table: "a/b",
    schema: Schema.Struct({ id: Schema.Number }),
    key: "id"
  })
  const store = Layer.provideMerge(Notes.layerPublisher(), MemoryStore.layer)
  const url = `${await forTest(
    Effect.flatMap(Layer.build(store), (built) => Effect.provide(startServer(), built))
  )}/shop/all`
  const publisher = await openPublisher(url)
  await expect(publisher.put(1, { id: 1 })).rejects.toThrow(/give each write a `table`/)
  await publisher.batch([{ type: "put", table: "a/b", key: 1, value: { id: 1 } }])
  const { tables } = await closing(openReplica(url, { tables: { "a/b": undefined, unwritten: Order } }))
  expect([tables["a/b"].get(1), tables.unwritten.values()]).toEqual([{ id: 1 }, []])
})

it.for(["one table", "many tables"])("reads a large float as a number, in a stream of %s", async (kind) => {
  const table = kind === "many tables" ? "masses" : undefined
  const stream = "shop/masses"
  const { base, write } = await captured(
    table ? TableCapture.install({ stream, tables: ["*"] }) : TableCapture.install("masses", { stream })
  )
  const masses = await closing(openReplica(`${base}/${stream}`, { table }))
  expect(masses.get(1)).toEqual({ id: 1, grams: 2e16, atoms: "20000000000000000" })
  await write("UPDATE masses SET grams = 12345678901234568.0")
  await masses.awaitFresh()
  expect(masses.get(1)?.grams).toBe(12345678901234568)
})

import { DurableStream } from "@durable-streams/client"
import { type ChangeEvent, createStateSchema, MaterializedState } from "@durable-streams/state"
import { createStreamDB } from "@durable-streams/state/db"
import { expect, it } from "@effect/vitest"
import {
  type Change,
  Compaction,
  FeedProducer,
  MemoryStore,
  SnapshotProducer,
  StreamClient
} from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import { fetchClients, request, startServer } from "../support/app.js"
import { collect, eventually, numbers, patch, put, readFeed, remove, textOf } from "../support/data.js"
import { markStream } from "../support/streamKinds.js"

const STREAM = "shop/all"
const services = [MemoryStore.layer, fetchClients()] as const

const order = (id: string, fields = "") => put(`orders/${id}`, `{"id":"${id}"${fields}}`)

const seed = (records: ReadonlyArray<Change>) =>
  Effect.flatMap(
    SnapshotProducer.make({ stream: STREAM, maxPageEntities: 2 }),
    (producer) => producer.produce(Stream.fromIterable(records))
  )

/** A stream of many tables, whose seed has five orders in three pages. */
const setUp = Effect.gen(function*() {
  const producer = yield* FeedProducer.make({ stream: STREAM })
  yield* markStream(STREAM, { hasTables: true })
  yield* seed(numbers(5).map((id) => order(id)))
  const publish = (...changes: Array<Change>) => Effect.zipRight(producer.publishAll(changes), producer.assignPages)
  return { publish, url: `${yield* startServer()}/${STREAM}` }
})

const materialized = (messages: ReadonlyArray<ChangeEvent>) => {
  const state = new MaterializedState()
  state.applyBatch([...messages])
  return state
}

const openStreamDb = (url: string, live: "long-poll" | "sse") =>
  Effect.acquireRelease(
    Effect.promise(async () => {
      const schema = Schema.standardSchemaV1(Schema.Struct({ id: Schema.String, note: Schema.optional(Schema.String) }))
      const state = createStateSchema({ orders: { schema, type: "orders", primaryKey: "id" } })
      const db = createStreamDB({ streamOptions: { url, contentType: "application/json" }, state, live })
      await db.preload()
      return db
    }),
    (db) => Effect.sync(() => db.close())
  )

const tailOffset = (url: string) =>
  Effect.map(request("GET", `${url}?offset=now`), ({ headers }) => headers["stream-next-offset"])

it.scopedLive("a State message has the table, the key and the row as it is spelt, and the feed has the row alone", () =>
  Effect.gen(function*() {
    const { publish, url } = yield* setUp
    const offset = yield* tailOffset(url)
    yield* publish(
      put('a%2Fb/x/"y', '{"n":12345678901234567890.10}'),
      remove("orders/1"),
      put("$table/orders", "{}"),
      put("%24table/1", "{}"),
      put("stray", "not JSON")
    )
    const { text } = yield* request("GET", `${url}?offset=${offset}`)
    expect(text).toContain('"value":{"n":12345678901234567890.10}')
    const upsert = { operation: "upsert" }
    expect(JSON.parse(text)).toEqual([
      { type: "a/b", key: 'x/"y', headers: upsert, value: { n: expect.any(Number) } },
      { type: "orders", key: "1", headers: { operation: "delete" } },
      { type: "$table", key: "orders", headers: upsert, value: {} },
      { type: "%24table", key: "1", headers: upsert, value: {} },
      { type: "$other", key: "stray", headers: upsert, value: "not JSON" }
    ])
    expect((yield* readFeed(`${url}/feed`))[0]).toBe('{"n":12345678901234567890.10}')
  }).pipe(Effect.provide(services)))

it.scopedLive("every route gives the seed and then the changes, also once history is trimmed", () =>
  Effect.gen(function*() {
    const { publish, url } = yield* setUp
    const expectOrders = Effect.fnUntraced(function*(ids: ReadonlyArray<string>) {
      const batches = yield* collect(StreamClient.read(url))
      const offsets = batches.map(({ nextOffset }) => String(nextOffset))
      expect(["-1", ...offsets].toSorted()).toEqual(["-1", ...offsets])
      const events = yield* collect(StreamClient.bootstrap(url))
      const bootstrapped = events.flatMap((event) => event._tag === "Messages" ? event.messages : [])
      const parse = (bodies: typeof bootstrapped) => bodies.map((body): ChangeEvent => JSON.parse(textOf({ body })))
      const theirs = yield* Effect.promise(async () => {
        const response = await new DurableStream({ url }).stream<ChangeEvent>()
        return response.json()
      })
      for (const messages of [parse(batches.flatMap((batch) => batch.messages)), parse(bootstrapped), theirs]) {
        expect([...materialized(messages).getType("orders").keys()].toSorted()).toEqual(ids)
      }
    })
    yield* publish(remove("orders/0"), order("5"))
    yield* expectOrders(numbers(5, 1))
    yield* Compaction.run(STREAM, { trim: true })
    yield* publish(remove("orders/1"))
    yield* expectOrders(numbers(4, 2))
  }).pipe(Effect.provide(services)))

it.scopedLive("an event stream from -1 leads through the seed into the feed", () =>
  Effect.gen(function*() {
    const { publish, url } = yield* setUp
    yield* publish(remove("orders/0"))
    yield* request("POST", url, { "stream-closed": "true" })
    const { text } = yield* request("GET", `${url}?offset=-1&live=sse`)
    const messages = Array.from(text.matchAll(/^data: ?(\[.*)$/gm)).flatMap(([, data]) => JSON.parse(data!))
    expect(messages.map(({ key }) => key)).toEqual([...numbers(5), "0"])
    expect(text.match(/upToDate/g)).toHaveLength(1)
  }).pipe(Effect.provide(services)))

it.scopedLive.each(["long-poll", "sse"] as const)("StreamDB follows by %s", (live) =>
  Effect.gen(function*() {
    const { publish, url } = yield* setUp
    const { collections: { orders } } = yield* openStreamDb(url, live)
    const { collections: { orders: replaced } } = yield* openStreamDb(`${url}?replace=true`, live)
    expect(orders.size).toBe(5)
    yield* publish(order("1", ',"note":"new"'), remove("orders/2"), remove("orders/never"), order("7"))
    yield* eventually(() => orders.has("7") && replaced.has("7"))
    for (const each of [orders, replaced]) {
      expect([...each.keys()].toSorted()).toEqual(["0", "1", "3", "4", "7"])
      expect(each.get("1")).toMatchObject({ note: "new" })
    }
    yield* publish(order("1"), order("8"))
    yield* eventually(() => replaced.has("8"))
    expect(replaced.get("1")).toMatchObject({ id: "1" })
    expect(replaced.get("1")).not.toHaveProperty("note")
  }).pipe(Effect.provide(services)))

it.scopedLive("a patch is refused on every kind of read, until a compaction has folded it", () =>
  Effect.gen(function*() {
    const { publish, url } = yield* setUp
    const offset = yield* tailOffset(url)
    yield* publish(patch("orders/1", '{"note":"patched"}'))
    for (const live of ["", "&live=long-poll", "&live=sse"]) {
      expect(yield* request("GET", `${url}?offset=${offset}${live}`))
        .toMatchObject({ status: 409, text: expect.stringContaining("is a patch") })
    }
    yield* Compaction.run(STREAM)
    const { collections } = yield* openStreamDb(url, "long-poll")
    expect(collections.orders.get("1")).toMatchObject({ note: "patched" })
  }).pipe(Effect.provide(services)))

it.scopedLive("after a new seed, a reader is told to start again, wherever it stood", () =>
  Effect.gen(function*() {
    const { url } = yield* setUp
    const inSeed = (yield* request("GET", url)).headers["stream-next-offset"]
    const atTail = yield* tailOffset(url)
    const waiting = yield* Effect.fork(request("GET", `${url}?offset=${atTail}&live=long-poll&timeout=30`))
    yield* seed([order("9")])
    expect((yield* waiting).status).toBe(410)
    for (const offset of [inSeed, atTail]) expect((yield* request("GET", `${url}?offset=${offset}`)).status).toBe(410)
    expect(JSON.parse((yield* request("GET", url)).text)).toMatchObject([{ key: "9" }])
  }).pipe(Effect.provide(services)))

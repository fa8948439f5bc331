import * as HttpClient from "@effect/platform/HttpClient"
import { SqlClient } from "@effect/sql/SqlClient"
import { describe, expect, it } from "@effect/vitest"
import { Collection, Compaction, FeedConsumer, MemoryStore, StartFrom, type Store } from "effect-datareplication"
import { layerInProcess } from "effect-datareplication/testing"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import * as TestClock from "effect/TestClock"
import { ensureStream } from "../../src/log/streams/streamLifecycle.js"
import { UNSEEDED } from "../../src/log/streams/streamRecords.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { clients } from "../support/app.js"
import { collect, eventually, textOf } from "../support/data.js"
import { injectedFailure, perRecordStore, SQL_STORES } from "../support/stores.js"
import { built, keyOf, Price, price, Prices, SERVER, shown, watch } from "./shop.js"

const served = <E, I>(store: Layer.Layer<Store | I, E>) =>
  Layer.provideMerge(clients(), Layer.provideMerge(layerInProcess(), store))
const replica = built(Prices.Replica, Prices.layerReplica(SERVER))

it.scopedLive("writes are keyed JSON entities, and a refused value stores nothing of its batch", () =>
  Effect.gen(function*() {
    const publisher = yield* built(Prices.Publisher, Prices.layerPublisher())
    const Positive = Collection.make({
      ...Prices,
      schema: Price.pipe(Schema.filter(({ cents }) => cents > 0n || "must cost something"))
    })
    const strict = yield* built(Positive.Publisher, Positive.layerPublisher())
    expect((yield* Effect.flip(strict.putAll([price("tea", 1), price("air", 0)]))).message).toMatch(
      /must cost something/
    )
    yield* publisher.put(price("tea", 400))
    yield* publisher.update(keyOf("tea"), { cents: 5n, note: undefined })
    yield* publisher.remove(keyOf("tea"))
    const entities = yield* collect(
      Stream.take(FeedConsumer.streamEntities(`${SERVER}/a/b/feed`, StartFrom.beginning, { follow: true }), 3)
    )
    expect(entities.map((entity) => `${entity.header.operation} ${entity.header.key} ${textOf(entity)}`)).toEqual([
      `PUT ["tea","eu"] {"product":"tea","region":"eu","cents":"400"}`,
      `PATCH ["tea","eu"] {"set":{"cents":"5"},"unset":["note"]}`,
      `DELETE ["tea","eu"] `
    ])
  }).pipe(Effect.provide(served(MemoryStore.layer))))

it.scopedLive("an update sets null, replaces objects, makes no record, and folds the same in a compaction", () =>
  Effect.gen(function*() {
    class Item extends Schema.Class<Item>("Item")({
      id: Schema.Number,
      size: Schema.NullOr(Schema.Number),
      tags: Schema.Record({ key: Schema.String, value: Schema.Number })
    }) {}
    const Items = Collection.make({ stream: "a/b", schema: Item, key: "id" })
    const publisher = yield* built(Items.Publisher, Items.layerPublisher())
    const early = yield* built(Items.Replica, Items.layerReplica(SERVER))
    yield* Effect.zipRight(publisher.put(new Item({ id: 1, size: 2, tags: { a: 1 } })), early.awaitFresh)
    yield* publisher.updateAll([[{ id: 1 }, { size: null, tags: { b: 2 } }], [{ id: 2 }, { size: 1 }]])
    expect((yield* Effect.flip(publisher.update({ id: 1 }, { size: NaN }))).message).toMatch(/JSON has no NaN/)
    yield* Effect.zipRight(Compaction.run("a/b", { trim: true }), early.awaitFresh)
    for (const { values } of [early, yield* built(Items.Replica, Items.layerReplica(SERVER))]) {
      expect(yield* values).toEqual([new Item({ id: 1, size: null, tags: { b: 2 } })])
    }
  }).pipe(Effect.provide(served(MemoryStore.layer))))

describe.for(SQL_STORES)("on %s", ([, store]) => {
  const withStore = <A, E, R>(test: Effect.Effect<A, E, R>) =>
    Effect.provide(Effect.scoped(test), served(store() as Layer.Layer<Store | SqlClient, unknown>))

  it.live("writes are part of the surrounding transaction", () =>
    withStore(Effect.gen(function*() {
      const sql = yield* SqlClient
      const publisher = yield* built(Prices.Publisher, Prices.layerPublisher())
      const copy = yield* replica
      const batches = yield* watch(copy)
      yield* Effect.ignore(sql.withTransaction(Effect.zipRight(publisher.put(price("undone", 1)), Effect.fail("no"))))
      yield* sql.withTransaction(
        Effect.all([publisher.put(price("a", 1)), Effect.sleep(30), publisher.put(price("b", 2))])
      )
      yield* copy.awaitFresh
      expect(shown(yield* copy.values)).toEqual(["a=1", "b=2"])
      yield* eventually(() => batches.length === 2)
      expect(batches).toEqual(["", "a >1,b >2"])
    })))

  it.live("of several instances that start together, one seeds, and no later one does", () =>
    withStore(Effect.gen(function*() {
      let runs = 0
      const seed = Stream.unwrap(Effect.delay(Effect.sync(() => Stream.make(price("seed", ++runs))), 50))
      const start = built(Prices.Publisher, Prices.layerPublisher({ seed }))
      const [first] = yield* Effect.all([Effect.flatMap(replica, ({ values }) => values), start, start, start], {
        concurrency: "unbounded"
      })
      yield* (yield* start).remove(keyOf("seed"))
      yield* Effect.zipRight(Compaction.run("a/b", { trim: true }), start)
      expect([runs, shown(first), yield* (yield* replica).values]).toEqual([1, ["seed=1"], []])
    })))
})

it.scoped("when the seeding instance dies, no replica gets ready until another has taken over", () =>
  Effect.gen(function*() {
    let isDead = false
    const hasBegun = yield* Deferred.make<void>()
    const dying = perRecordStore(
      yield* repositories,
      (_, call) => Effect.suspend(() => isDead ? injectedFailure() : call)
    )
    const half = Stream.concat(
      Stream.make(price("half", 1)),
      Stream.execute(Effect.zipRight(Deferred.succeed(hasBegun, undefined), Effect.never))
    )
    const first = yield* Effect.fork(
      built(Prices.Publisher, Layer.provide(Prices.layerPublisher({ seed: half }), dying))
    )
    yield* Deferred.await(hasBegun)
    isDead = true
    yield* Fiber.interrupt(first)
    const waiting = yield* Effect.fork(replica)
    yield* Effect.fork(built(Prices.Publisher, Prices.layerPublisher({ seed: [price("whole", 2)] })))
    yield* TestClock.adjust("5 seconds")
    expect(waiting.unsafePoll()).toBeNull()
    yield* eventually(Effect.map(TestClock.adjust("5 seconds"), () => waiting.unsafePoll()))
    expect(shown(yield* (yield* Fiber.join(waiting)).values)).toEqual(["whole=2"])
  }).pipe(Effect.provide(served(MemoryStore.layer)), Logger.withMinimumLogLevel(LogLevel.None)))

it.scopedLive("a stream that is made between a replica's first two requests is not taken for an empty one", () =>
  Effect.gen(function*() {
    const store = yield* repositories
    const racing = HttpClient.tapRequest(({ method }) =>
      method === "HEAD" ? Effect.orDie(ensureStream(store, Prices, UNSEEDED)) : Effect.void
    )
    const start = Effect.delay(built(Prices.Publisher, Prices.layerPublisher({ seed: [price("a", 1)] })), 100)
    const [values] = yield* Effect.all([
      Effect.flatMap(Effect.updateService(replica, HttpClient.HttpClient, racing), (copy) => copy.values),
      start
    ], { concurrency: 2 })
    expect(shown(values)).toEqual(["a=1"])
  }).pipe(Effect.provide(served(MemoryStore.layer)), Logger.withMinimumLogLevel(LogLevel.None)))

it.scopedLive("a seed that repeats a key is refused, and the next start seeds again", () =>
  Effect.gen(function*() {
    const start = (...seed: Array<Price>) => built(Prices.Publisher, Prices.layerPublisher({ seed }))
    expect((yield* Effect.flip(start(price("a", 1), price("a", 2)))).message).toMatch(/twice/)
    yield* start(price("a", 3))
    expect(shown(yield* (yield* replica).values)).toEqual(["a=3"])
  }).pipe(Effect.provide(served(MemoryStore.layer))))

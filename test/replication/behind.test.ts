import { SqlClient } from "@effect/sql/SqlClient"
import { expect, it } from "@effect/vitest"
import { MemoryStore, ReplicaSink, type ReplicaStatus, Replicator, StreamClient } from "effect-datareplication"
import { SqlSink } from "effect-datareplication/sql"
import { layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import * as TestClock from "effect/TestClock"
import { sqliteClientLayer } from "../../src/database/sqlite/sqliteClient.js"
import { built, keyOf, price, Prices, SERVER } from "../collection/shop.js"
import { clients } from "../support/app.js"
import { setBehind } from "../support/behind.js"
import { collect, eventually, put } from "../support/data.js"
import { contentOf, URL } from "../support/replicas.js"

const services = Layer.provideMerge(clients(), Layer.provideMerge(layerInProcess(), MemoryStore.layer))

const streamThatIsBehind = Effect.gen(function*() {
  yield* StreamClient.create(URL)
  yield* StreamClient.publish(URL, [put("a", `{"id":"a"}`)])
  yield* setBehind("being mended")
})

/** Moves the clock on until a fiber has ended. */
const outwait = <A, E>(fiber: Fiber.Fiber<A, E>) =>
  Effect.zipRight(
    eventually(Effect.zipRight(TestClock.adjust("2 seconds"), Effect.map(Fiber.poll(fiber), Option.isSome))),
    Fiber.join(fiber)
  )

it.scoped("a follower applies what is served, and is live only while its stream is not behind", () =>
  Effect.gen(function*() {
    yield* streamThatIsBehind
    const sink = yield* ReplicaSink.memory()
    let status: ReplicaStatus | undefined
    let upToDates = 0
    yield* Effect.forkScoped(Replicator.run(URL, sink, {
      follow: true,
      onStatus: (next) => Effect.sync(() => {
        status = next
      }),
      onEvent: ({ _tag }) => Effect.sync(() => {
        if (_tag === "UpToDate") upToDates++
      })
    }))
    yield* eventually(Effect.map(sink.records, (records) => records.has("a")))
    for (const round of [0, 1]) {
      yield* eventually(() => status?.behind === "being mended")
      expect([status?.state, upToDates]).toEqual(["loading", round])
      yield* setBehind(undefined)
      yield* eventually(() => upToDates === round + 1)
      expect(status).toEqual({ state: "live", lagSeconds: 0 })
      yield* setBehind("being mended")
    }
  }).pipe(Effect.provide(services)))

it.scoped("a follower pauses when every answer contradicts the one before", () =>
  Effect.gen(function*() {
    yield* streamThatIsBehind
    const context = yield* Effect.context<Layer.Layer.Success<typeof services>>()
    let answers = 0
    const contradict = ({ behind, state }: ReplicaStatus) => {
      if (behind === undefined && state !== "live") return Effect.void
      answers++
      return setBehind(behind === undefined ? "being mended" : undefined).pipe(Effect.orDie, Effect.provide(context))
    }
    yield* Effect.forkScoped(Replicator.run(URL, yield* ReplicaSink.memory(), { follow: true, onStatus: contradict }))
    yield* eventually(() => answers >= 9)
    // The test's clock stands still, so only a follower that does not pause asks again meanwhile.
    yield* Effect.repeatN(StreamClient.head(URL), 50)
    expect(answers).toBe(9)
  }).pipe(Effect.provide(services)))

it.scoped("a single run fails with the reason if its stream stays behind, and succeeds if it catches up", () =>
  Effect.gen(function*() {
    yield* streamThatIsBehind
    const sink = yield* ReplicaSink.memory()
    const error = yield* outwait(yield* Effect.fork(Effect.flip(Replicator.run(URL, sink))))
    expect(error.message).toMatch(/behind its source: being mended/)
    expect(yield* contentOf(sink)).toEqual({ a: `{"id":"a"}` })

    const reading = yield* Effect.fork(Effect.flip(Stream.runDrain(StreamClient.read(URL))))
    expect((yield* outwait(reading)).message).toMatch(/being mended/)

    const catchesUp = ({ behind }: ReplicaStatus) => behind ? Effect.orDie(setBehind(undefined)) : Effect.void
    const context = yield* Effect.context<Layer.Layer.Success<typeof services>>()
    const run = Replicator.run(URL, sink, { onStatus: (status) => Effect.provide(catchesUp(status), context) })
    yield* outwait(yield* Effect.fork(run))
  }).pipe(Effect.provide(services)))

it.scoped("a copy in columns commits its load while the stream is behind", () =>
  Effect.gen(function*() {
    yield* streamThatIsBehind
    const sql = yield* SqlClient
    yield* sql`CREATE TABLE copy (id TEXT PRIMARY KEY)`
    yield* sql`INSERT INTO copy VALUES ('old')`
    const sink = yield* SqlSink.columns({ table: "copy" })
    const tags: Array<string> = []
    const onEvent = ({ _tag }: { _tag: string }) => Effect.sync(() => tags.push(_tag))
    yield* Effect.forkScoped(Replicator.run(URL, sink, { follow: true, onEvent }))
    yield* eventually(() => tags.includes("Changes"))
    expect(yield* sql`SELECT id FROM copy`).toEqual([{ id: "a" }])
    expect(tags).toEqual(["SnapshotStarted", "SnapshotLoaded", "Changes"])
  }).pipe(Effect.provide([services, sqliteClientLayer(":memory:")])))

it.scoped("a replica is checked and repaired at once while its stream is behind, with a warning", () =>
  Effect.gen(function*() {
    yield* streamThatIsBehind
    yield* setBehind(undefined)
    yield* Replicator.run(URL, yield* SqlSink.make())
    yield* setBehind("being mended")
    const sql = yield* SqlClient
    yield* sql`DELETE FROM replica`
    const warnings: Array<string> = []
    const logger = Logger.replace(Logger.defaultLogger, Logger.make(({ message }) => warnings.push(String(message))))
    const verify = Effect.provide(collect(SqlSink.verify(URL, { repair: true })), logger)
    expect(yield* verify).toMatchObject([{ key: "a", problem: "missing" }])
    expect(warnings).toEqual([expect.stringContaining("is behind its table")])
    expect(yield* verify).toEqual([])
  }).pipe(Effect.provide([services, sqliteClientLayer(":memory:")])))

it.scoped("awaitFresh waits for as long as the stream is behind, while the replica serves", () =>
  Effect.gen(function*() {
    const publisher = yield* built(Prices.Publisher, Prices.layerPublisher())
    yield* publisher.putAll([price("tea", 1)])
    const replica = yield* built(Prices.Replica, Prices.layerReplica(SERVER))
    yield* replica.awaitFresh
    yield* setBehind("being mended")
    const fresh = yield* Effect.fork(replica.awaitFresh)
    yield* Effect.repeatN(TestClock.adjust("5 seconds"), 20)
    expect(yield* Fiber.poll(fresh)).toEqual(Option.none())
    expect(yield* replica.get(keyOf("tea"))).toEqual(Option.some(price("tea", 1)))
    yield* setBehind(undefined)
    yield* outwait(fresh)
  }).pipe(Effect.provide(services)))

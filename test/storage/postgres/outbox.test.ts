import { SqlClient } from "@effect/sql/SqlClient"
import { describe, expect, inject, it } from "@effect/vitest"
import { ContentId, FeedProducer, StoreCoordinator, StreamClient } from "effect-datareplication"
import { PostgresStore } from "effect-datareplication/postgres"
import { SqlSink } from "effect-datareplication/sql"
import { layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Redacted from "effect/Redacted"
import { clients } from "../../support/app.js"
import { eventually, numbers, put, readFeed } from "../../support/data.js"
import { URL } from "../../support/replicas.js"
import { postgresStore, scratchSchema } from "../../support/stores.js"

const services = Layer.merge(
  FeedProducer.layer({ stream: "a/b" }),
  Layer.provide(clients(), layerInProcess({ assignPages: true }))
)
const onNode = (schema = scratchSchema()) => Effect.provide(Layer.provideMerge(services, postgresStore(schema)))

/** Runs `before` in a transaction, and gives the effect that runs `after` in it and commits. */
const paused = Effect.fnUntraced(
  function*<A, E, R, E2, R2>(level: string, before: Effect.Effect<unknown, E, R>, after: Effect.Effect<A, E2, R2>) {
    const sql = yield* SqlClient
    const [reached, release] = [yield* Effect.makeLatch(), yield* Effect.makeLatch()]
    const start = sql`SET TRANSACTION ISOLATION LEVEL ${sql.literal(level)}; SELECT 1`
    const fiber = yield* Effect.fork(
      sql.withTransaction(Effect.all([start, before, reached.open, release.await, after]))
    )
    yield* reached.await
    return Effect.zipRight(release.open, Fiber.join(fiber))
  }
)

describe.for(["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])("under %s", (level) => {
  const publish = FeedProducer.publish(put("a"))

  it.live("a transaction that began before a close cannot grow the stream", () =>
    Effect.gen(function*() {
      const finish = yield* paused(level, Effect.void, publish)
      yield* StreamClient.close(URL)
      expect(yield* Effect.flip(finish)).toMatchObject({
        reason: level === "READ COMMITTED" ? "Closed" : "Unavailable"
      })
      expect([yield* FeedProducer.assignPages, yield* readFeed(`${URL}/feed`)]).toEqual([0, []])
    }).pipe(onNode()))

  it.live("one that began before a delete and a create publishes to the new stream, or fails", () =>
    Effect.gen(function*() {
      const finish = yield* paused(level, Effect.void, publish)
      yield* Effect.zipRight(StreamClient.delete(URL), StreamClient.create(URL))
      const committed = yield* Effect.isSuccess(finish)
      yield* FeedProducer.assignPages
      expect([committed, (yield* readFeed(`${URL}/feed`)).length]).toEqual(
        level === "READ COMMITTED" ? [true, 1] : [false, 0]
      )
    }).pipe(onNode()))

  it.live("a delete waits for one that has published", () =>
    Effect.gen(function*() {
      const sql = yield* SqlClient
      const finish = yield* paused(level, publish, Effect.void)
      const deleting = yield* Effect.fork(StreamClient.delete(URL))
      yield* eventually(
        Effect.map(sql`SELECT 1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted`, ({ length }) => length > 0)
      )
      expect([(yield* StreamClient.head(URL)).closed, deleting.unsafePoll()]).toEqual([false, null])
      yield* Effect.zipRight(finish, Fiber.join(deleting))
    }).pipe(onNode()))

  it.live("unrelated transactions do not fail each other", () =>
    Effect.gen(function*() {
      const sql = yield* SqlClient
      const start = sql`SET TRANSACTION ISOLATION LEVEL ${sql.literal(level)}; SELECT 1`
      yield* Effect.forEach(
        numbers(200),
        (key) => sql.withTransaction(Effect.zipRight(start, FeedProducer.publish(put(key)))),
        { concurrency: 8 }
      )
      yield* FeedProducer.assignPages
      expect(new Set(yield* readFeed(`${URL}/feed`)).size).toBe(200)
    }).pipe(onNode()))
})

it.live("an append and an open transaction that have the same content ID give one entity", () =>
  Effect.gen(function*() {
    const sql = yield* SqlClient
    const change = { ...put("a"), contentId: ContentId("same") }
    const commit = yield* paused("READ COMMITTED", FeedProducer.publish(change), Effect.void)
    const append = yield* Effect.fork(StreamClient.publish(URL, [change, put("b")]))
    const waiting =
      sql`SELECT 1 FROM pg_stat_activity WHERE wait_event = 'transactionid' AND query LIKE '%excluded.page%'`
    yield* eventually(Effect.map(waiting, (rows) => rows.length > 0))
    yield* commit
    yield* Fiber.join(append)
    yield* FeedProducer.assignPages
    expect(yield* readFeed(`${URL}/feed`)).toEqual([`"a"`, `"b"`])
  }).pipe(onNode()))

it.live("publishing reads no entity, so a long transaction elsewhere cannot make it dearer", () => {
  const schema = scratchSchema()
  return Effect.gen(function*() {
    const sql = yield* SqlClient
    const scans = sql`SELECT seq_tup_read + idx_tup_fetch AS n FROM pg_stat_xact_user_tables
      WHERE schemaname = ${schema} AND relname = 'datareplication_entity'`
    yield* FeedProducer.publishAll(numbers(50).map((key) => put(key)))
    const [before, , after] = yield* sql.withTransaction(Effect.all([scans, FeedProducer.publish(put("a")), scans]))
    expect(after).toEqual(before)
  }).pipe(Effect.provide(Layer.provideMerge(FeedProducer.layer({ stream: "a/b" }), postgresStore(schema))))
})

/** A user's coordinator, which passes on only what the public interface has. */
const wrapCoordinator = Layer.effect(
  StoreCoordinator,
  Effect.map(
    StoreCoordinator,
    (inner) => StoreCoordinator.of({ ...inner, exclusive: (streams, closing) => inner.exclusive(streams, closing) })
  )
)

it.live.each([
  { coordinator: "the store's own", wrapper: Layer.empty },
  { coordinator: "a wrapped", wrapper: wrapCoordinator }
])(
  "streams that wait for their locks hold up no other's assignment, with $coordinator coordinator",
  ({ wrapper }) =>
    Effect.gen(function*() {
      const names = numbers(12).map((name) => `held/${name}`)
      const coordinator = yield* StoreCoordinator
      const held = yield* Effect.forEach(names, (stream) => FeedProducer.make({ stream }))
      const release = yield* paused("READ COMMITTED", coordinator.exclusive(names)(Effect.void), Effect.void)
      yield* Effect.forEach(held, (producer) => producer.publish(put("a")))
      yield* FeedProducer.publish(put("free"))
      yield* eventually(Effect.map(FeedProducer.offset, Number))
      yield* release
      yield* eventually(Effect.every(held, ({ offset }) => Effect.map(offset, (at) => Number(at) === 1)))
      expect(yield* readFeed(`${URL}/feed`)).toEqual([`"free"`])
    }).pipe(
      Effect.provide(services),
      Effect.provide(wrapper),
      Effect.provide(postgresStore(scratchSchema())),
      Logger.withMinimumLogLevel(LogLevel.None)
    )
)

it.live("sinks that start together create their tables once", () => {
  const schema = scratchSchema()
  return Effect.map(
    Effect.replicateEffect(SqlSink.make({ table: `${schema}.replica` }), 8, { concurrency: 8 }),
    (sinks) => expect(sinks).toHaveLength(8)
  ).pipe(Effect.provide(postgresStore(schema)))
})

it.live("waiting for the pool for longer than the connect time-out is no failure", () =>
  Effect.gen(function*() {
    const sql = yield* SqlClient
    const slowly = sql.withTransaction(Effect.zipRight(FeedProducer.publish(put("a")), sql`SELECT pg_sleep(0.3)`))
    yield* Effect.replicateEffect(slowly, 10, { concurrency: 10 })
    expect(yield* FeedProducer.assignPages).toBe(10)
  }).pipe(Effect.provide(Layer.provideMerge(
    FeedProducer.layer({ stream: "a/b" }),
    PostgresStore.layer({
      url: Redacted.make(inject("databaseUrl")),
      schema: scratchSchema(),
      maxConnections: 1,
      connectTimeout: 2000
    })
  ))))

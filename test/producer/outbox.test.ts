import { SqlClient } from "@effect/sql/SqlClient"
import { describe, expect, it } from "@effect/vitest"
import { FeedConsumer, FeedProducer, StartFrom, StreamClient } from "effect-datareplication"
import { layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import { clients } from "../support/app.js"
import { bodiesOf, clockAt, collect, eventually, json, numbers, readFeed, texts } from "../support/data.js"
import { postgresStore, scratchSchema, SQL_STORES } from "../support/stores.js"

const URL = "http://test/a/b"
const FEED = `${URL}/feed`
const inProcess = Layer.provide(clients(), layerInProcess())
const publish = (text: string) => FeedProducer.publishAll(texts(text))

it.live.each(SQL_STORES)(
  "on %s, publish commits or rolls back with the user's rows",
  ([, store]) =>
    Effect.gen(function*() {
      const sql = yield* SqlClient
      const table = sql(`orders_${process.pid}`)
      yield* sql`CREATE TABLE ${table} (id TEXT)`
      yield* Effect.addFinalizer(() => Effect.orDie(sql`DROP TABLE ${table}`))
      const order = (id: string) => Effect.zipRight(sql`INSERT INTO ${table} VALUES (${id})`, publish(id))
      yield* Effect.flip(sql.withTransaction(Effect.zipRight(order("undone"), Effect.fail("no"))))
      yield* sql.withTransaction(
        Effect.zipRight(
          order("kept"),
          Effect.flip(sql.withTransaction(Effect.zipRight(order("inner"), Effect.fail("no"))))
        )
      )
      yield* eventually(Effect.map(readFeed(FEED), ({ length }) => length > 0))
      expect([yield* sql`SELECT id FROM ${table}`, yield* readFeed(FEED)]).toEqual([[{ id: "kept" }], ["kept"]])
    }).pipe(
      Effect.scoped,
      Effect.provide(
        Layer.provideMerge(Layer.merge(inProcess, FeedProducer.layerAssigning({ stream: "a/b" })), store())
      )
    )
)

describe("on PostgreSQL", () => {
  const node = (schema: string) =>
    Layer.provideMerge(Layer.merge(inProcess, FeedProducer.layer({ stream: "a/b" })), postgresStore(schema))

  /** Publishes in a transaction that stays open until the returned effect commits it. */
  const openTransaction = Effect.fnUntraced(function*(text: string) {
    const [published, release] = [yield* Effect.makeLatch(), yield* Effect.makeLatch()]
    const fiber = yield* Effect.fork(
      (yield* SqlClient).withTransaction(Effect.all([publish(text), published.open, release.await]))
    )
    yield* published.await
    return Effect.zipRight(release.open, Fiber.join(fiber))
  })

  it.live("a long transaction stalls nobody, and its old entity still reaches a consumer that has passed its time", () =>
    Effect.gen(function*() {
      const commit = yield* Effect.withClock(openTransaction("late"), clockAt(() => Date.now() - 3_600_000))
      yield* Effect.zipRight(publish("early"), FeedProducer.assignPages)
      yield* StreamClient.append(URL, json("1"))
      const seen = yield* collect(FeedConsumer.streamEntities(FEED, StartFrom.beginning))
      yield* Effect.zipRight(commit, FeedProducer.assignPages)
      expect([seen.length, yield* readFeed(FEED, StartFrom.checkpoint(seen.at(-1)!.checkpoint))]).toEqual([2, ["late"]])
    }).pipe(Effect.provide(node(scratchSchema()))))

  it.live("closing a stream waits for an open transaction, and keeps its entity", () =>
    Effect.gen(function*() {
      const sql = yield* SqlClient
      const commit = yield* openTransaction("last")
      const closing = yield* Effect.fork(StreamClient.close(URL))
      yield* eventually(
        Effect.map(sql`SELECT 1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted`, ({ length }) => length > 0)
      )
      yield* Effect.zipRight(commit, Fiber.join(closing))
      expect(yield* bodiesOf(FeedConsumer.streamEntities(FEED, StartFrom.beginning, { follow: true }))).toEqual([
        "last"
      ])
    }).pipe(Effect.provide(node(scratchSchema()))))

  it.scopedLive("changes made in turn under a row lock keep their order, whatever the nodes' clocks", () =>
    Effect.gen(function*() {
      const schema = scratchSchema()
      const nodes = yield* Effect.forEach(
        [60_000, 0, -60_000],
        (skew) =>
          Effect.map(Layer.build(node(schema)), (context) => ({ context, clock: clockAt(() => Date.now() + skew) }))
      )
      const onFirst = Effect.provide(nodes[0]!.context)
      yield* Effect.flatMap(SqlClient, (sql) => sql`CREATE TABLE ${sql(schema)}.counter AS SELECT 0 AS n`).pipe(onFirst)
      const increment = Effect.flatMap(
        SqlClient,
        (sql) =>
          sql.withTransaction(
            Effect.flatMap(
              sql<{ n: number }>`UPDATE ${sql(schema)}.counter SET n = n + 1 RETURNING n`,
              ([row]) => publish(`${row!.n}`)
            )
          )
      )
      yield* Effect.forEach(
        nodes,
        ({ clock, context }, index) =>
          increment.pipe(
            Effect.repeatN(4),
            Effect.zipLeft(index === 1 ? FeedProducer.assignPages : Effect.void),
            Effect.repeatN(1),
            Effect.withClock(clock),
            Effect.provide(context)
          ),
        {
          concurrency: 3
        }
      )
      expect(yield* Effect.zipRight(FeedProducer.assignPages, readFeed(FEED)).pipe(onFirst)).toEqual(numbers(30, 1))
    }))
})

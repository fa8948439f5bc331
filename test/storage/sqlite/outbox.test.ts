import * as SqliteClient from "@effect/sql-sqlite-node/SqliteClient"
import { SqlClient } from "@effect/sql/SqlClient"
import { expect, it } from "@effect/vitest"
import Sqlite from "better-sqlite3"
import { Body, ContentId, FeedProducer, StreamClient, StreamRepository } from "effect-datareplication"
import { SqliteStore } from "effect-datareplication/sqlite"
import { layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as TestClock from "effect/TestClock"
import { randomBytes } from "node:crypto"
import { vi } from "vitest"
import { yieldToEventLoop } from "../../../src/internal/eventLoop.js"
import { clients } from "../../support/app.js"
import { scratchFile } from "../../support/cleanup.js"
import { eventually, numbers, put, readFeed } from "../../support/data.js"
import { URL } from "../../support/replicas.js"
import { sqliteStore } from "../../support/stores.js"

const services = Layer.merge(FeedProducer.layer({ stream: "a/b" }), Layer.provide(clients(), layerInProcess()))
const otherProcess = (file: string) =>
  Effect.acquireRelease(
    Effect.sync(() => new Sqlite(file, { timeout: 0 })),
    (other) => Effect.sync(() => other.close())
  )

it.live("a publish that fails in a shared transaction undoes itself and nothing else", () =>
  Effect.gen(function*() {
    const sql = yield* SqlClient
    const gone = yield* FeedProducer.make({ stream: "a/gone" })
    yield* StreamClient.delete("http://test/a/gone")
    yield* sql`CREATE TABLE item (id TEXT)`
    yield* sql`CREATE TRIGGER poison BEFORE INSERT ON datareplication_entity WHEN NEW.entity_key = 'poison'
      BEGIN SELECT RAISE(ABORT, 'no'); END`
    yield* sql`CREATE TRIGGER poison_run BEFORE INSERT ON datareplication_run WHEN NEW.block LIKE '%-r02'
      BEGIN SELECT RAISE(ABORT, 'no'); END`
    // The first is stored as rows, since it has an ID of its own, and the second as three runs.
    const rows = [...numbers(600).map((key) => put(key)), { ...put("poison"), contentId: ContentId("poison") }]
    const runs = numbers(3000).map((key) => put(key))
    const failsLate = Effect.orElse(FeedProducer.publishAll(rows), () => FeedProducer.publishAll(runs))
    yield* sql.withTransaction(Effect.all([
      Effect.forEach(
        numbers(100),
        (id) => Effect.zipRight(sql`INSERT INTO item VALUES (${id})`, FeedProducer.publish(put(id)))
      ),
      Effect.forEach(
        numbers(100),
        (id) => Effect.flip(id.endsWith("0") ? Effect.asVoid(failsLate) : Effect.asVoid(gone.publish(put(id))))
      )
    ], { concurrency: 2 }))
    expect([(yield* sql`SELECT * FROM item`).length, yield* FeedProducer.assignPages]).toEqual([100, 100])
  }).pipe(Effect.provide(Layer.provideMerge(services, sqliteStore()))))

it.scopedLive("a transaction starts as a writer, and a refused commit ends it", () => {
  const file = scratchFile("store.db")
  return Effect.gen(function*() {
    const sql = yield* SqlClient
    const other = yield* otherProcess(file)
    yield* sql.withTransaction(Effect.sync(() => expect(() => other.exec("BEGIN IMMEDIATE")).toThrow(/locked/)))
    other.exec("CREATE TABLE a (id PRIMARY KEY); CREATE TABLE b (id REFERENCES a DEFERRABLE INITIALLY DEFERRED)")
    expect((yield* Effect.exit(sql.withTransaction(sql`INSERT INTO b VALUES (1)`)))._tag).toBe("Failure")
    yield* Effect.flip(sql.withTransaction(Effect.zipRight(sql`INSERT INTO a VALUES (2)`, Effect.fail("no"))))
    yield* sql.withTransaction(sql`INSERT INTO a VALUES (1)`)
    expect(other.prepare("SELECT id FROM a UNION ALL SELECT id FROM b").pluck().all()).toEqual([1])
  }).pipe(Effect.provide(sqliteStore(file)))
})

it.scopedLive.each(["our client", "the user's client"])(
  "with %s, reads go on while writes wait for another process",
  (kind) => {
    const file = scratchFile("store.db")
    const store = kind === "our client"
      ? sqliteStore(file)
      : Layer.provideMerge(SqliteStore.layerFromClient, SqliteClient.layer({ filename: file }))
    return Effect.gen(function*() {
      const sql = yield* SqlClient
      const other = yield* otherProcess(file)
      other.exec("BEGIN IMMEDIATE")
      const own = kind === "our client" ? [sql`CREATE TABLE a (id)`, sql.withTransaction(sql`CREATE TABLE b (id)`)] : []
      const writing = yield* Effect.fork(
        Effect.all([FeedProducer.publish(put("a")), StreamClient.publish(URL, [put("b")]), ...own], { concurrency: 4 })
      )
      // The lock's holder is on this event loop, so a wait in the driver would end in a failure.
      yield* Effect.repeatN(Effect.zipRight(yieldToEventLoop, readFeed(`${URL}/feed`)), 20)
      expect(writing.unsafePoll()).toBe(null)
      other.exec("COMMIT")
      yield* Effect.zipRight(Fiber.join(writing), FeedProducer.assignPages)
      expect([(yield* readFeed(`${URL}/feed`)).length, yield* sql`PRAGMA busy_timeout`]).toEqual([2, [{
        timeout: own.length ? 0 : 5000
      }]])
    }).pipe(Effect.provide(Layer.provideMerge(services, store)))
  }
)

it.live("a batch is stored and cut without giving the event loop to a writer that would block it", () => {
  const file = scratchFile("store.db")
  return Effect.gen(function*() {
    // Unlike this one, a connection with a time-out would wait for a lock that its own thread holds.
    const own = yield* otherProcess(file)
    const producer = yield* FeedProducer.make({ stream: "a/b", maxPageEntities: 100 })
    const write = Effect.try(() => own.exec("BEGIN IMMEDIATE; COMMIT"))
    const batch = numbers(300).map((key) => ({ key, body: Body.fromUtf8(randomBytes(750).toString("base64")) }))
    const store = Effect.all([producer.publishAll(batch), producer.assignPages, StreamClient.publish(URL, batch)])
    yield* Effect.raceFirst(store, Effect.forever(Effect.zipRight(yieldToEventLoop, write)))
    // The last of the batch is a row.
    expect(own.prepare("SELECT sum(count) FROM datareplication_run WHERE page >= 0").pluck().get()).toBe(599)
  }).pipe(Effect.scoped, Effect.provide(Layer.provideMerge(services, sqliteStore(file))))
})

it.effect("an idle server sleeps until something is due", () =>
  Effect.gen(function*() {
    const streams = yield* StreamRepository
    const listDue = vi.spyOn(streams as { listDue: typeof streams.listDue }, "listDue")
    yield* StreamClient.create(URL, { ttlSeconds: 3 * 86_400 })
    yield* TestClock.adjust("2 days")
    expect(listDue.mock.calls.length).toBeLessThan(12)
    yield* eventually(
      Effect.zipRight(TestClock.adjust("1 day"), Effect.map(streams.list(-1, 1), ({ length }) => length === 0))
    )
  }).pipe(
    Effect.provide(
      clients().pipe(Layer.provide(layerInProcess({ assignPages: true })), Layer.provideMerge(sqliteStore()))
    )
  ))

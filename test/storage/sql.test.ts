import { SqlClient } from "@effect/sql/SqlClient"
import { describe, expect, inject, it } from "@effect/vitest"
import Sqlite from "better-sqlite3"
import { Body, Compaction, ContentId, FeedProducer, StartFrom, StreamClient } from "effect-datareplication"
import { PostgresStore } from "effect-datareplication/postgres"
import { layerInProcess } from "effect-datareplication/testing"
import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import { statSync, writeFileSync } from "node:fs"
import { inspect } from "node:util"
import { vi } from "vitest"
import { makeDatabase } from "../../src/database/Database.js"
import { migrate, MIGRATIONS } from "../../src/storage/sql/migrations.js"
import { sqliteDialect } from "../../src/storage/sqlite/sqliteDialect.js"
import { clients } from "../support/app.js"
import { scratchFile, serveInTest } from "../support/cleanup.js"
import { eventually, json, numbers, put, readFeed, texts } from "../support/data.js"
import { query } from "../support/postgres.js"
import { freePort } from "../support/processes.js"
import { postgresStore, scratchSchema, sqliteStore } from "../support/stores.js"

const inProcess = Layer.provide(clients(), layerInProcess())
const URL = "http://test/a/b"
const megabytes = (count: number) =>
  Array.from({ length: count }, () => ({ body: Body.fromBytesUnsafe(new Uint8Array(1_000_000)) }))

describe("SQLite", () => {
  it.live("is in WAL mode and syncs every commit", () =>
    Effect.gen(function*() {
      const sql = yield* SqlClient
      expect([yield* sql`PRAGMA journal_mode`, yield* sql`PRAGMA synchronous`]).toEqual([
        [{ journal_mode: "wal" }],
        [{ synchronous: 2 }]
      ])
    }).pipe(Effect.provide(sqliteStore())))

  it.live("refuses a newer format and a file that is no database, with typed errors", () =>
    Effect.gen(function*() {
      const [newer, text] = [scratchFile("newer.db"), scratchFile("text.db")]
      yield* Effect.provide(
        Effect.flatMap(SqlClient, (sql) => sql`UPDATE datareplication_format SET version = 99`),
        sqliteStore(newer)
      )
      writeFileSync(text, "not a database, just some text")
      const open = (file: string) => Effect.flip(Effect.provide(Effect.void, sqliteStore(file)))
      expect(yield* open(newer)).toMatchObject({
        reason: "NewerFormat",
        detail: expect.stringMatching(/version 99.*upgrade/)
      })
      expect(yield* open(text)).toMatchObject({ _tag: "RepositoryError", reason: "Failed" })
    }))

  it.live("runs a later migration once, and none of it if it fails", () =>
    Effect.gen(function*() {
      const sql = yield* SqlClient
      const database = makeDatabase(sql, { begin: "BEGIN", placeholders: String })
      const upgrade = (...statements: Array<string>) =>
        migrate(database, sqliteDialect(database), [...MIGRATIONS, () => statements])
      yield* Effect.flip(upgrade("CREATE TABLE later (a)", "nonsense"))
      yield* Effect.repeatN(upgrade("CREATE TABLE later (a)"), 1)
      expect(yield* sql`SELECT version FROM datareplication_format`).toEqual([{ version: MIGRATIONS.length + 1 }])
    }).pipe(Effect.provide(sqliteStore())))

  it.live("reaches entities and pages only through an index that is narrower than the feed", () =>
    Effect.gen(function*() {
      const file = scratchFile("store.db")
      const prepare = vi.spyOn(Sqlite.prototype, "prepare")
      yield* Effect.gen(function*() {
        const producer = yield* FeedProducer.make({ stream: "a/b", maxPageEntities: 2 })
        yield* producer.publishAll(
          numbers(9).map((id) => ({ ...put(id), contentId: ContentId(id), lastModified: DateTime.unsafeMake(0) }))
        )
        yield* producer.assignPages
        yield* readFeed(`${URL}/feed`, StartFrom.offset(yield* producer.offset))
        yield* Effect.ignore(readFeed(`${URL}/feed`, StartFrom.timestamp(new Date(0))))
        yield* Compaction.run("a/b", { trim: true })
      }).pipe(Effect.provide(Layer.provideMerge(inProcess, sqliteStore(file))))
      const statements = prepare.mock.calls.map(([text]) => text).filter((text) =>
        /^(?!CREATE|INSERT).*datareplication_(entity|page)/s.test(text)
      )
      prepare.mockRestore()
      const database = new Sqlite(file)
      const steps = statements.flatMap((text) =>
        database.prepare<Array<null>, { detail: string }>(`EXPLAIN QUERY PLAN ${text}`).all(
          ...Array.from(text.matchAll(/\?/g), () => null)
        )
      ).map(({ detail }) => detail).filter((detail) => /datareplication_(entity|page)/.test(detail))
      database.close()
      expect(steps.length).toBeGreaterThan(8)
      expect(steps.filter((step) => !/^SEARCH .*\((page=\?|content_id=\?|stream=\? AND)/.test(step))).toEqual([])
    }))

  it.live("gives a deleted stream's space back", () =>
    Effect.gen(function*() {
      const file = scratchFile("store.db")
      yield* Effect.gen(function*() {
        const sql = yield* SqlClient
        yield* StreamClient.create(URL)
        yield* StreamClient.publishSnapshot(URL, yield* StreamClient.publish(URL, megabytes(8)), megabytes(1)[0]!.body)
        yield* StreamClient.delete(URL)
        yield* eventually(Effect.map(
          sql`SELECT id FROM datareplication_stream UNION SELECT id FROM datareplication_snapshot`,
          (rows) => rows.length === 0
        ))
      }).pipe(Effect.provide(Layer.provideMerge(inProcess, sqliteStore(file))))
      expect(statSync(file).size).toBeLessThan(500_000)
    }))

  it.live("says that it is full, keeps what it acknowledged, and goes on once there is room", () =>
    Effect.gen(function*() {
      const sql = yield* SqlClient
      const producer = yield* FeedProducer.make({ stream: "a/b" })
      yield* producer.publishAll(texts("kept"))
      yield* sql`PRAGMA max_page_count = 100`
      expect(yield* Effect.flip(producer.publishAll([...texts("lost"), ...megabytes(4)]))).toMatchObject({
        reason: "Full"
      })
      expect(yield* Effect.flip(StreamClient.publish(URL, megabytes(3)))).toMatchObject({ status: 507 })
      yield* sql`PRAGMA max_page_count = 100000`
      yield* StreamClient.append(URL, json("1"))
      expect(yield* readFeed(`${URL}/feed`)).toEqual(["kept", "1"])
    }).pipe(Effect.provide(Layer.provideMerge(inProcess, sqliteStore()))))
})

describe("PostgreSQL", () => {
  it.live("nodes that start together migrate once, beside the user's tables", () =>
    Effect.gen(function*() {
      const schema = scratchSchema()
      const ask = (statement: string) => Effect.promise(() => query(inject("databaseUrl"), statement))
      const open = Effect.suspend(() => Effect.provide(Effect.void, postgresStore(schema)))
      yield* ask(
        `CREATE SCHEMA ${schema}; CREATE TABLE ${schema}.stream (a int); CREATE TABLE ${schema}.entity (a int)`
      )
      yield* Effect.replicateEffect(open, 6, { concurrency: 6 })
      expect(yield* ask(`SELECT * FROM ${schema}.datareplication_format`)).toEqual([{ version: MIGRATIONS.length }])
      yield* ask(`UPDATE ${schema}.datareplication_format SET version = ${MIGRATIONS.length + 1}`)
      expect(yield* Effect.flip(open)).toMatchObject({ reason: "NewerFormat" })
    }))

  it.live("does not show the password of a database that it cannot reach", () =>
    Effect.gen(function*() {
      for (const port of [yield* Effect.promise(freePort), "no-port"]) {
        const store = PostgresStore.layer({ url: Redacted.make(`postgres://me:sesame@127.0.0.1:${port}/x`) })
        const error = yield* Effect.flip(Effect.provide(Effect.void, store))
        expect(error.message).toMatch(/^cannot open PostgreSQL/)
        expect(inspect(error, { depth: 10 })).not.toContain("sesame")
      }
    }))
})

it("processes that open a new SQLite file together all get it", async () => {
  const file = scratchFile("store.db")
  const nodes = await Promise.all(numbers(4).map(() => serveInTest("--store", file)))
  const statuses = await Promise.all(
    nodes.map(async ({ url }) => (await fetch(`${url}/a/b`, { method: "PUT" })).status)
  )
  expect(statuses.toSorted()).toEqual([200, 200, 200, 201])
})

import { SqlClient } from "@effect/sql/SqlClient"
import { describe, expect, it } from "@effect/vitest"
import {
  Body,
  type Change,
  ContentId,
  FeedEntityIndex,
  FeedProducer,
  MemoryStore,
  type PageAssignment,
  PageId,
  type StoredEntity,
  StreamClient,
  StreamRepository
} from "effect-datareplication"
import { layerInProcess } from "effect-datareplication/testing"
import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import { makeDatabase } from "../../src/database/Database.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { numberedPlaceholders, postgresDialect } from "../../src/storage/postgres/postgresDialect.js"
import { migrate, MIGRATIONS } from "../../src/storage/sql/migrations.js"
import { clients } from "../support/app.js"
import { json, numbers, patch, put, readFeed, remove, seededRandom, textOf } from "../support/data.js"
import { URL } from "../support/replicas.js"
import { postgresStore, scratchSchema, sqliteStore } from "../support/stores.js"

const services = Layer.merge(
  FeedProducer.layer({ stream: "a/b", maxPageEntities: 700 }),
  Layer.provide(clients(), layerInProcess({ maxPageEntities: 700, assignPages: false }))
)
const streamId = Effect.flatMap(StreamRepository, (streams) => streams.get("a/b")).pipe(
  Effect.map((stream) => Option.getOrThrow(stream).id)
)
const puts = (count: number, from = 0) => numbers(count, from).map((key) => put(key))
const feedOf = (count: number) => numbers(count).map((key) => `"${key}"`)

const contentOf = ({ body, header: { extraHeaders, key, operation } }: StoredEntity) => (
  { key, operation, extraHeaders, type: body.contentType, text: textOf({ body }) }
)
const comparable = (entities: ReadonlyArray<StoredEntity>) =>
  JSON.stringify(entities.map((entity) => [entity.header.contentId, entity.header.lastModified, contentOf(entity)]))

const changeFrom = (random: (bound: number) => number, key: string): Change => {
  const kind = random(400)
  if (kind === 0) return put(key, JSON.stringify("x".repeat(40_000)))
  if (kind < 40) return remove(key)
  if (kind < 80) return patch(`${key}\n"é😀`, `{"a":"ü${key}"}`)
  if (kind < 120) return { body: Body.fromUtf8(""), extraHeaders: { note: key } }
  return put(key)
}

describe.for(["SQLite", "PostgreSQL"])("runs in %s", (kind) => {
  const inStore = <A, E, R>(test: (tableOf: (name: string) => string) => Effect.Effect<A, E, R>) => {
    const schema = kind === "SQLite" ? undefined : scratchSchema()
    const store = schema === undefined ? sqliteStore() : postgresStore(schema)
    return Effect.provide(
      test((name) => `${schema ?? "main"}.datareplication_${name}`),
      Layer.provideMerge(services, store)
    )
  }
  const countOf = (table: string) =>
    Effect.flatMap(SqlClient, (sql) => sql.unsafe(`SELECT count(*) FROM ${table}`).values).pipe(
      Effect.map(([row]) => Number(row![0]))
    )

  it.live("hold batches that are published or appended, and go when the stream's entities are removed", () =>
    inStore(Effect.fnUntraced(function*(tableOf) {
      const published = yield* FeedProducer.publishAll(puts(1000))
      expect((yield* StreamClient.summary(URL)).backlog).toBe(1000)
      yield* StreamClient.publish(URL, puts(100, 1000))
      yield* StreamClient.append(URL, json(`[${feedOf(1200).slice(1100).join(",")}]`))
      expect(yield* readFeed(`${URL}/feed`)).toEqual(feedOf(1200))
      // On SQLite, the last of a published batch is a row.
      expect([yield* countOf(tableOf("entity")), yield* countOf(tableOf("run"))]).toEqual([
        kind === "SQLite" ? 1 : 0,
        4
      ])
      yield* (yield* FeedEntityIndex).remove(yield* streamId, published)
      expect(yield* countOf(tableOf("run"))).toBe(2)
    })))

  it.live("know their content IDs, so that an entity is not stored again", () =>
    inStore(Effect.fnUntraced(function*() {
      const ids = yield* FeedProducer.publishAll(puts(20))
      const again = ids.map((contentId) => ({ ...put("again"), contentId }))
      yield* FeedProducer.publishAll(again.slice(0, 10))
      expect(yield* FeedProducer.assignPages).toBe(20)
      yield* FeedProducer.publishAll([...again, put("20")])
      yield* StreamClient.publish(URL, [...again, put("21")])
      // The ID that would have been the run's next is not in it.
      yield* FeedProducer.publish({ ...put("22"), contentId: ContentId(ids[19]!.replace(/j$/, "k")) })
      yield* FeedProducer.assignPages
      expect(yield* readFeed(`${URL}/feed`)).toEqual(feedOf(23))
    })))

  it.live.each([1, 2])(
    "and rows make up pages that read as they were written (seed %i)",
    (seed) =>
      inStore(Effect.fnUntraced(function*() {
        const random = seededRandom(seed)
        const { entities, index } = yield* repositories
        const written: Array<Change> = []
        for (let step = 0; step < 30; step++) {
          const size = [1, 7, 8, 1 + random(60), 1 + random(1500)][random(5)]!
          const batch = numbers(size, written.length).map((key) => changeFrom(random, key))
          written.push(...batch)
          yield* random(3) === 0 ? StreamClient.publish(URL, batch) : FeedProducer.publishAll(batch)
          if (random(3) === 0) yield* FeedProducer.assignPages
        }
        yield* FeedProducer.assignPages
        const id = yield* streamId
        const read: Array<StoredEntity> = []
        for (let page = PageId(0); page <= written.length / 700; page = PageId(page + 1)) {
          const all = yield* entities.get(id, page)
          read.push(...all)
          for (let tries = 0; tries < 10; tries++) {
            const skip = random(all.length + 1)
            const count = 1 + random(tries % 2 === 0 ? 3 : 700)
            expect(comparable(yield* index.getRange(id, page, skip, count))).toBe(
              comparable(all.slice(skip, skip + count))
            )
          }
        }
        expect(read.map(contentOf)).toEqual(written.map(({ body, extraHeaders = {}, key, operation = "PUT" }) => (
          { key, operation, extraHeaders, type: body.contentType, text: textOf({ body }) }
        )))
      }))
  )

  it.live("take any assignment and removal as the memory store does", () =>
    inStore(Effect.fnUntraced(function*(tableOf) {
      const random = seededRandom(3)
      const store = yield* repositories
      const model = yield* Effect.provide(repositories, MemoryStore.layer)
      const dated = puts(60).map((change, at) => ({ ...change, lastModified: DateTime.unsafeMake(at - at % 7) }))
      yield* FeedProducer.publishAll(dated)
      const id = yield* streamId
      const waiting = yield* store.entities.getUnassigned(id, 100)
      expect(yield* countOf(tableOf("run"))).toBe(1)
      yield* model.entities.append(
        id,
        waiting.map(({ contentId, lastModified }, at) => (
          {
            header: { contentId, lastModified, key: String(at), operation: "PUT", extraHeaders: {} },
            body: dated[at]!.body
          }
        ))
      )
      const ids = waiting.map(({ contentId }) => contentId)
      const stateOf = ({ entities, index }: typeof store) =>
        Effect.all([
          entities.getUnassigned(id, 25),
          index.newestUnassigned(id),
          Effect.map(index.findKnown(id, ids), (known) => known.toSorted()),
          ...[PageId(0), PageId(1)].flatMap((page) => [
            entities.getPageAssignments(id, page),
            Effect.map(entities.get(id, page), comparable),
            Effect.map(index.getRange(id, page, 2, 5), comparable)
          ])
        ])

      const left = new Set(waiting)
      for (let step = 1; step <= 25; step++) {
        const start = random(left.size)
        const some = [...left].slice(start, start + 1 + random(15))
        const pageId = random(4) === 0 ? undefined : PageId(random(2))
        const gap = 1 + random(2)
        const placed = some.map(({ contentId, contentLength, lastModified }, at): PageAssignment =>
          pageId === undefined
            ? { contentId, contentLength, lastModified }
            : {
              contentId,
              contentLength,
              pageId,
              lastModified: step * 1e6 + at * gap,
              originalLastModified: lastModified
            }
        )
        const removed = step % 5 === 0 ? some.slice(0, 3) : []
        for (const each of removed) left.delete(each)
        for (const { entities, index } of [store, model]) {
          yield* entities.savePageAssignments(id, placed)
          yield* index.remove(id, removed.map(({ contentId }) => contentId))
        }
        expect(yield* stateOf(store)).toEqual(yield* stateOf(model))
      }
    })))

  it.live("say when their content is damaged", () =>
    inStore(Effect.fnUntraced(function*(tableOf) {
      yield* FeedProducer.publishAll(puts(500))
      yield* (yield* SqlClient).unsafe(`UPDATE ${tableOf("run")} SET content = substr(content, 1, 200)`)
      yield* FeedProducer.assignPages
      const { entities } = yield* repositories
      expect(yield* Effect.flip(entities.get(yield* streamId, PageId(0)))).toMatchObject({
        _tag: "RepositoryError",
        detail: expect.stringContaining("a run of entities is damaged")
      })
    })))
})

it.live("on PostgreSQL, a role that may publish may still do so after the upgrade", () =>
  Effect.gen(function*() {
    const sql = yield* SqlClient
    const schema = scratchSchema()
    const database = makeDatabase(sql, { begin: "BEGIN", placeholders: numberedPlaceholders })
    const dialect = postgresDialect(database, schema)
    yield* migrate(database, dialect, MIGRATIONS.slice(0, 2))
    yield* sql.unsafe(`GRANT SELECT, INSERT ON ${dialect.table("entity")} TO pg_monitor`)
    yield* migrate(database, dialect)
    const may = (right: string) =>
      database.rows("SELECT has_table_privilege('pg_monitor', ?, ?)", [dialect.table("run"), right])
    expect([yield* may("INSERT"), yield* may("DELETE")]).toEqual([[[true]], [[false]]])
  }).pipe(Effect.provide(postgresStore())))

it.live("on SQLite, the newest waiting row is as late as a whole batch, since older publishers go by it", () =>
  Effect.gen(function*() {
    const sql = yield* SqlClient
    const { entities } = yield* repositories
    yield* FeedProducer.publishAll(puts(100))
    const waiting = yield* entities.getUnassigned(yield* streamId, 100)
    const newestRow = yield* sql`SELECT max(last_modified) FROM datareplication_entity WHERE page = -1`.values
    expect(newestRow).toEqual([[waiting[99]!.lastModified]])
  }).pipe(Effect.provide(Layer.provideMerge(services, sqliteStore()))))

import * as HttpClient from "@effect/platform/HttpClient"
import { SqlClient } from "@effect/sql/SqlClient"
import { expect } from "@effect/vitest"
import {
  Compaction,
  FeedConsumer,
  FeedProducer,
  Metrics,
  Offset,
  ReplicaSink,
  Replicator,
  StartFrom,
  StreamClient,
  tenantStream
} from "effect-datareplication"
import { TableCapture, type TableCaptureOptions } from "effect-datareplication/sql"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Metric from "effect/Metric"
import { defineCapture, removeCapture } from "../../src/capture/internal/installCapture.js"
import { capturesOf } from "../../src/capture/internal/TableSource.js"
import { assignPages } from "../../src/log/append/assignPages.js"
import { commitBatch, takeBatch } from "../../src/log/append/backlog.js"
import { withStream } from "../../src/log/append/recovery.js"
import { requireStream } from "../../src/log/streams/streamRecords.js"
import { pathOf } from "../../src/server/internal/requestTarget.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { tailOf } from "../../src/storage/storedRecords.js"
import { messageOf } from "../replication/columns/copies.js"
import { newTablesCopy } from "../replication/tables/tableCopies.js"
import { collect, eventually } from "../support/data.js"
import { awaitKey, catchUp, contentOf } from "../support/replicas.js"
import { health, KINDS, recordsOf, settled, testOn, watchFeed } from "./captured.js"

const DOCS = `CREATE TABLE doc (id INTEGER PRIMARY KEY, owner TEXT);
  INSERT INTO doc VALUES (1, 'a'), (2, 'b'), (3, 'a'), (4, NULL)`
const NOTES = "CREATE TABLE note (id INTEGER PRIMARY KEY, owner TEXT); INSERT INTO note VALUES (1, 'a')"
const BUCKET = { bucket: "docs", partitionBy: "owner" }

const urlOf = (value: string) => `http://test${pathOf(tenantStream("docs", value))}`
const partition = (options?: TableCaptureOptions) => TableCapture.install("doc", { ...BUCKET, ...options })
const partitionAll = (except?: ReadonlyArray<string>) => TableCapture.install({ tables: ["*"], except, ...BUCKET })
const keysOf = (value: string) =>
  Effect.map(recordsOf(urlOf(value)), (records) => Object.keys(records).toSorted().join())
const streamOf = (name: string) => Effect.flatMap(repositories, (store) => requireStream(store, name))
const storedNames = Effect.flatMap(repositories, (store) => store.streams.list(-1, 10_000)).pipe(
  Effect.map((streams) => streams.filter(({ deleted }) => !deleted).map(({ name }) => name).toSorted())
)
const numbers = (count: number) => `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${count})`

/** Follows a tenant until the test ends, and counts its loads. */
const follow = Effect.fnUntraced(function*(value: string) {
  const sink = yield* ReplicaSink.memory()
  const seen = { loads: 0 }
  yield* Effect.forkScoped(Replicator.run(urlOf(value), sink, {
    follow: true,
    onEvent: ({ _tag }) => Effect.sync(() => {
      if (_tag === "SnapshotLoaded") seen.loads++
    })
  }))
  yield* eventually(Effect.sync(() => seen.loads > 0))
  return { sink, seen }
})

for (const kind of KINDS) {
  const test = testOn(kind)

  test(
    "each value has a stream, and a row moves between them",
    Effect.fnUntraced(function*(run) {
      yield* run(DOCS)
      expect(yield* partition()).toEqual({ stream: "docs/*", seededRows: 3, retain: Duration.days(7) })
      expect([yield* keysOf("a"), yield* keysOf("b")]).toEqual(["1,3", "2"])
      const ofA = watchFeed(run, urlOf("a"))
      const ofB = watchFeed(run, urlOf("b"))
      expect(yield* ofA("UPDATE doc SET owner = 'b' WHERE id = 1; UPDATE doc SET owner = 'a' WHERE id = 4")).toBe(
        "-1 4:a"
      )
      expect(yield* ofB("UPDATE doc SET owner = NULL WHERE id = 2")).toBe("1:b -2")
      expect(yield* partition()).not.toHaveProperty("seededRows", expect.anything())
      expect(yield* storedNames).toEqual(["docs/*", "docs/a", "docs/b"])
    })
  )

  test(
    "any text is a tenant",
    Effect.fnUntraced(function*(run) {
      const values = [
        "",
        "~",
        "*",
        "a/b",
        "a~2Fb",
        "..",
        "$table",
        "__ds",
        "x?y#z%20 é",
        "l".repeat(5000),
        "l".repeat(5001)
      ]
      const rows = (from: number) => values.map((value, index) => `(${from + index}, '${value}')`).join()
      yield* run(`CREATE TABLE doc (id INTEGER PRIMARY KEY, owner TEXT); INSERT INTO doc VALUES ${rows(100)}`)
      yield* partition()
      yield* run(`INSERT INTO doc VALUES ${rows(200)}`)
      expect(yield* Effect.forEach(values, keysOf)).toEqual(values.map((_, index) => `${100 + index},${200 + index}`))
    })
  )

  test(
    "a tenant without rows is empty and stored nowhere, and its follower gets its first row without a reload",
    Effect.fnUntraced(function*(run) {
      yield* run(`${DOCS}; ${NOTES}`)
      yield* partitionAll()
      const { seen, sink } = yield* follow("new")
      expect(Object.keys(yield* contentOf(sink))).toEqual(["$table/doc", "$table/note"])
      const index: { pages: Array<string> } = JSON.parse(
        yield* Effect.flatMap(HttpClient.get(`${urlOf("new")}/snapshot/${Offset.fromCount(0)}`), ({ text }) => text)
      )
      yield* Compaction.run("docs/new", { trim: true })
      expect(yield* StreamClient.summary(urlOf("new"))).toMatchObject({
        backlog: 0,
        table: expect.stringContaining("doc")
      })
      expect(yield* storedNames).toEqual(["docs/*", "docs/a", "docs/b"])

      yield* run("INSERT INTO note VALUES (2, 'new')")
      yield* awaitKey(sink, "note/2")
      expect(seen.loads).toBe(1)
      expect(yield* keysOf("new")).toBe("$table/doc,$table/note,note/2")
      expect((yield* HttpClient.get(index.pages[0]!)).status).toBe(200)
    }),
    { longPollTimeout: "1 minute" }
  )

  test(
    "a transaction of several batches shows in all tenants at once, and wakes their followers",
    Effect.fnUntraced(function*(run) {
      yield* run(DOCS)
      yield* partition()
      const { sink } = yield* follow("early")
      const store = yield* repositories
      const sql = yield* SqlClient
      yield* withStream(
        store,
        "docs/*",
        Effect.fnUntraced(function*(head) {
          const owner = "CASE WHEN i < 10 THEN 'early' ELSE 't' || i % 400 END"
          yield* sql.unsafe(`${numbers(6000)} INSERT INTO doc SELECT i + 10, ${owner} FROM n`)
          yield* commitBatch(store, {}, head, yield* takeBatch(store, {}, head))
          expect((yield* streamOf("docs/early")).stagedPage?.count).toBe(9)
          expect(tailOf(yield* streamOf("docs/early"))).toBe(0)
        })
      )
      yield* awaitKey(sink, "19")
      yield* run("UPDATE doc SET owner = 'early' WHERE id = 1")
      yield* awaitKey(sink, "1")
      expect((yield* sink.records).size).toBe(10)
      expect(yield* collect(TableCapture.check({ bucket: "docs" }))).toEqual([])
    }),
    { longPollTimeout: "1 minute" }
  )

  test(
    "changes that are carried for one tenant's sake wake the followers of the others",
    Effect.fnUntraced(function*(run) {
      yield* run(DOCS)
      yield* partition()
      const store = yield* repositories
      for (const count of [0, 1, 2]) {
        const query = `offset=${Offset.fromCount(count)}&live=long-poll&timeout=30`
        const poll = yield* Effect.fork(HttpClient.get(`${urlOf("b")}/feed?${query}`))
        yield* eventually(Effect.map(Metric.value(Metrics.liveReaders), ({ value }) => value > 0))
        yield* run(`INSERT INTO doc VALUES (${10 + count}, 'b')`)
        yield* assignPages(store, {}, "docs/a")
        expect((yield* Fiber.join(poll)).status).toBe(200)
      }
    })
  )

  test(
    "a new column reloads every tenant of one table, also those that have lost their rows or never had any",
    Effect.fnUntraced(function*(run) {
      yield* run(DOCS)
      yield* partition()
      const none = yield* follow("none")
      const emptied = yield* follow("b")
      yield* run("BEGIN; DELETE FROM doc WHERE id = 2; ALTER TABLE doc ADD COLUMN n INTEGER DEFAULT 7; COMMIT")
      yield* eventually(Effect.sync(() => none.seen.loads === 2 && emptied.seen.loads === 2))
      expect(yield* contentOf(emptied.sink)).toEqual({})
      expect((yield* recordsOf(urlOf("a")))["1"]).toBe('{"id":1,"owner":"a","n":7}')
      expect((yield* streamOf("docs/none")).snapshot?.table?.columns).toHaveLength(3)
    })
  )

  test(
    "tables join, change and leave in every tenant without a reload",
    Effect.fnUntraced(function*(run) {
      yield* run(DOCS)
      yield* partitionAll()
      const { seen, sink } = yield* follow("b")
      yield* run(`${NOTES}, (2, 'new'); ALTER TABLE doc ADD COLUMN n INTEGER DEFAULT 7`)
      yield* partitionAll()
      yield* awaitKey(sink, "$table/note")
      expect((yield* contentOf(sink))["doc/2"]).toBe('{"id":2,"owner":"b","n":7}')
      expect(yield* keysOf("new")).toBe("$table/doc,$table/note,note/2")
      expect(yield* keysOf("none")).toBe("$table/doc,$table/note")
      yield* partitionAll(["doc"])
      expect(yield* Effect.forEach(["a", "b", "none"], keysOf)).toEqual([
        "$table/note,note/1",
        "$table/note",
        "$table/note"
      ])
      expect(seen.loads).toBe(1)
      expect(yield* collect(TableCapture.check({ bucket: "docs" }))).toEqual([])
    })
  )

  test(
    "a check names the tenant of each difference, and a repair mends it",
    Effect.fnUntraced(function*(run) {
      yield* run(DOCS)
      yield* partition()
      const store = yield* repositories
      const sql = yield* SqlClient
      // Taking a batch and not routing it is as if the triggers had missed it.
      yield* withStream(
        store,
        "docs/*",
        Effect.fnUntraced(function*() {
          yield* sql.unsafe("UPDATE doc SET owner = 'c' WHERE id = 1")
          const source = capturesOf(store)!
          yield* source.pending.discardSome((yield* source.get("docs/*"))!)
        })
      )
      const found = yield* collect(TableCapture.check("doc", { bucket: "docs", repair: true }))
      expect(new Set(found)).toEqual(
        new Set([{ stream: "docs/a", key: "1", problem: "extra" }, { stream: "docs/c", key: "1", problem: "missing" }])
      )
      expect([yield* keysOf("a"), yield* keysOf("c")]).toEqual(["3", "1"])
    })
  )

  test(
    "history is trimmed in tenants that never fill a page",
    Effect.fnUntraced(function*(run) {
      yield* run(DOCS)
      yield* partition({ retain: "200 millis" })
      const follower = yield* ReplicaSink.memory()
      let id = 10
      yield* eventually(Effect.gen(function*() {
        yield* run(`INSERT INTO doc VALUES (${id++}, 'a')`)
        yield* settled(urlOf("a"))
        return (yield* streamOf("docs/a")).firstStoredPage > 0
      }))
      expect(Object.keys((yield* catchUp(follower, urlOf("a"))).records)).toHaveLength(id - 8)
    })
  )

  test(
    "a tenant that has gone quiet loses all of its history, and its replica goes on afterwards",
    Effect.fnUntraced(function*(run) {
      yield* run(DOCS)
      yield* partition()
      yield* run("INSERT INTO doc VALUES (5, 'a'); DELETE FROM doc WHERE owner = 'a'")
      yield* settled(urlOf("a"))
      const follower = yield* ReplicaSink.memory()
      yield* catchUp(follower, urlOf("a"))
      const read = (start: StartFrom) => collect(FeedConsumer.streamEntities(`${urlOf("a")}/feed`, start))
      expect(yield* read(StartFrom.beginning)).toHaveLength(4)

      yield* partition({ retain: "100 millis" })
      yield* eventually(Effect.map(streamOf("docs/a"), ({ firstStoredPage }) => firstStoredPage === 1))
      expect(yield* streamOf("docs/a")).toMatchObject({ retainedOffset: 4, snapshot: { offset: 4, parts: 0 } })
      expect(yield* Effect.flatMap(HttpClient.get(`${urlOf("a")}/feed`), ({ text }) => text)).not.toContain("owner")
      expect(yield* read(StartFrom.beginning)).toEqual([])

      yield* partition({ retain: "1 day" })
      yield* Effect.zipRight(run("INSERT INTO doc VALUES (6, 'a')"), settled(urlOf("a")))
      expect(yield* catchUp(follower, urlOf("a"))).toEqual({ loads: 0, records: { 6: '{"id":6,"owner":"a"}' } })
      expect(yield* Effect.flip(read(StartFrom.timestamp(new Date(0))))).toMatchObject({ _tag: "FeedNotOldEnough" })
    })
  )

  test(
    "a dropped capture leaves ordinary streams, which another replaces",
    Effect.fnUntraced(function*(run) {
      yield* run(DOCS)
      yield* partition()
      const follower = yield* ReplicaSink.memory()
      yield* catchUp(follower, urlOf("a"))
      yield* run("INSERT INTO doc VALUES (5, 'c')")
      expect(yield* TableCapture.drop({ bucket: "docs" })).toBe(true)
      yield* run("DELETE FROM doc WHERE id IN (1, 5)")
      expect(yield* storedNames).toEqual(["docs/a", "docs/b", "docs/c"])
      expect(yield* keysOf("c")).toBe("5")
      expect(yield* health(urlOf("none"))).toContain("no such stream")
      expect((yield* HttpClient.del(urlOf("b"))).status).toBe(204)

      yield* partition()
      expect(Object.keys((yield* catchUp(follower, urlOf("a"))).records)).toEqual(["3"])
      expect([yield* keysOf("b"), yield* keysOf("c")]).toEqual(["2", ""])
      expect(yield* watchFeed(run, urlOf("c"))("SELECT 1")).toBe("")
    })
  )

  test(
    "a drop that was cut short can be repeated, and one before the first seed publishes nothing",
    Effect.fnUntraced(function*(run) {
      yield* run(DOCS)
      yield* partition()
      const store = yield* repositories
      const source = capturesOf(store)!
      expect(yield* messageOf(TableCapture.drop({ stream: "docs/a" }))).toContain("name its bucket")
      yield* removeCapture(store, source, "docs/*")
      expect(yield* keysOf("a")).toBe("1,3")
      expect(yield* TableCapture.drop({ bucket: "docs" })).toBe(true)
      expect(yield* storedNames).toEqual(["docs/a", "docs/b"])

      const table = (yield* source.dialect.find("doc"))!
      yield* defineCapture(store, source, { stream: "new/*", partitionBy: "owner", table })
      expect(yield* TableCapture.drop({ bucket: "new" })).toBe(true)
      expect(yield* storedNames).toEqual(["docs/a", "docs/b"])
    })
  )

  test(
    "refuses what would mix a bucket with anything else",
    Effect.fnUntraced(function*(run) {
      yield* run(`${DOCS}; CREATE TABLE plan (id INTEGER PRIMARY KEY)`)
      expect(yield* messageOf(partitionAll())).toContain(`the table "plan" has no column "owner"`)
      expect(yield* messageOf(TableCapture.install("plan", BUCKET))).toContain(`the table "plan" has no column "owner"`)
      expect(yield* messageOf(partition({ bucket: undefined }))).toContain("needs a bucket")
      expect(yield* messageOf(partition({ partitionBy: undefined }))).toContain("needs the column")
      expect(yield* messageOf(partition({ stream: "a/b" }))).toContain("not both")
      yield* TableCapture.install("plan", { stream: "other/plans" })
      expect(yield* messageOf(partition({ bucket: "other" }))).toContain("none of its tenants")
      expect(yield* storedNames).toEqual(["other/plans"])

      yield* partition()
      expect(yield* messageOf(partition({ partitionBy: "id" }))).toContain(`partitioned by "owner"`)
      expect(yield* messageOf(TableCapture.install("plan", { stream: "docs/x" }))).toContain("bucket of a partitioned")
      const publish = Effect.provide(FeedProducer.publishAll([]), FeedProducer.layer({ stream: "docs/x" }))
      expect(yield* messageOf(publish)).toContain("captured from a table")
      yield* HttpClient.put(urlOf("y"), { headers: { "content-type": "application/json" } })
      expect((yield* HttpClient.del(urlOf("a"))).status).toBe(409)
      expect((yield* HttpClient.get("http://test/docs/*/feed")).status).toBe(404)
      expect(yield* storedNames).toEqual(["docs/*", "docs/a", "docs/b", "other/plans"])
    })
  )

  test(
    "a stopped capture stops every tenant without saying why, and goes on under the column's new name",
    Effect.fnUntraced(function*(run) {
      yield* run(DOCS)
      yield* partition()
      yield* Effect.zipRight(run("INSERT INTO doc VALUES (6, 'a'); DELETE FROM doc WHERE id = 6"), settled(urlOf("a")))
      yield* run("ALTER TABLE doc RENAME COLUMN owner TO org; INSERT INTO doc VALUES (5, 'b')")
      yield* eventually(Effect.map(health("http://test/docs/*"), (text) => text.includes(`no column "owner"`)))
      expect(yield* health(urlOf("a"))).toBe(yield* health(urlOf("none")))
      expect(yield* health(urlOf("a"))).not.toMatch(/^ok|owner/)
      yield* partition({ partitionBy: "org" })
      expect(yield* keysOf("b")).toBe("2,5")
      // It might have been another column, whose tenant "a" is someone else.
      expect(yield* watchFeed(run, urlOf("a"))("SELECT 1")).toBe("")
    })
  )
}

testOn("SQLite")(
  "a tenant that is too large to hold is seeded page by page",
  Effect.fnUntraced(function*(run) {
    yield* run(`CREATE TABLE doc (id INTEGER PRIMARY KEY, owner TEXT, body TEXT);
      ${numbers(1200)} INSERT INTO doc SELECT i, CASE WHEN i % 2 THEN 'large' ELSE i END, hex(zeroblob(5000)) FROM n`)
    yield* partition()
    expect((yield* streamOf("docs/large")).snapshot?.parts).toBeGreaterThan(5)
    expect(yield* collect(TableCapture.check({ bucket: "docs" }))).toEqual([])
    expect(yield* keysOf("1200")).toBe("1200")
  })
)

testOn("SQLite")(
  "routing calls repositories that a user has wrapped",
  Effect.fnUntraced(function*(run) {
    yield* run(DOCS)
    yield* partition()
    const store = yield* repositories
    const sql = yield* SqlClient
    const called = new Set<string>()
    const noting = <A extends Array<unknown>, B>(name: string, call: (...all: A) => B) => (...all: A) => {
      called.add(name)
      return call(...all)
    }
    const wrapped = {
      ...store,
      entities: { ...store.entities, append: noting("append", store.entities.append) },
      pages: { ...store.pages, saveMark: noting("saveMark", store.pages.saveMark!) },
      streams: { ...store.streams, get: noting("get", store.streams.get) }
    }
    for (const id of [5, 6]) {
      const insert = sql.unsafe(`INSERT INTO doc VALUES (${id}, 'c')`)
      yield* withStream(store, "docs/*", () => Effect.zipRight(insert, assignPages(wrapped, {}, "docs/*")))
    }
    expect(called).toEqual(new Set(["append", "saveMark", "get"]))
    expect(yield* keysOf("c")).toBe("5,6")
  })
)

testOn("SQLite")(
  "a row whose key looks like a description's is a row",
  Effect.fnUntraced(function*(run) {
    yield* run("CREATE TABLE doc (id TEXT PRIMARY KEY, owner TEXT); INSERT INTO doc VALUES ('$table/x', 'a')")
    yield* partition()
    expect(yield* collect(TableCapture.check({ bucket: "docs" }))).toEqual([])
  })
)

testOn("PostgreSQL")(
  "an enum of tenants does not tell them each other's names",
  Effect.fnUntraced(function*(run) {
    yield* run(`CREATE TYPE customer AS ENUM ('a', 'secret'); CREATE TYPE mood AS ENUM ('calm');
      CREATE TABLE doc (id int PRIMARY KEY, owner customer, shared customer[], mood mood); INSERT INTO doc VALUES (1, 'a')`)
    yield* partitionAll()
    const records = JSON.stringify(yield* recordsOf(urlOf("a")))
    expect(records).toContain("calm")
    expect(records).not.toContain("secret")
    const copy = yield* newTablesCopy("PostgreSQL")
    yield* copy.catchUp({ url: urlOf("a") })
    expect(yield* copy.rows("SELECT owner FROM doc")).toBe("a")
  })
)

testOn("SQLite")(
  "a new index is described to more tenants than one transaction takes",
  Effect.fnUntraced(function*(run) {
    yield* run(`${DOCS}; ${numbers(700)} INSERT INTO doc SELECT i + 10, 't' || (1000 + i) FROM n`)
    yield* partitionAll()
    yield* run("CREATE INDEX by_owner ON doc (owner)")
    yield* eventually(Effect.map(recordsOf(urlOf("a")), (records) => records["$table/doc"]!.includes("by_owner")))
    for (const value of ["t1510", "t1511", "t1700", "none"]) {
      expect((yield* recordsOf(urlOf(value)))["$table/doc"]).toContain("by_owner")
    }
    expect(tailOf(yield* streamOf("docs/t1700"))).toBe(1)
    yield* TableCapture.drop({ bucket: "docs" })
    expect(yield* streamOf("docs/t1700")).not.toHaveProperty("isCaptured")
  })
)

import { SqlClient } from "@effect/sql/SqlClient"
import { SqlError } from "@effect/sql/SqlError"
import { describe, expect, it } from "@effect/vitest"
import {
  Compaction,
  FeedProducer,
  MemoryStore,
  ReplicaSink,
  Replicator,
  StreamClient,
  StreamRepository
} from "effect-datareplication"
import { SqlSink } from "effect-datareplication/sql"
import { layerInProcess, sinkContract } from "effect-datareplication/testing"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Stream from "effect/Stream"
import { sinkDatabase } from "../../src/database/Database.js"
import { recordTable } from "../../src/replication/sql/replicaTables.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { tailOf } from "../../src/storage/storedRecords.js"
import { clients } from "../support/app.js"
import { collect, numbers, patch, put, remove } from "../support/data.js"
import { publish, URL } from "../support/replicas.js"
import {
  injectedFailure,
  perRecordStore,
  postgresStore,
  scratchSchema,
  sqliteStore,
  STORES
} from "../support/stores.js"

const source = Layer.merge(FeedProducer.layer({ stream: "a/b", maxPageEntities: 700 }), clients()).pipe(
  Layer.provide(layerInProcess()),
  Layer.provideMerge(MemoryStore.layer)
)
const lostConnection = () => new SqlError({ cause: Object.assign(new Error("lost"), { code: "ECONNRESET" }) })
const many = (count: number, prefix = "") => numbers(count).map((key) => put(prefix + key, "1"))

it.live.each(STORES)(
  "on the %s store, a backlog of any size becomes visible at once",
  ([, store]) =>
    Effect.gen(function*() {
      const streams = yield* StreamRepository
      const tails = new Set<number>()
      const watching = StreamRepository.of({
        ...streams,
        save: (stream) => (tails.add(tailOf(stream)), streams.save(stream))
      })
      const producer = yield* Effect.provideService(FeedProducer.make({ stream: "a/b" }), StreamRepository, watching)
      yield* producer.publishAll(many(20_001))
      expect([yield* producer.assignPages, ...tails]).toEqual([20_001, 0, 20_001])
    }).pipe(Effect.provide(store()))
)

it.effect("a backlog whose assignment is killed half way stays hidden, and is then shown whole", () =>
  Effect.gen(function*() {
    yield* publish(put("first"))
    yield* FeedProducer.publishAll(many(10_500))
    let writes = 0
    const dying = perRecordStore(
      yield* repositories,
      (name, call) =>
        Effect.suspend(() => {
          if (name === "entities.savePageAssignments") writes++
          return writes > 10_200 ? injectedFailure() : call
        })
    )
    yield* Effect.flip(
      Effect.provide(Effect.flatMap(FeedProducer.make({ stream: "a/b" }), (feed) => feed.assignPages), dying)
    )
    expect(Number(yield* FeedProducer.offset)).toBe(1)
    yield* FeedProducer.assignPages
    const keys = Stream.mapConcat(Replicator.events(URL), (event) => event._tag === "Changes" ? event.entities : [])
    expect((yield* collect(keys)).map(({ header }) => header.key)).toEqual(["first", ...numbers(10_500)])
  }).pipe(Effect.provide(source)))

it.effect("a long backlog is handed over in several batches, each of whole transactions", () =>
  Effect.gen(function*() {
    for (const batch of numbers(40)) yield* publish(...many(303, `${batch}.`))
    const sizes = (yield* collect(Replicator.events(URL))).flatMap((event) =>
      event._tag === "Changes" ? event.entities.length : []
    )
    expect([sizes.length > 1, sizes.filter((size) => size % 303 !== 0)]).toEqual([true, []])
  }).pipe(Effect.provide(source)))

describe("the memory sink", () => {
  for (const { name, run } of sinkContract) {
    it.effect(name, () => Effect.flatMap(ReplicaSink.memory(), (sink) => run({ sink, records: sink.records })))
  }

  it.effect("fails the contract if it commits in the middle of a transaction", () =>
    Effect.gen(function*() {
      const [errors] = yield* Effect.partition(
        sinkContract,
        ({ run }) =>
          Effect.flatMap(ReplicaSink.memory(), (memory) =>
            run({
              sink: {
                ...memory,
                applyChanges: (changes, checkpoint) => {
                  const { midTransaction: _, ...unmarked } = checkpoint
                  return memory.applyChanges(changes, unmarked)
                }
              },
              records: memory.records
            }))
      )
      expect(errors.map(({ message }) => message.split(":")[0])).toEqual(["before its end", "the checkpoint"])
    }))
})

describe.for(["SQLite", "PostgreSQL"])("the SQL sink on %s", (kind) => {
  const withTable = <A, E, R>(test: (table: string, sql: SqlClient) => Effect.Effect<A, E, R>) => {
    const schema = kind === "SQLite" ? "main" : scratchSchema()
    const store: Layer.Layer<SqlClient, unknown> = kind === "SQLite" ? sqliteStore() : postgresStore(schema)
    return Effect.flatMap(SqlClient, (sql) => test(`${schema}.replica`, sql)).pipe(
      Effect.provide([Layer.map(store, Context.pick(SqlClient)), source])
    )
  }

  for (const { name, run } of sinkContract) {
    it.live(
      name,
      () =>
        withTable((table, sql) =>
          Effect.flatMap(
            SqlSink.make({ table }),
            (sink) =>
              run({
                sink,
                records: Effect.map(collect(recordTable(sinkDatabase(sql), table).all), (all) => new Map(all))
              })
          )
        )
    )
  }

  it.live("applies a transaction that is too large for memory at once, with the user's handler", () =>
    withTable(Effect.fnUntraced(function*(table, sql) {
      yield* publish(...numbers(30).map((key) => put(key, `{"pad":"${"x".repeat(800_000)}"}`)), patch("0", `{"pad":1}`))
      const handled: Array<string | undefined> = []
      const counts: Array<number> = []
      const sink = yield* SqlSink.make({
        table,
        onChanges: (changes) => Effect.sync(() => handled.push(...changes.map(({ header }) => header.key)))
      })
      const count = Effect.map(sql`SELECT count(*) AS n FROM ${sql(table)}`, ([row]) => counts.push(Number(row!["n"])))
      yield* Replicator.run(URL, sink, { onEvent: ({ _tag }) => _tag === "Changes" ? count : Effect.void })
      expect([counts.length > 2, [...new Set(counts)], handled]).toEqual([true, [0, 30], [...numbers(30), "0"]])
    })))

  it.live("applies a batch that keeps the user's unique index at every step", () =>
    withTable(Effect.fnUntraced(function*(table, sql) {
      const sink = yield* SqlSink.make({ table })
      yield* sql`CREATE UNIQUE INDEX seat ON ${sql(kind === "SQLite" ? "replica" : table)} (body)`
      yield* Effect.zipRight(publish(put("a", "1"), put("b", "2")), Replicator.run(URL, sink))
      yield* Effect.zipRight(publish(put("a", "0"), put("b", "1"), put("a", "2")), Replicator.run(URL, sink))
      expect(yield* collect(SqlSink.verify(URL, { table }))).toEqual([])
      yield* publish(put("c", "1"))
      expect((yield* Effect.flip(Replicator.run(URL, sink)))._tag).toBe("SqlError")
    })))

  it.live("does not apply a step again whose commit went unanswered", () =>
    withTable(Effect.fnUntraced(function*(table, sql) {
      let applied = 0
      let isAnswerLost = false
      const withTransaction: SqlClient["withTransaction"] = (effect) =>
        Effect.tap(
          sql.withTransaction(effect),
          () => {
            if (!isAnswerLost) return Effect.void
            isAnswerLost = false
            return Effect.die(lostConnection())
          }
        )
      const flaky: SqlClient = new Proxy(sql, {
        get: (target, name) => {
          if (name === "withTransaction") return withTransaction
          if (name === "withoutTransforms") return () => flaky
          return Reflect.get(target, name)
        }
      })
      const onChanges = () => Effect.sync(() => {
        applied++
        isAnswerLost = applied === 1
      })
      const sink = yield* Effect.provideService(SqlSink.make({ table, onChanges }), SqlClient, flaky)
      yield* Effect.zipRight(publish(put("a")), StreamClient.close(URL))
      yield* Logger.withMinimumLogLevel(Replicator.run(URL, sink, { follow: true }), LogLevel.None)
      expect([applied, isAnswerLost]).toEqual([1, false])
    })))

  it.live("verify lists the keys that differ, whether the replica is behind the snapshot or ahead of it", () =>
    withTable(Effect.fnUntraced(function*(table, sql) {
      const differences = Effect.map(
        collect(SqlSink.verify(URL, { table })),
        (all) => all.map(({ key, offset, problem }) => `${key} ${problem} ${+offset}`)
      )
      yield* Effect.zipRight(publish(...many(1500), put("")), Replicator.run(URL, yield* SqlSink.make({ table })))
      yield* publish(remove("1"), put("later"))
      expect(yield* differences).toEqual([])
      yield* sql`UPDATE ${sql(table)} SET key = 'x' WHERE key = ''`
      yield* sql`UPDATE ${sql(table)} SET content_type = 'a/b' WHERE key = '7'`
      expect(yield* differences).toEqual([" missing 1501", "7 different 1501", "x extra 1501"])
      yield* Compaction.run("a/b")
      expect(yield* differences).toEqual([" missing 1503", "7 different 1503", "x extra 1503"])
      yield* sql`DELETE FROM ${sql(table)}`
      expect(new Set(yield* differences).size).toBe(1500)
    })))
})

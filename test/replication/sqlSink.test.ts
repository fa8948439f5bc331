import { SqlClient } from "@effect/sql/SqlClient"
import { describe, expect, it } from "@effect/vitest"
import { type Change, Compaction, FeedProducer, MemoryStore, Replicator } from "effect-datareplication"
import { SqlSink } from "effect-datareplication/sql"
import { layerInProcess } from "effect-datareplication/testing"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { sqliteClientLayer } from "../../src/database/sqlite/sqliteClient.js"
import { clients } from "../support/app.js"
import { scratchFile } from "../support/cleanup.js"
import { numbers, patch, put, remove } from "../support/data.js"
import { postgresStore, scratchSchema, sqliteStore } from "../support/stores.js"

const URL = "http://test/a/b"
const source = Layer.provideMerge(
  Layer.merge(FeedProducer.layer({ stream: "a/b", maxPageEntities: 100 }), Layer.provide(clients(), layerInProcess())),
  MemoryStore.layer
)
const publish = (changes: Array<Change>) => Effect.zipRight(FeedProducer.publishAll(changes), FeedProducer.assignPages)

describe.for(["SQLite", "PostgreSQL"])("on %s", (kind) => {
  const withDatabase = <A, E, R>(
    test: (table: string, rows: Effect.Effect<Record<string, string>>) => Effect.Effect<A, E, R>
  ) => {
    const schema = kind === "SQLite" ? "main" : scratchSchema()
    const client = Layer.map(
      kind === "SQLite" ? sqliteStore() as Layer.Layer<SqlClient, unknown> : postgresStore(schema),
      Context.pick(SqlClient)
    )
    return Effect.flatMap(SqlClient, (sql) =>
      test(
        `${schema}.replica`,
        sql<{ key: string; body: Uint8Array }>`SELECT * FROM ${sql(schema)}.replica`.pipe(
          Effect.map((rows) => Object.fromEntries(rows.map(({ body, key }) => [key, Buffer.from(body).toString()]))),
          Effect.orDie
        )
      )).pipe(Effect.provide([client, source]))
  }

  it.live("a batch, its checkpoint and the user's statements commit together or not at all", () =>
    withDatabase(Effect.fnUntraced(function*(table, rows) {
      const sql = yield* SqlClient
      const audit = sql(`${table}_audit`)
      yield* sql`CREATE TABLE ${audit} (changes INTEGER)`
      const sinkThat = (ends: Effect.Effect<void, string>) =>
        SqlSink.make({
          table,
          onChanges: (changes) => Effect.zipRight(sql`INSERT INTO ${audit} VALUES (${changes.length})`, ends)
        })
      yield* publish([put("a", `{"n":1}`), put("b"), put("")])
      yield* Replicator.run(URL, yield* sinkThat(Effect.void))
      yield* publish([patch("a", `{"m":2}`), remove("b"), put("c", "{}"), patch("c", `{"k":3}`)])
      expect(yield* Effect.flip(Replicator.run(URL, yield* sinkThat(Effect.fail("no"))))).toBe("no")
      expect(yield* rows).toEqual({ a: `{"n":1}`, b: `"b"`, "": `""` })
      yield* Replicator.run(URL, yield* sinkThat(Effect.void))
      expect(yield* rows).toEqual({ a: `{"n":1,"m":2}`, c: `{"k":3}`, "": `""` })
      expect(yield* sql`SELECT * FROM ${audit}`).toEqual([{ changes: 3 }, { changes: 4 }])
    })))

  it.live("readers see the old table until the whole snapshot is there, also after an attempt that broke off", () =>
    withDatabase(Effect.fnUntraced(function*(table, rows) {
      let handed = 0
      const sink = yield* SqlSink.make({
        table,
        onSnapshot: (records) => Effect.map(Stream.runCount(records), (count) => {
          handed = count
        })
      })
      yield* Effect.zipRight(publish([put("old")]), Replicator.run(URL, sink))
      yield* publish([remove("old"), put("doomed"), ...numbers(1200).map((key) => put(key))])
      yield* Compaction.run("a/b", { trim: true })
      yield* Effect.flip(
        Replicator.run(URL, sink, { onEvent: ({ _tag }) => _tag === "Records" ? Effect.fail("crash") : Effect.void })
      )
      yield* Effect.zipRight(publish([remove("doomed")]), Compaction.run("a/b"))
      const sizes: Array<[string, number]> = []
      yield* Replicator.run(URL, sink, {
        onEvent: ({ _tag }) => Effect.map(rows, (all) => sizes.push([_tag, Object.keys(all).length]))
      })
      expect([Object.fromEntries(sizes), handed]).toEqual([{
        SnapshotStarted: 1,
        Records: 1,
        SnapshotLoaded: 1200,
        UpToDate: 1200
      }, 1200])
    })))

  it.live("a run that another has overtaken applies nothing, and a newer format is refused", () =>
    withDatabase(Effect.fnUntraced(function*(table) {
      const sql = yield* SqlClient
      const [stale, current] = [yield* SqlSink.make({ table }), yield* SqlSink.make({ table })]
      yield* Effect.zipRight(stale.checkpoint, current.checkpoint)
      expect((yield* Effect.flip(stale.applyChanges([], { _tag: "Time", epochMillis: 0 }))).message).toMatch(
        /taken over/
      )
      yield* sql`UPDATE ${sql(table.replace(".", ".datareplication_state_"))} SET version = 3`
      expect(yield* Effect.flip(current.checkpoint)).toMatchObject({ reason: "NewerFormat" })
    })))
})

it.live("on SQLite, a sink opens while another connection writes, and a step that waits can be given up", () =>
  Effect.scoped(Effect.gen(function*() {
    const file = scratchFile("copy.db")
    const other = Context.get(yield* Layer.build(sqliteClientLayer(file)), SqlClient)
    const open = Effect.flatMap(Layer.build(sqliteClientLayer(file)), (own) => Effect.provide(SqlSink.make(), own))
    yield* open
    yield* other`BEGIN IMMEDIATE`
    const sink = yield* open
    expect(yield* Effect.timeoutOption(sink.checkpoint, 20)).toEqual(Option.none())
  })))

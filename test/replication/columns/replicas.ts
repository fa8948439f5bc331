import { SqlClient } from "@effect/sql/SqlClient"
import { Replicator } from "effect-datareplication"
import { SqlSink, type VerifyReplicaOptions } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import * as Stream from "effect/Stream"
import { postgresClientLayer } from "../../../src/database/postgres/postgresClient.js"
import { sqliteClientLayer } from "../../../src/database/sqlite/sqliteClient.js"
import { scratchPlace, STREAM } from "../../capture/captured.js"
import { collect } from "../../support/data.js"
import { copyIn } from "./copies.js"

/** A new database for replicas of any kind, prepared by these statements. */
export const newReplica = Effect.fnUntraced(function*(kind: string, statements = "SELECT 1") {
  const place = yield* Effect.promise(() => scratchPlace(kind))
  const copy = yield* copyIn(place)
  yield* copy.run(statements)
  const layer: Layer.Layer<SqlClient, unknown> = kind === "SQLite"
    ? sqliteClientLayer(place)
    : postgresClientLayer({ url: Redacted.make(place) })
  const client = yield* Layer.build(layer)
  /** Gives a client that is not the one of `open` and `catchUp`. */
  const provide = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.provide(effect, client)
  const listTables = kind === "SQLite"
    ? "SELECT name FROM sqlite_schema WHERE type = 'table' ORDER BY name"
    : "SELECT tablename FROM pg_tables WHERE schemaname = 'public' ORDER BY tablename"
  return {
    ...copy,
    provide,
    tables: Effect.map(copy.rows(listTables), (names) => names.split(" ")),
    /** Unlike `run`, it lets a follower in this process finish its transaction. */
    runAside: (statement: string) => provide(Effect.flatMap(SqlClient, (sql) => sql.unsafe(statement))),
    /** Each difference, as `key problem column,column`. */
    verify: (options?: VerifyReplicaOptions) =>
      provide(collect(Stream.map(
        SqlSink.verify(STREAM, { table: "item", ...options }),
        ({ columns = [], key, problem, table = "" }) => `${table} ${key} ${problem} ${columns}`.trim()
      ))),
    /** Catches up with a sink of records, and gives the number of snapshots that it began. */
    catchUpRecords: Effect.fnUntraced(function*(table = "item") {
      const events: Array<string> = []
      yield* Replicator.run(STREAM, yield* provide(SqlSink.make({ table })), {
        onEvent: ({ _tag }) => Effect.sync(() => events.push(_tag))
      })
      return events.filter((tag) => tag === "SnapshotStarted").length
    })
  }
})

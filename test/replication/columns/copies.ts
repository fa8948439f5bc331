import type { SqlClient } from "@effect/sql/SqlClient"
import { type Change, FeedProducer, Replicator } from "effect-datareplication"
import { type ColumnSinkOptions, SqlSink } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Redacted from "effect/Redacted"
import { postgresClientLayer } from "../../../src/database/postgres/postgresClient.js"
import { sqliteClientLayer } from "../../../src/database/sqlite/sqliteClient.js"
import { scratchPlace, STREAM } from "../../capture/captured.js"
import { put } from "../../support/data.js"
import { onDatabase } from "../../support/stores.js"

/** A database with a copy in its table `item`. */
export const copyIn = Effect.fnUntraced(function*(place: string, url = place) {
  const layer: Layer.Layer<SqlClient, unknown> = place.startsWith("postgres:")
    ? postgresClientLayer({ url: Redacted.make(url) })
    : sqliteClientLayer(place)
  const client = yield* Layer.build(layer)
  const warnings: Array<string> = []
  const keepWarnings = Logger.replace(
    Logger.defaultLogger,
    Logger.make(({ message }) => warnings.push(String(message)))
  )
  const run = (statements: string) => Effect.promise(() => onDatabase(place, statements))
  const open = (options: Partial<ColumnSinkOptions> = {}) =>
    Effect.provide(SqlSink.columns({ table: "item", ...options }), client)
  return {
    run,
    open,
    warnings,
    /** The rows of a query, as `a:b c:d`. */
    rows: (query = "SELECT * FROM item ORDER BY id") =>
      Effect.map(run(query), (rows) => rows.map((row) => Object.values(row).join(":")).join(" ")),
    /** Catches up with a new sink, and gives the number of snapshots that it began. */
    catchUp: Effect.fnUntraced(function*(options?: Partial<ColumnSinkOptions>) {
      let loads = 0
      yield* Replicator.run(STREAM, yield* open(options), {
        onEvent: ({ _tag }) => Effect.sync(() => {
          if (_tag === "SnapshotStarted") loads++
        })
      }).pipe(Logger.withMinimumLogLevel(LogLevel.Warning), Effect.provide(keepWarnings))
      return loads
    })
  }
})

/** A new database of this kind, prepared by these statements. */
export const newCopy = Effect.fnUntraced(function*(kind: string, statements = "SELECT 1") {
  const place = yield* Effect.promise(() => scratchPlace(kind))
  yield* Effect.promise(() => onDatabase(place, statements))
  return yield* copyIn(place)
})

/** Publishes one transaction. */
export const publish = (...changes: Array<Change>) =>
  Effect.scoped(Effect.flatMap(
    FeedProducer.make({ stream: "a/b" }),
    (producer) => Effect.zipRight(producer.publishAll(changes), producer.assignPages)
  ))

/** A PUT of a record whose key is its `id`. */
export const item = (record: { readonly id: string | number; readonly [field: string]: unknown }) =>
  put(String(record.id), JSON.stringify(record))

export const messageOf = <A, R>(failing: Effect.Effect<A, { readonly message: string; readonly cause?: unknown }, R>) =>
  Effect.map(Effect.flip(failing), ({ cause, message }) => `${message} ${cause ?? ""}`)

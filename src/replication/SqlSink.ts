import { SqlClient } from "@effect/sql/SqlClient"
import type { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import { sinkDatabase } from "../database/Database.js"
import type { Body } from "../model/Body.js"
import type { FeedEntity } from "../model/Entity.js"
import type { InvalidInput } from "../model/errors.js"
import type { RecordOptions } from "../records/RecordOptions.js"
import { makeColumnSink } from "./columns/columnSink.js"
import type { ReplicaSink } from "./ReplicaSink.js"
import type { Replicator } from "./Replicator.js"
import type { ReplicationError } from "./ReplicatorTypes.js"
import { compareWithSource } from "./sql/compareWithSource.js"
import { createTables, recordTable } from "./sql/replicaTables.js"
import { makeSqlSink } from "./sql/sqlSinkSteps.js"
import type { ReplicaDifference, SqlSinkError } from "./SqlSinkTypes.js"

/** Where a SQL replica is, and what else to do in its transactions. */
export interface SqlSinkOptions<E = never, R = never> extends RecordOptions {
  /** The table `(key, content_type, body)`. `_staging` and `_state` tables stand beside it. Defaults to `replica`. */
  readonly table?: string | undefined
  /** Runs in the transaction that applies a batch. `records` is what each key is now: undefined if deleted. */
  readonly onChanges?:
    | ((
      changes: ReadonlyArray<FeedEntity>,
      records: ReadonlyMap<string, Body | undefined>
    ) => Effect.Effect<unknown, E, R>)
    | undefined
  /** Runs in the transaction that replaces the table with a snapshot. `records` reads the new table. */
  readonly onSnapshot?:
    | ((records: Stream.Stream<readonly [key: string, body: Body], SqlError>) => Effect.Effect<unknown, E, R>)
    | undefined
}

/** The table of a replica in real columns. */
export interface ColumnSinkOptions {
  readonly table: string
  /** The columns of a record's key, in order. Defaults to what a captured stream says, or else the primary key. */
  readonly key?: ReadonlyArray<string> | undefined
}

const make = Effect.fnUntraced(function*<E, R>(options: SqlSinkOptions<E, R>) {
  const { onChanges, onSnapshot, table = "replica" } = options
  const database = sinkDatabase(yield* SqlClient)
  const replica = recordTable(database, table)
  yield* createTables(database, [table, `${table}_staging`], `${table}_state`)
  return makeSqlSink<E, R>(database, table, {
    load: replica.load,
    write: replica.write,
    // Rows are copied, not the table renamed, so that the user's indexes, views and grants stay.
    replace: Effect.all([
      replica.clear,
      replica.copyFrom(`${table}_staging`),
      Effect.suspend(() => onSnapshot?.(replica.all) ?? Effect.void)
    ]),
    afterChanges: onChanges ?? (() => Effect.void)
  }, options)
})

/**
 * A replica in a SQL table. Whole transactions of the source, their checkpoint and your own statements commit together.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Replicator } from "effect-datareplication"
 * import { SqlSink } from "effect-datareplication/sql"
 *
 * export const follow = Effect.flatMap(
 *   SqlSink.make({ table: "products" }),
 *   (sink) => Replicator.run("http://127.0.0.1:4437/shop/products", sink, { follow: true })
 * )
 * ```
 */
export const SqlSink = {
  /** A sink on the `SqlClient` that you provide. It creates its tables on SQLite and PostgreSQL. */
  make: <E = never, R = never>(
    options: SqlSinkOptions<E, R> = {}
  ): Effect.Effect<ReplicaSink<E | SqlSinkError, R>, SqlError, SqlClient> => make(options),

  /**
   * A sink on SQLite or PostgreSQL that writes each record's fields to the columns of the same names in your own table.
   * For a captured stream it creates the table, and adds the columns that the source gains.
   */
  columns: (
    options: ColumnSinkOptions
  ): Effect.Effect<ReplicaSink<SqlSinkError | InvalidInput>, SqlError | InvalidInput, SqlClient> =>
    makeColumnSink(options.table, options.key),

  /**
   * Compares a replica on SQLite or PostgreSQL with a stream of this library's server, at one offset, while both are
   * being written to. It gives the keys that differ, in order. It works in temporary tables, and changes nothing.
   */
  verify: (
    url: string,
    options: Pick<SqlSinkOptions, "table" | "keyOf" | "patchers"> = {}
  ): Stream.Stream<ReplicaDifference, ReplicationError | SqlSinkError, Replicator | SqlClient> =>
    compareWithSource(url, options.table ?? "replica", options)
}

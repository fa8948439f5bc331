import type { SqlClient } from "@effect/sql/SqlClient"
import type { SqlError } from "@effect/sql/SqlError"
import type * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import type { InvalidInput } from "../model/errors.js"
import { makeColumnSink } from "./columns/columnSink.js"
import type { ReplicaSink } from "./ReplicaSink.js"
import type { Replicator } from "./Replicator.js"
import type { ReplicationError } from "./ReplicatorTypes.js"
import { makeRecordSink } from "./sql/recordSink.js"
import type {
  ColumnSinkOptions,
  ReplicaDifference,
  SqlSinkError,
  SqlSinkOptions,
  TablesSinkOptions,
  VerifyReplicaOptions
} from "./SqlSinkTypes.js"
import { makeTablesSink } from "./tables/bindingSink.js"
import { verifyReplica } from "./verify/verifyReplica.js"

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
  ): Effect.Effect<ReplicaSink<E | SqlSinkError, R>, SqlError, SqlClient> => makeRecordSink(options),

  /**
   * A sink on SQLite or PostgreSQL that writes each record's fields to the columns of the same names in your own table.
   * For a captured stream it creates the table, and keeps the columns that it made in step with the source's.
   */
  columns: (
    options: ColumnSinkOptions
  ): Effect.Effect<ReplicaSink<SqlSinkError | InvalidInput>, SqlError | InvalidInput, SqlClient> =>
    makeColumnSink(options),

  /**
   * A sink on SQLite or PostgreSQL for a stream that is captured from many tables. It makes and keeps each of them, with
   * its types, keys and indexes. A transaction of the source is one transaction here, across tables.
   */
  tables: (
    options: TablesSinkOptions = {}
  ): Effect.Effect<ReplicaSink<SqlSinkError | InvalidInput>, SqlError | InvalidInput, SqlClient> =>
    makeTablesSink(options),

  /**
   * Compares a replica on SQLite or PostgreSQL with a stream of this library's server, while both are being written
   * to, and gives the keys that differ, in order. The replica may be of records or in real columns. It works in temporary
   * tables, and changes nothing unless `repair` is set. Without `table`, it checks every table of a copy of many.
   */
  verify: (
    url: string,
    options: VerifyReplicaOptions = {}
  ): Stream.Stream<ReplicaDifference, ReplicationError | SqlSinkError, Replicator | SqlClient> =>
    verifyReplica(url, options)
}

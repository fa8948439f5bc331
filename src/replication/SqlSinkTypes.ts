import type { SqlError } from "@effect/sql/SqlError"
import type * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import type { Body } from "../model/Body.js"
import type { FeedEntity } from "../model/Entity.js"
import type { BodyError, FoldError, RepositoryError } from "../model/errors.js"
import type { Offset } from "../model/Offset.js"
import type { RecordOptions } from "../records/RecordOptions.js"

/** Every way in which a SQL sink can fail by itself. */
export type SqlSinkError = SqlError | RepositoryError | FoldError | BodyError

/** Where a SQL replica is, and what else to do in its transactions. */
export interface SqlSinkOptions<E = never, R = never> extends RecordOptions {
  /** The table `(key, content_type, body)`. Defaults to `replica`. */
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
  /** Fails where a column would change a value, as by rounding it. Defaults to false, which warns once for each column. */
  readonly strict?: boolean | undefined
}

/** Which tables of a stream of many to copy, and how. */
export interface TablesSinkOptions {
  /** Their names, in which `*` stands for any characters. Defaults to all of them. */
  readonly tables?: ReadonlyArray<string> | undefined
  /** Fails where a column of yours would change a value. Defaults to true; false warns once for each column. */
  readonly strict?: boolean | undefined
}

/** Which replica to compare with its source, and whether to mend it. */
export interface VerifyReplicaOptions extends Pick<SqlSinkOptions, "table" | "keyOf" | "patchers"> {
  /** Writes the rows that differ, and no others, once all of them have been given. Defaults to false. */
  readonly repair?: boolean | undefined
}

/** A key at which a replica is not what its source is. */
export interface ReplicaDifference {
  /** In a copy of many tables, what the stream calls the row's table. */
  readonly table?: string
  readonly key: string
  /** The replica lacks the record, has one that the source lacks, or has other bytes or another type. */
  readonly problem: "missing" | "extra" | "different"
  /** In a copy in real columns, the columns of a `different` row that do not hold the source's values. */
  readonly columns?: ReadonlyArray<string>
  /** Where in the stream the two were compared. */
  readonly offset: Offset
}

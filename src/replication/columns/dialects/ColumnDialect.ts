import type { SqlError } from "@effect/sql/SqlError"
import type * as Effect from "effect/Effect"
import type { TableColumn } from "../../../database/catalog.js"
import type { Row, SinkDatabase } from "../../../database/Database.js"
import type { ColumnDescription, TableDescription } from "../../../model/TableDescription.js"

/** A row's values as JSON, each as it was spelt, in the order of some list of columns. Undefined stands for no value. */
export type Cells = ReadonlyArray<string | undefined>

/** A foreign key from a table to itself. */
export interface SelfReference {
  readonly from: ReadonlyArray<string>
  readonly to: ReadonlyArray<string>
}

/** A foreign key from a table to itself, along which deleting one row deletes or changes others. */
export interface SelfCascade extends SelfReference {
  /** Whether it deletes them. */
  readonly deletes: boolean
}

/** What the catalog says about the table of a copy. */
export interface TableFacts {
  /** Changes when the table is dropped and made again, and on PostgreSQL when it is truncated or rewritten. */
  readonly identity: string
  /** On PostgreSQL, whether other tables inherit from it. Their rows are the user's. */
  readonly hasHeirs?: boolean
  /** On PostgreSQL, whether row security may keep some of its rows from this role. */
  readonly mayHideRows?: boolean
  /** On PostgreSQL, whether a column's collation takes different texts for equal. */
  readonly hasLooseCollation?: boolean
  readonly columns: ReadonlyArray<TableColumn>
  /** Whether it has triggers, rules or policies of the user's, which may change any value. */
  readonly hasTriggers: boolean
  /** Whether a trigger or a rule of the user's acts when a row is inserted or deleted. */
  readonly hasInsertOrDeleteTriggers: boolean
  /** The columns of each unique index or exclusion constraint. An expression stands as an empty name. */
  readonly uniqueIndexes: ReadonlyArray<ReadonlyArray<string>>
  /** Whether foreign keys lead from it back to it, directly or through other tables. */
  readonly refersToItself: boolean
  readonly selfCascades: ReadonlyArray<SelfCascade>
  /** The foreign keys to itself along which updating one row changes others. */
  readonly selfUpdates: ReadonlyArray<SelfReference>
  /** Whether any foreign key points at it. */
  readonly isReferenced: boolean
  /** Whether deleting one of its rows can delete or change a row of any table. */
  readonly hasCascades: boolean
  /** Whether updating one of its rows can change a row of any table. */
  readonly hasUpdateActions: boolean
  /** SQL to put after INSERT and UPDATE, so that a constraint refuses a row instead of replacing or skipping one. */
  readonly onConflict: string
}

/** A column that is to get another type. */
export interface TypeChange {
  readonly column: TableColumn
  readonly type: string
  readonly isKey: boolean
}

type Call<A = void> = Effect.Effect<A, SqlError>

/** What differs between SQLite and PostgreSQL for a copy in real columns. Tables are named as the user names them. */
export interface ColumnDialect extends SinkDatabase {
  readonly name: TableDescription["database"]

  /** For each table, text that changes whenever `inspect` would, and is much cheaper to get. */
  readonly catalogVersions: (tables: ReadonlyArray<string>) => Call<ReadonlyArray<string>>
  /** Undefined if there is no such table. */
  readonly inspect: (table: string) => Call<TableFacts | undefined>
  /** The prefixes of the tables of each store in this database that may hold captures. */
  readonly storePrefixes: Call<ReadonlyArray<string>>
  /** Whether a captured table, given by its schema and name, is this table. */
  readonly isSameTable: (table: string, schema: string, name: string) => Call<boolean>

  /** A name as the database tells it from others: cut short, or without its case. */
  readonly comparableName: (name: string) => string
  /** The type that keeps every value of a described column, spelt as the catalog will spell it. */
  readonly typeFor: (column: ColumnDescription, from: TableDescription["database"]) => string
  /**
   * Gives columns other types, and runs `record` in the same transaction. A value that does not convert may be lost, so
   * a reconcile has to follow. On SQLite it must not be called in a transaction.
   */
  readonly changeTypes: <E>(
    table: string,
    changes: ReadonlyArray<TypeChange>,
    record: Effect.Effect<unknown, E>
  ) => Effect.Effect<void, SqlError | E>
  readonly renameTable: (from: string, to: string) => Call

  /** How many rows of so many values one statement takes. */
  readonly rowsPerStatement: (values: number) => number
  /** SQL for a table `v(c0, c1, …, n)` of these rows, each with its index, and its parameters. Throws on a bad value. */
  readonly rowsTable: (
    columns: ReadonlyArray<TableColumn>,
    rows: ReadonlyArray<Cells>
  ) => readonly [sql: string, parameters: ReadonlyArray<unknown>]
  /** Selects a column as the text that `jsonOf` takes. */
  readonly select: (value: string) => string
  readonly jsonOf: (column: ColumnDescription, text: string) => string
  /** SQL for whether writing `given` would change `stored`. */
  readonly differs: (column: TableColumn, stored: string, given: string) => string
  /** Whether a column that holds `text` has kept the value of `json`. It assumes that `differs` is false. */
  readonly keeps: (column: TableColumn, json: string, text: string) => boolean
  /** Matches JSON values that a column either keeps or refuses. One that does not match may be kept as well. */
  readonly surelyKeeps: (column: TableColumn) => RegExp
  /** Lets an INSERT give an identity column its value. */
  readonly overriding: string

  /** Prepares the current transaction: foreign keys wait for the commit, and no setting changes a value's text. */
  readonly prepareTransaction: (columns: ReadonlyArray<TableColumn>) => Call
  /** Runs a SELECT, in or outside a transaction, so that no setting changes the text of these columns. */
  readonly readValues: (
    columns: ReadonlyArray<TableColumn>,
    statement: (selectedLast: string) => string,
    parameters?: ReadonlyArray<unknown>
  ) => Call<ReadonlyArray<Row>>
}

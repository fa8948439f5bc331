import type { SqlError } from "@effect/sql/SqlError"
import type * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import type { TableColumn } from "../../database/catalog.js"
import { quoted } from "../../internal/safeText.js"
import { InvalidInput, type RepositoryError } from "../../model/errors.js"
import type { MemoryBody } from "../../model/internal/bodyMemory.js"
import type { TableDescription } from "../../model/TableDescription.js"
import type { Records } from "../sql/replicaTables.js"
import type { Cells } from "./dialects/ColumnDialect.js"
import type { FilledColumn } from "./ledger.js"

/** Every way in which writing real columns can fail. */
export type CopyError = SqlError | InvalidInput | RepositoryError

/** A record as a row. Its cells are in the order of the ledger's columns. */
export interface KeyedRow {
  readonly key: string
  readonly cells: Cells
}

/** What a table is to be made equal to: the last value of each record. It can be read more than once. */
export interface Target {
  /** Whether it is one step of a transaction, so that a row which a cascade would take may be about to move away. */
  readonly isStep?: boolean
  /** Whether these are all the records there are, so that every other row has to go. */
  readonly isWhole: boolean
  readonly isOnePage: boolean
  /** By the key of each record that has had another, the one under which the table has its row. */
  readonly previousKeys?: ReadonlyMap<string, string> | undefined
  readonly pages: Stream.Stream<Records, CopyError>
  /** Those of these records that the target has, with undefined for one that it deletes. */
  readonly load: (keys: ReadonlyArray<string>) => Effect.Effect<Records, CopyError>
}

/** A collection's schema, which decides what a row holds. Without one, a row holds the record's members as they are. */
export interface RowSchema<E> {
  readonly key: ReadonlyArray<string>
  /** A stream's key as the schema writes it, such as `1` for `1.0`, or a date's midnight for that date. */
  readonly storedKeyOf: (key: string) => string
  /** The columns of its fields. It refuses a table that lacks one. */
  readonly columnsIn: (table: ReadonlyArray<TableColumn>) => Effect.Effect<ReadonlyArray<FilledColumn>, InvalidInput>
  /** Refuses a stream that it cannot read. */
  readonly checkSource: (table: TableDescription | undefined) => Effect.Effect<void, InvalidInput>
  /** A record's cells, or undefined if it is invalid and is to be left out. */
  readonly cellsOf: (
    columns: ReadonlyArray<TableColumn>
  ) => (key: string, body: MemoryBody) => Effect.Effect<Cells | undefined, E | InvalidInput>
  /** A row as a record's JSON. */
  readonly jsonOf: (columns: ReadonlyArray<TableColumn>) => (cells: Cells) => string
  readonly isValid: (key: string, body: MemoryBody) => Effect.Effect<boolean>
}

/** The error that says what is wrong with a copy's table. */
export const aboutCopy = (table: string, detail: string): InvalidInput =>
  new InvalidInput({ detail: `the table ${quoted(table)} ${detail}` })

import type * as Effect from "effect/Effect"
import type { Emit } from "../../internal/batchStream.js"
import type { InvalidInput, RepositoryError } from "../../model/errors.js"
import type { StreamColumn, StreamIndex } from "../../model/TableDescription.js"
import type {
  Capture,
  CapturedTable,
  FittedTable,
  Selection,
  TableDefinition,
  TableName,
  TableSignature
} from "./Capture.js"
import type { RowChange } from "./capturedRows.js"

/** A refusal that names its cause, or a failure of the database. */
export type CaptureFailure = InvalidInput | RepositoryError

/** An operation on a captured database. */
export type Call<A = void> = Effect.Effect<A, CaptureFailure>

/** The `layout` of a pending row that says that something has happened to a table which could not be recorded. */
export const gapLayoutOf = ({ layout }: FittedTable): number => -layout

/** A table or a view of the database. */
export interface ListedTable extends TableName {
  /** Whether a pattern can take it. A view, a partition and an extension's table have to be named. */
  readonly isOrdinary: boolean
  /** Changes with all that decides whether it can be captured. */
  readonly version: string
}

/** What a stream of many tables says about one, beyond what triggers need. */
export interface TableDetails {
  readonly columns: ReadonlyMap<string, Pick<StreamColumn, "fullType" | "isRequired" | "collation" | "labels">>
  readonly indexes: ReadonlyArray<StreamIndex>
}

/** What the catalog says about a table and our triggers on it. */
export type TableState =
  | { readonly _tag: "Gone" }
  /** It is another table of the same name, and has none of our triggers. */
  | { readonly _tag: "Rebuilt" }
  /** Someone has disabled or dropped a trigger. */
  | { readonly _tag: "Disabled" }
  | { readonly _tag: "Watched"; readonly signature: TableSignature }

/** A change that a trigger has recorded, and what the table says about it. */
export interface Recorded {
  readonly change: RowChange
  /** The trigger saw only that the row may be about to go. */
  readonly isDoubt: boolean
  /** The table has exactly this row now, or for a DELETE has none with its key. */
  readonly isTrue: boolean
  /**
   * `Left` says that the row has gone to another tenant or to none: by this DELETE, or at some time after this PUT.
   * `Rekeyed` says that the next change is the row of this DELETE under another key, in the same tenant if it has one.
   */
  readonly fate?: "Left" | "Rekeyed" | undefined
}

/** A pending row that stands for changes which cannot be carried. */
export interface Gap {
  readonly layout: number
  readonly reason: string
}

/** The oldest pending rows. They were read, and checked against their tables, at one moment. */
export interface PendingBatch {
  readonly recorded: ReadonlyArray<Recorded>
  readonly hasMore: boolean
  /** Set if one of them says that a change was not recorded, or is from a trigger that has been replaced. */
  readonly gap: Gap | undefined
  /** Removes them. */
  readonly remove: Effect.Effect<void, RepositoryError>
}

/** Where a pending table's rows start. */
export interface PendingStart {
  /** No row has a lower `id`, or will have. */
  readonly floor: bigint
  readonly hasRows: boolean
}

/** A table to install triggers on. Without a `filter`, its `where` is read as the present session would. */
export type TableToFit =
  & TableDefinition
  & Pick<FittedTable, "id">
  & Partial<Pick<FittedTable, "filter" | "description">>
  & { readonly takenLayouts?: ReadonlyArray<number> }

/** The pending table of a store of format 2. */
export interface OlderBacklog {
  readonly tableOf: (capture: Capture) => string
  /** Removes up to `limit` of its oldest rows and gives their changes, of which there are none once it is empty. */
  readonly take: (
    capture: Capture,
    limit: number
  ) => Call<{ readonly changes: ReadonlyArray<RowChange>; readonly isEmpty: boolean }>
  readonly drop: (capture: Capture) => Call
}

/** What differs between SQLite and PostgreSQL. Operations join the current transaction. */
export interface CaptureDialect {
  /** Finds a table by the name that a user has typed. */
  readonly find: (name: string) => Call<TableName | undefined>
  /** Makes the pending table and a table's triggers, or brings them up to date. It leaves the pending rows. */
  readonly install: (captureId: string, table: TableToFit) => Call<FittedTable>
  /** Makes the pending table, unless it is there. */
  readonly prepare: (captureId: string) => Call
  /** Removes one table's triggers. */
  readonly uninstallTable: (tableId: string) => Call
  /** Removes the triggers and the pending table. */
  readonly uninstall: (capture: Capture) => Call
  /** Removes the triggers that belong to none of these captures, or cannot work. True if there were any. */
  readonly removeStrays: (captures: ReadonlyArray<Capture>) => Call<boolean>
  /** The state of each table of each capture, in that order. */
  readonly inspect: (
    captures: ReadonlyArray<Pick<Capture, "id"> & { readonly tables: ReadonlyArray<FittedTable | CapturedTable> }>
  ) => Effect.Effect<ReadonlyArray<TableState>, RepositoryError>
  /** Is the same as before only if nothing has been committed since. It costs the same for any number of tables. */
  readonly activity: Effect.Effect<string, RepositoryError>
  /** Waits for the transactions that may still be running triggers which have been replaced. */
  readonly awaitWriters: (capture: Capture) => Call

  /** How the present session reads a table's name. */
  readonly naming: Effect.Effect<Pick<Selection, "defaultSchema" | "ignoresCase">, RepositoryError>
  /** All but the system's and our own. */
  readonly listTables: Effect.Effect<ReadonlyArray<ListedTable>, RepositoryError>
  readonly columnNames: (table: TableName) => Call<ReadonlyArray<string>>
  readonly detailsOf: (table: FittedTable) => Effect.Effect<TableDetails, RepositoryError>
  /** Is the same as before only if `inspect` and `listTables` would say the same. Undefined if they have to be asked. */
  readonly catalogVersion: (capture: Capture) => Effect.Effect<string | undefined, RepositoryError>

  readonly pendingTable: (captureId: string) => string
  /** Where the rows of each of up to 200 pending tables start. */
  readonly pendingStarts: (tables: ReadonlyArray<string>) => Effect.Effect<ReadonlyArray<PendingStart>, RepositoryError>
  /** Frees the space of the rows that have been carried, for as long as it runs. */
  readonly reclaimSpace: Effect.Effect<void>
  /** How many pending rows are carried at a time. */
  readonly carriedRows: number
  /** Reads up to `limit` of the oldest pending rows. If it fails, the transaction can go on. */
  readonly readPending: (capture: Capture, limit: number) => Call<PendingBatch>
  /** Emits the keys of all pending rows, in no transaction. */
  readonly pendingKeys: (capture: Capture, emit: (keys: ReadonlyArray<string>) => Call) => Call
  readonly older: OlderBacklog

  /**
   * Gives a PUT of the row at each key, or a DELETE. It may stop after the first keys, to bound its memory. If it fails,
   * the transaction can go on.
   */
  readonly lookUp: (table: FittedTable, keys: ReadonlyArray<string>) => Call<ReadonlyArray<RowChange>>
  /** Emits a table's rows a batch at a time, with no lock in between. A row that does not change meanwhile comes once. */
  readonly scan: <E>(
    table: FittedTable,
    emit: (rows: ReadonlyArray<RowChange>) => Effect.Effect<void, E>
  ) => Effect.Effect<void, E | CaptureFailure>
  /**
   * Emits all rows as of one moment, after which `check` still held. It gives an effect that removes some of the pending
   * rows from before that moment, and says whether there are more.
   */
  readonly readRows: <E>(
    capture: Capture,
    check: Effect.Effect<unknown, E>,
    emit: Emit<RowChange>
  ) => Effect.Effect<Call<boolean>, E | CaptureFailure>
}

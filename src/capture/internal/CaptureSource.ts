import type * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type { Emit } from "../../internal/batchStream.js"
import type { Change, NewRecord } from "../../model/Entity.js"
import type { InvalidInput, RepositoryError } from "../../model/errors.js"
import { TableDescription } from "../../model/TableDescription.js"

const Definition = Schema.Struct({
  stream: Schema.String,
  schema: Schema.String,
  table: Schema.String,
  columns: Schema.optional(Schema.Array(Schema.String)),
  where: Schema.optional(Schema.String)
})

/** What the user has asked to capture. */
export type CaptureDefinition = typeof Definition.Type

const Signature = Schema.Struct({
  /** The table, its columns and our triggers. A difference means that changes may have been missed. */
  shape: Schema.String,
  /** Either of these changes for harmless reasons, but both do when an ALTER rewrites the values. */
  columns: Schema.String,
  files: Schema.String,
  /** The labels of enums. One that is renamed changes values without a write. */
  labels: Schema.Array(Schema.String)
})

/** What the catalog says about a captured table. */
export type TableSignature = typeof Signature.Type

/** Decodes a row of the table `capture`. */
export const Capture = Schema.parseJson(Schema.Struct({
  ...Definition.fields,
  /** Names its triggers and its pending table. */
  id: Schema.String,
  description: TableDescription,
  signature: Signature
}))

/** A capture as it is installed. */
export type Capture = typeof Capture.Type

/** A refusal that names its cause, or a failure of the database. */
export type CaptureFailure = InvalidInput | RepositoryError

type Call<A = void> = Effect.Effect<A, CaptureFailure>

/** What differs between SQLite and PostgreSQL. Operations join the current transaction. */
export interface CaptureDialect {
  /** Finds a table by the name that a user has typed. */
  readonly find: (name: string) => Call<Pick<CaptureDefinition, "schema" | "table"> | undefined>
  /** Makes or replaces the triggers and the pending table. */
  readonly install: (id: string, definition: CaptureDefinition) => Call<TableDescription>
  readonly uninstall: (id: string) => Call
  /** Undefined if the table or our triggers are missing or disabled. */
  readonly signature: (
    capture: Omit<Capture, "signature">
  ) => Effect.Effect<TableSignature | undefined, RepositoryError>
  readonly pendingTable: (id: string) => string
  /** Removes the oldest pending rows and gives their changes. It refuses if the triggers could not record one. */
  readonly take: (capture: Capture) => Call<{ readonly changes: ReadonlyArray<Change>; readonly hasMore: boolean }>
  /**
   * Emits the table's rows as of one moment, after which `check` still held. The pending rows from before that moment
   * are gone once the effect that it gives has run in the stream's section.
   */
  readonly readRows: <E>(
    capture: Capture,
    check: Effect.Effect<unknown, E>,
    emit: Emit<NewRecord>
  ) => Effect.Effect<Call, E | CaptureFailure>
}

/** A SQL store's captures. */
export interface CaptureSource extends CaptureDialect {
  readonly list: Effect.Effect<ReadonlyArray<Capture>, RepositoryError>
  readonly get: (stream: string) => Effect.Effect<Capture | undefined, RepositoryError>
  readonly save: (capture: Capture) => Effect.Effect<void, RepositoryError>
  readonly remove: (capture: Capture) => Call
  /** Those of the captures that have pending rows. */
  readonly withBacklog: (captures: ReadonlyArray<Capture>) => Effect.Effect<ReadonlyArray<Capture>, RepositoryError>
  /** The number of pending rows, up to a million. */
  readonly backlog: (capture: Capture) => Effect.Effect<number, RepositoryError>
  readonly discardBacklog: (capture: Capture) => Effect.Effect<void, RepositoryError>
  readonly inUserTransaction: Effect.Effect<boolean>
  /** Held by the one fiber of this process that watches the captures. */
  readonly watcher: Effect.Semaphore
}

import type * as Effect from "effect/Effect"
import type { RepositoryError } from "../../model/errors.js"
import type { StreamId } from "../../model/ids.js"
import type { Loaded } from "../../model/internal/bodyMemory.js"
import type { PageAssignment, StoredEntity, StreamRecord } from "../storedRecords.js"

/** The tables of a store. */
export type TableName =
  | "format"
  | "stream"
  | "writer"
  | "entity"
  | "page"
  | "mark"
  | "snapshot"
  | "snapshot_part"
  | "capture"
  | "unsettled"

/** The page of an entity that has none. Unlike NULL it lets PostgreSQL read the index in order. */
export const UNASSIGNED = -1

/** The columns that a new entity fills, in the order that `Dialect.insertEntities` binds them. */
export const ENTITY_COLUMNS =
  "stream, page, content_id, last_modified, content_length, operation, content_type, entity_key, headers, body"

/** An entity's extra headers as its `headers` column holds them. */
export const headersColumn = ({ header }: StoredEntity): string | null => {
  for (const _ in header.extraHeaders) return JSON.stringify(header.extraHeaders)
  return null
}

type Write = Effect.Effect<void, RepositoryError>

/** What differs between SQLite and PostgreSQL. */
export interface Dialect {
  /** A table's name, which cannot collide with the user's own. */
  readonly table: (name: TableName) => string
  /** An index's name, likewise. */
  readonly index: (name: string) => string
  /** The types of a 64-bit integer, of text that sorts bytewise, and of bytes. */
  readonly types: { readonly integer: string; readonly text: string; readonly bytes: string }
  /** Whether the table `format` exists. */
  readonly isInstalled: Effect.Effect<boolean, RepositoryError>
  /** Starts a migration: waits for other nodes' and makes room for the tables. */
  readonly beginMigration: Write
  /** Statements that make the table `stream` refuse a row without its `format`, as an earlier release writes it. */
  readonly requireFormat: ReadonlyArray<string>
  /** Statements that make it refuse a row whose `format` is lower than 3, in place of that. */
  readonly requireFormat3: ReadonlyArray<string>
  /** Statements that add what publishing without a read needs. */
  readonly outboxTables: ReadonlyArray<string>
  /** What entities without a page are sorted by. */
  readonly backlogOrder: string
  /** Runs the statement that saves a stream's record. */
  readonly saveStream: (stream: StreamRecord, statement: string, parameters: ReadonlyArray<unknown>) => Write
  /** Selects entities by two parameters: their stream, and their content IDs as a JSON array. */
  readonly withIds: string
  /** Selects the streams whose names are in one parameter, a JSON array. */
  readonly withNames: string
  /**
   * Inserts entities, at their `places` or else unassigned, and skips content IDs that the stream holds. They are of one
   * stream, or each is of the stream at its index.
   */
  readonly insertEntities: (
    stream: StreamId | ReadonlyArray<StreamId>,
    entities: ReadonlyArray<Loaded<StoredEntity>>,
    places?: ReadonlyArray<PageAssignment>
  ) => Write
  readonly updateAssignments: (stream: StreamId, assignments: ReadonlyArray<PageAssignment>) => Write
}

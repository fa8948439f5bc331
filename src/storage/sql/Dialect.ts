import type * as Effect from "effect/Effect"
import type { RepositoryError } from "../../model/errors.js"
import type { PageId, StreamId } from "../../model/ids.js"
import type { Loaded } from "../../model/internal/bodyMemory.js"
import type { PageAssignment, StoredEntity, StreamRecord } from "../storedRecords.js"

/** The tables of a store. */
export type TableName =
  | "format"
  | "stream"
  | "writer"
  | "entity"
  | "run"
  | "page"
  | "mark"
  | "snapshot"
  | "snapshot_part"
  | "capture"
  | "unsettled"

/** The page of an entity that has none. Unlike NULL it lets PostgreSQL read the index in order. */
export const UNASSIGNED = -1

/**
 * An entity's row has its page's ID plus this, since format 3. A server of an older release that is still running knows
 * no runs, and would take the rows after one for the entities in it. This way it finds none, and fails.
 */
const PAGE_SHIFT = 2 ** 40

/** What the column `page` of an entity's row holds. */
export const pageColumn = (page: PageId | undefined): number => page === undefined ? UNASSIGNED : page + PAGE_SHIFT

/** The one range of `Dialect.readBacklog` that leaves nothing out. */
export const WHOLE_BACKLOG: ReadonlyArray<string> = ["true"]

/** PostgreSQL hands 64-bit integers over as strings. */
export type Integer = number | string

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
  /** Whether another connection of this process would stop the event loop while it waits for our write lock. */
  readonly locksBlockThread: boolean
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
  /** Statements that complete the table `run`. */
  readonly runTable: ReadonlyArray<string>
  /** An entity's turn in the backlog, and the turn of a run that is being published. Both are NULL if time decides. */
  readonly arrival: string
  readonly nextArrival: string
  /** Joins the `last_modified` of all rows with commas. */
  readonly joinedTimes: string
  /** Whether entities without a page wait in the order of their times, and not of their arrival. */
  readonly isOrderedByTime: boolean
  /** What entities without a page are sorted by. */
  readonly backlogOrder: string
  /** Runs a read of a stream's backlog, and gives it conditions of which each waiting row or run meets exactly one. */
  readonly readBacklog: <A>(
    stream: StreamId,
    read: (ranges: ReadonlyArray<string>) => Effect.Effect<A, RepositoryError>
  ) => Effect.Effect<A, RepositoryError>
  /** Follows, in the same transaction, a write that may have put entities back into a backlog. */
  readonly noteReturn: Write
  /** Runs the statement that saves a stream's record. */
  readonly saveStream: (stream: StreamRecord, statement: string, parameters: ReadonlyArray<unknown>) => Write
  /** Selects entities by two parameters: their stream, and their content IDs as a JSON array. */
  readonly withIds: string
  /** Follows a column of text, and selects the values in one parameter, a JSON array. */
  readonly inList: string
  /**
   * Inserts entities as rows, at their `places` or else unassigned. They are of one stream, or each is of the stream at
   * its index. A content ID that a row has already is skipped, unless that row is waiting and this one has a place.
   */
  readonly insertEntities: (
    stream: StreamId | ReadonlyArray<StreamId>,
    entities: ReadonlyArray<Loaded<StoredEntity>>,
    places?: ReadonlyArray<PageAssignment>
  ) => Write
  readonly updateAssignments: (stream: StreamId, assignments: ReadonlyArray<PageAssignment>) => Write
}

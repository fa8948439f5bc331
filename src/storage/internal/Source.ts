import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { RepositoryError, StreamError } from "../../model/errors.js"
import type { StreamTable } from "../../model/TableDescription.js"
import type { StoredEntity, StreamRecord } from "../storedRecords.js"

/** What a source has done for a bucket's head: it has written so many entities to the tenants. */
export interface RoutedBatch {
  readonly _tag: "Routed"
  readonly count: number
  readonly hasMore: boolean
  /** Has to be saved in the head's record in the same transaction. */
  readonly update: Pick<StreamRecord, "tenants" | "snapshot">
}

/** What a source has for a stream. */
export type SourceBatch =
  /** The next entities, of which there may be none. `hasMore` says that their last transaction may go on. */
  | { readonly _tag: "Entities"; readonly entities: ReadonlyArray<StoredEntity>; readonly hasMore: boolean }
  | RoutedBatch
  /** The source may have missed changes. The stream stands still, and is behind, until the source has mended it. */
  | { readonly _tag: "Held"; readonly reason: string }

/** A source's part of a stream's summary. */
export interface SourceFigures {
  /** How many changes have not been taken yet. */
  readonly backlog: number
  /** Where they come from. */
  readonly table: string
  /** What a stream of many tables says about each of them now. */
  readonly tables: ReadonlyArray<StreamTable>
  /** When the stream was last found equal to it, in epoch milliseconds. */
  readonly auditedAt?: number | undefined
}

/** Has the log take all that waits for a stream, and gives the number of entities. */
export type Assign = (stream: string) => Effect.Effect<number, StreamError | RepositoryError>

/** When a page is full. */
export interface PageLimits {
  readonly maxPageBytes?: number | undefined
  readonly maxPageEntities?: number | undefined
}

/** How a server wants its source's streams looked after. Its other options for compaction come along. */
export interface Upkeep {
  /** How often each stream is compared with where it comes from. Infinity for never. */
  readonly auditEveryMillis: number
  readonly snapshotGrace?: Duration.DurationInput | undefined
}

/**
 * Supplies the entities of streams that nobody publishes to. `Store` is the services of the store that it belongs to,
 * as the program sees them, which may be wrapped.
 */
export interface Source<Store> {
  /** Removes the next batch from the source. Call it in the stream's exclusive section, and commit the batch there. */
  readonly take: (store: Store, limits: PageLimits, stream: StreamRecord) => Effect.Effect<SourceBatch, RepositoryError>
  /** Starts to watch in the background, and calls `assign` for each stream that has more, until the scope closes. */
  readonly watch: (store: Store, assign: Assign) => Effect.Effect<void, never, Scope.Scope>
  /** Starts to audit its streams and to limit their history in the background, until the scope closes. */
  readonly maintain: (store: Store, upkeep: Upkeep) => Effect.Effect<void, never, Scope.Scope>
  /** How much of a stream's history has to be kept, in milliseconds. Undefined if nobody has said. */
  readonly retainMillis: (stream: StreamRecord) => Effect.Effect<number | undefined, RepositoryError>
  /** Undefined if it does not supply this stream. Its backlog is counted up to `mostCounted`. */
  readonly figures: (
    stream: StreamRecord,
    mostCounted?: number
  ) => Effect.Effect<SourceFigures | undefined, RepositoryError>
}

// A built-in store can do some jobs in fewer steps than the repositories' contract allows, and offers these short cuts
// as an optional member of its repositories.
//
// A user may wrap a repository, say to encrypt bodies: `{ ...entities, append: encryptAndAppend }`. That copies the
// member too, and a short cut would then go past the wrapper. So each offer holds the repository as the store made
// it, and `unlessWrapped` gives it out only while those very functions are still in place. Nothing else reads it.

import type * as Effect from "effect/Effect"
import type { RepositoryError } from "../../model/errors.js"
import type { SnapshotId, StreamId } from "../../model/ids.js"
import type { Loaded } from "../../model/internal/bodyMemory.js"
import type { FeedEntityRepository, FeedPageRepository, SnapshotRepository, StreamRepository } from "../repositories.js"
import type { PageAssignment, StoredEntity, StreamRecord } from "../storedRecords.js"

/** Stores entities that `prepareRuns` has compressed, with no page. */
export type StoreRuns = (stream: StreamId) => Effect.Effect<void, RepositoryError>

/**
 * Stores entities in a stream without waiting for its other writers or reading what they change, and skips content IDs
 * that it holds. False means that nothing was stored, and that the stream's record has to say why. If the entities
 * have been prepared as runs, `storeRuns` stores them.
 */
export type AppendWithoutLock = (
  stream: string,
  entities: ReadonlyArray<Loaded<StoredEntity>>,
  storeRuns?: StoreRuns
) => Effect.Effect<boolean, RepositoryError>

/** New entities of one stream, and the place of each. */
export interface PlacedEntities {
  readonly stream: StreamId
  readonly entities: ReadonlyArray<StoredEntity>
  readonly places: ReadonlyArray<PageAssignment>
}

/** The short cuts past an entity repository. */
export interface ShortCuts {
  readonly appendWithoutLock?: AppendWithoutLock | undefined
  /**
   * Compresses entities whose content IDs have just been made, so that the stream cannot hold them, and gives what stores
   * them in place of `append`. Undefined means that they are better stored as they are.
   */
  readonly prepareRuns?: (entities: ReadonlyArray<Loaded<StoredEntity>>) => Effect.Effect<StoreRuns | undefined>
  /** The body bytes of a stream's sealed pages that are served, and its entities without a page. */
  readonly measure?: (
    stream: StreamRecord
  ) => Effect.Effect<{ readonly bytes: number; readonly backlog: number }, RepositoryError>
  /** `append` and `savePageAssignments` in one, for any number of streams. */
  readonly appendPlaced?: (batches: ReadonlyArray<PlacedEntities>) => Effect.Effect<void, RepositoryError>
}

/** The arguments of `saveMark`. */
export interface KeptMark {
  readonly stream: StreamId
  readonly offset: number
  readonly mark: string
}

/** The short cut past a page repository. */
export interface MarkShortCuts {
  readonly saveMarks: (marks: ReadonlyArray<KeptMark>) => Effect.Effect<void, RepositoryError>
}

/** The short cuts past a stream repository. */
export interface StreamShortCuts {
  /** Those of the streams that exist, in any order, as of one moment. */
  readonly getMany: (names: ReadonlyArray<string>) => Effect.Effect<ReadonlyArray<StreamRecord>, RepositoryError>
  /** Saves streams that take no published entities, and took none before. */
  readonly saveCaptured: (streams: ReadonlyArray<StreamRecord>) => Effect.Effect<void, RepositoryError>
}

/** The short cuts past a snapshot repository, which keep the pages of snapshots compressed. */
export interface PartShortCuts {
  /** Compresses a part outside any transaction, and gives the effect that saves it. */
  readonly preparePart: (
    id: SnapshotId,
    part: number,
    bytes: Uint8Array
  ) => Effect.Effect<Effect.Effect<void, RepositoryError>>
  /** A part as it is stored, which is as gzip if it is packed. */
  readonly storedPart: (
    id: SnapshotId,
    part: number
  ) => Effect.Effect<{ readonly bytes: Uint8Array; readonly isPacked: boolean } | undefined, RepositoryError>
}

/** A repository that may offer short cuts past the `original` that its store made. */
type Offering<Repository, Offered> = Repository & {
  readonly offer?: { readonly original: Repository; readonly shortCuts: Offered }
}

/** An entity repository, with its short cuts if it has any. */
export type Entities = Offering<FeedEntityRepository["Type"], ShortCuts>

/** A snapshot repository, with its short cuts if it has any. */
export type Snapshots = Offering<SnapshotRepository["Type"], PartShortCuts>

/** A page repository, with its short cut if it has one. */
export type Pages = Offering<FeedPageRepository["Type"], MarkShortCuts>

/** A stream repository, with its short cuts if it has any. */
export type Streams = Offering<StreamRepository["Type"], StreamShortCuts>

/** A repository that offers these short cuts. */
export const withShortCuts = <Repository extends object, Offered>(
  original: Repository,
  shortCuts: Offered
): Offering<Repository, Offered> => ({ ...original, offer: { original, shortCuts } })

const unlessWrapped = <Repository, Offered>(
  repository: Offering<Repository, Offered>,
  operations: ReadonlyArray<keyof Repository>
): Offered | undefined => {
  const { offer } = repository
  const isUnwrapped = offer && operations.every((name) => repository[name] === offer.original[name])
  return isUnwrapped ? offer.shortCuts : undefined
}

/** The store's short cuts for entities. There are none if either of the two writes has been wrapped. */
export const shortCutsOf = ({ entities }: { readonly entities: Entities }): ShortCuts =>
  unlessWrapped<FeedEntityRepository["Type"], ShortCuts>(entities, ["append", "savePageAssignments"]) ?? {}

/** The store's short cut for marks. */
export const markShortCutsOf = ({ pages }: { readonly pages: Pages }): MarkShortCuts | undefined =>
  unlessWrapped<FeedPageRepository["Type"], MarkShortCuts>(pages, ["saveMark"])

/** The store's short cuts for streams' records. */
export const streamShortCutsOf = ({ streams }: { readonly streams: Streams }): StreamShortCuts | undefined =>
  unlessWrapped<StreamRepository["Type"], StreamShortCuts>(streams, ["get", "save"])

/** The store's short cuts for parts. They change how parts are stored, so there are none if anything has been wrapped. */
export const partShortCutsOf = ({ snapshots }: { readonly snapshots: Snapshots }): PartShortCuts | undefined =>
  unlessWrapped<SnapshotRepository["Type"], PartShortCuts>(snapshots, [
    "list",
    "listDue",
    "save",
    "remove",
    "getPart",
    "savePart"
  ])

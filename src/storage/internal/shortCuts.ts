import type * as Effect from "effect/Effect"
import type { RepositoryError } from "../../model/errors.js"
import type { SnapshotId, StreamId } from "../../model/ids.js"
import type { Loaded } from "../../model/internal/bodyMemory.js"
import type { PageAssignment, StoredEntity, StreamRecord } from "../storedRecords.js"
import type { Repositories } from "./storeServices.js"

/**
 * Stores entities in a stream without reading anything that other writers change, and skips content IDs that it holds.
 * False means that nothing was stored, and that the stream's record has to say why.
 */
export type BlindPublish = (
  stream: string,
  entities: ReadonlyArray<Loaded<StoredEntity>>
) => Effect.Effect<boolean, RepositoryError>

/** What a built-in store does in fewer steps than the repositories' contract allows. */
export interface ShortCuts {
  readonly blindPublish?: BlindPublish | undefined
  /** The body bytes of a stream's sealed pages that are served, and its entities without a page. */
  readonly measure?: (
    stream: StreamRecord
  ) => Effect.Effect<{ readonly bytes: number; readonly backlog: number }, RepositoryError>
  /** `append` and `savePageAssignments` in one. */
  readonly appendPlaced?: (
    stream: StreamId,
    entities: ReadonlyArray<StoredEntity>,
    places: ReadonlyArray<PageAssignment>
  ) => Effect.Effect<void, RepositoryError>
}

const offered = new WeakMap<object, readonly [savePageAssignments: object, ShortCuts]>()

/** Offers short cuts in place of those two operations. A user who wraps either has it called, as always. */
export const offerShortCuts = ({ entities }: Repositories, shortCuts: ShortCuts): void =>
  void offered.set(entities.append, [entities.savePageAssignments, shortCuts])

/** The store's short cuts. */
export const shortCutsOf = ({ entities }: Repositories): ShortCuts => {
  const [savePageAssignments, shortCuts = {}] = offered.get(entities.append) ?? []
  return savePageAssignments === entities.savePageAssignments ? shortCuts : {}
}

/** How a built-in store keeps the pages of snapshots compressed. */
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

const offeredForParts = new WeakMap<object, PartShortCuts>()

/** Offers short cuts past a snapshot repository. A user who wraps that has it called, as always. */
export const offerPartShortCuts = ({ snapshots }: Repositories, shortCuts: PartShortCuts): void =>
  void offeredForParts.set(snapshots, shortCuts)

/** The store's short cuts for parts, if it has them. */
export const partShortCutsOf = ({ snapshots }: Repositories): PartShortCuts | undefined =>
  offeredForParts.get(snapshots)

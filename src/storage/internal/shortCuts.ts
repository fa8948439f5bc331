import type * as Effect from "effect/Effect"
import type { RepositoryError } from "../../model/errors.js"
import type { StreamId } from "../../model/ids.js"
import type { Loaded } from "../../model/internal/bodyMemory.js"
import type { PageAssignment, StoredEntity } from "../storedRecords.js"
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

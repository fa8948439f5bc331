import type * as Effect from "effect/Effect"
import type { RepositoryError } from "../../model/errors.js"
import type { Loaded } from "../../model/internal/bodyMemory.js"
import type { StoredEntity } from "../storedRecords.js"
import type { Repositories } from "./storeServices.js"

/**
 * Stores entities in a stream without reading anything that other writers change, and skips content IDs that it holds.
 * False means that nothing was stored, and that the stream's record has to say why.
 */
export type BlindPublish = (
  stream: string,
  entities: ReadonlyArray<Loaded<StoredEntity>>
) => Effect.Effect<boolean, RepositoryError>

type Append = Repositories["entities"]["append"]

const byAppend = new WeakMap<Append, BlindPublish>()

/** Offers a short cut in place of an `append`. A user who wraps that operation has it called, as always. */
export const offerBlindPublish = (append: Append, publish: BlindPublish): void => void byAppend.set(append, publish)

/** The store's short cut, if it has one. */
export const blindPublishOf = ({ entities }: Repositories): BlindPublish | undefined => byAppend.get(entities.append)

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { Change } from "../../model/Entity.js"
import { StreamError } from "../../model/errors.js"
import type { ContentId, StreamId } from "../../model/ids.js"
import { loadBodies } from "../../model/internal/bodyMemory.js"
import { shortCutsOf } from "../../storage/internal/shortCuts.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StoredEntity } from "../../storage/storedRecords.js"
import { refuseIfHasSource } from "../streams/streamAccess.js"
import { requireStream } from "../streams/streamRecords.js"
import { chosenIds, stamp } from "./stampChanges.js"

const idsOf = (entities: ReadonlyArray<StoredEntity>) => entities.map(({ header }) => header.contentId)

/** Each change's content ID, whether it was chosen or has been made for one of the entities. */
const idsFor = (changes: ReadonlyArray<Change>, entities: ReadonlyArray<StoredEntity>): ReadonlyArray<ContentId> => {
  const chosen = new Set(chosenIds(changes))
  if (chosen.size === 0) return idsOf(entities)
  const made = idsOf(entities).filter((id) => !chosen.has(id)).toReversed()
  return changes.map(({ contentId }) => contentId ?? made.pop()!)
}

/** Stores checked changes in a stream, with no place yet, and gives their content IDs. */
export const makePublisher = (store: Repositories, name: string) => {
  const { coordinator } = store
  const { appendWithoutLock, prepareRuns } = shortCutsOf(store)
  let lastTime = -1

  const stamped = (changes: ReadonlyArray<Change>, after: number, known: Set<ContentId>) =>
    Effect.map(Clock.currentTimeMillis, (now) => {
      const entities = stamp(changes, now, Math.max(lastTime, after), known)
      lastTime = entities.at(-1)?.header.lastModified ?? lastTime
      return entities
    })

  /** The user may go on after a failure and commit, so the start of a batch must not stay in their transaction. */
  const takeBack = (stream: StreamId, entities: ReadonlyArray<StoredEntity>) =>
    Effect.ignore(
      Effect.whenEffect(
        store.index.remove(stream, idsOf(entities)),
        coordinator.sharesTransaction ?? Effect.succeed(false)
      )
    )

  /** Only an index of rows can refuse a chosen ID that two publishers store at once, so those never go into runs. */
  const asRuns = (changes: ReadonlyArray<Change>, entities: ReadonlyArray<StoredEntity>) =>
    prepareRuns && changes.every(({ contentId }) => contentId === undefined)
      ? Effect.flatMap(loadBodies(entities), prepareRuns)
      : Effect.succeed(undefined)

  const checkAndAppend = Effect.fnUntraced(function*(changes: ReadonlyArray<Change>) {
    const stream = yield* requireStream(store, name)
    if (stream.closed) return yield* new StreamError({ stream: name, reason: "Closed", detail: "the stream is closed" })
    yield* refuseIfHasSource(stream)
    const chosen = chosenIds(changes)
    const known = new Set(chosen.length > 0 ? yield* store.index.findKnown(stream.id, chosen) : [])
    // Whatever another process has committed comes first, whichever of the two clocks is ahead.
    const newest = Option.getOrElse(yield* store.index.newestUnassigned(stream.id), () => -1)
    const entities = yield* stamped(changes, Math.max(newest, stream.timeFloor), known)
    if (entities.length > 0) {
      const storeRuns = yield* asRuns(changes, entities)
      const append = storeRuns?.(stream.id) ?? store.entities.append(stream.id, entities)
      yield* Effect.uninterruptible(Effect.onError(append, () => takeBack(stream.id, entities)))
    }
    return idsFor(changes, entities)
  }, (effect) => coordinator.publishing(name)(effect))

  return Effect.fnUntraced(function*(changes: ReadonlyArray<Change>) {
    if (appendWithoutLock === undefined || changes.length === 0) return yield* checkAndAppend(changes)
    const entities = yield* Effect.flatMap(stamped(changes, -1, new Set()), loadBodies)
    const isStored = yield* appendWithoutLock(name, entities, yield* asRuns(changes, entities))
    return isStored ? idsFor(changes, entities) : yield* checkAndAppend(changes)
  })
}

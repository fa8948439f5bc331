import * as Effect from "effect/Effect"
import type { Entity, FeedEntity, FeedEntityHeader, SnapshotEntityHeader } from "../../model/Entity.js"
import type { BodyError, FoldError } from "../../model/errors.js"
import { loadBodies, type Loaded, type MemoryBody } from "../../model/internal/bodyMemory.js"
import type { RecordOptions } from "../RecordOptions.js"
import { applyPatch, immutableBody, noKey } from "./applyPatch.js"

type Keyed = Entity<FeedEntityHeader | SnapshotEntityHeader>

const keysOf = (
  { keyOf }: RecordOptions,
  entities: ReadonlyArray<Keyed>
): Effect.Effect<ReadonlyArray<string>, FoldError> => {
  const keys = entities.map(({ header }) => header.key)
  if (keys.every((key) => key !== undefined)) return Effect.succeed(keys)
  return Effect.forEach(entities, (entity) => {
    const { header } = entity
    const contentId = "contentId" in header ? header.contentId : undefined
    if (header.key !== undefined) return Effect.succeed(header.key)
    return keyOf ? Effect.mapError(keyOf(entity), (cause) => noKey(contentId, cause)) : Effect.fail(noKey(contentId))
  })
}

/** Each of a snapshot's entities as its key and its body. */
export const keyedBodies = (
  options: RecordOptions,
  entities: ReadonlyArray<Entity<SnapshotEntityHeader>>
): Effect.Effect<ReadonlyArray<readonly [string, MemoryBody]>, FoldError | BodyError> =>
  Effect.zipWith(
    keysOf(options, entities),
    loadBodies(entities),
    (keys, loaded) => loaded.map(({ body }, index) => [keys[index]!, body])
  )

/** A snapshot's entities, by key. */
export const resolveRecords = (
  options: RecordOptions,
  entities: ReadonlyArray<Entity<SnapshotEntityHeader>>
): Effect.Effect<ReadonlyMap<string, MemoryBody>, FoldError | BodyError> =>
  Effect.map(keyedBodies(options, entities), (bodies) => new Map(bodies))

/** A loop of its own, which V8 optimises as it does not one in a generator. */
const lastValuesOf = (keys: ReadonlyArray<string>, changes: ReadonlyArray<Loaded<FeedEntity>>) => {
  const after = new Map<string, MemoryBody | undefined>()
  changes.forEach(({ body, header }, index) =>
    after.set(keys[index]!, header.operation === "PUT" ? immutableBody(body) : undefined)
  )
  return after
}

/** What each record that a batch touches is afterwards; undefined if deleted. `load` is asked only for patched keys. */
export const resolveChanges = Effect.fnUntraced(function*<E, R>(
  options: RecordOptions,
  changes: ReadonlyArray<FeedEntity>,
  load: (keys: ReadonlyArray<string>) => Effect.Effect<Pick<ReadonlyMap<string, MemoryBody>, "get">, E, R>
) {
  const keys = yield* keysOf(options, changes)
  const patchedKeys = keys.filter((_, index) => changes[index]!.header.operation === "PATCH")
  const before = yield* load(patchedKeys)
  if (patchedKeys.length === 0) return lastValuesOf(keys, yield* loadBodies(changes))
  const after = new Map<string, MemoryBody | undefined>()
  let index = 0
  for (const { body, header: { contentId, operation } } of yield* loadBodies(changes)) {
    const key = keys[index++]!
    if (operation === "PATCH") {
      const current = after.has(key) ? after.get(key) : before.get(key)
      const patched = yield* applyPatch(options, contentId, current, body)
      after.set(key, patched)
    } else {
      after.set(key, operation === "PUT" ? body : undefined)
    }
  }
  for (const [key, body] of after) if (body) after.set(key, immutableBody(body))
  return after
})

/** Cuts changes into runs in which no key comes twice, so that resolving each in turn shows every value of a record. */
export const distinctRuns = (changes: ReadonlyArray<FeedEntity>): ReadonlyArray<ReadonlyArray<FeedEntity>> => {
  const runs: Array<Array<FeedEntity>> = []
  const keys = new Set<string | undefined>()
  for (const change of changes) {
    if (runs.length === 0 || keys.has(change.header.key)) {
      runs.push([])
      keys.clear()
    }
    keys.add(change.header.key)
    runs.at(-1)!.push(change)
  }
  return runs
}

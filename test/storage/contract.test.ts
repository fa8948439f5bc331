import { describe, expect, it } from "@effect/vitest"
import { FeedEntityRepository, MemoryStore } from "effect-datareplication"
import { repositoryContract } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import { STORES } from "../support/stores.js"

describe.for(STORES)("the %s store", ([, store]) => {
  for (const { name, run } of repositoryContract) it.live(name, () => Effect.provide(run, store()))
})

it.effect("the entity repository has the contract's five operations", () =>
  Effect.map(FeedEntityRepository, (repository) => {
    expect(Object.keys(repository).toSorted()).toEqual([
      "append",
      "get",
      "getPageAssignments",
      "getUnassigned",
      "savePageAssignments"
    ])
  }).pipe(Effect.provide(MemoryStore.layer)))

it.effect("the suite fails a repository that limits before it sorts", () =>
  Effect.gen(function*() {
    const good = yield* FeedEntityRepository
    const getUnassigned: typeof good.getUnassigned = (stream, limit) =>
      Effect.map(good.getUnassigned(stream, 999), (all) => all.slice(-limit))
    const [errors] = yield* Effect.partition(
      repositoryContract,
      ({ run }) => Effect.provideService(run, FeedEntityRepository, { ...good, getUnassigned })
    )
    expect(errors.map(({ message }) => message)).toEqual([
      expect.stringMatching(/^the limit applies after sorting: expected/)
    ])
  }).pipe(Effect.provide(MemoryStore.layer)))

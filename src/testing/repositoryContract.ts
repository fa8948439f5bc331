import * as Effect from "effect/Effect"
import { type Repositories, repositories } from "../storage/internal/storeServices.js"
import type { Store } from "../storage/Store.js"
import { entityCases } from "./internal/entityCases.js"
import { metadataCases } from "./internal/metadataCases.js"

/** One rule that a store must keep. */
export interface ContractCase {
  readonly name: string
  /** Fails with an error that says what was expected, if the store breaks the rule. */
  readonly run: Effect.Effect<void, Error, Store>
}

const cases: Record<string, (store: Repositories) => Effect.Effect<void, Error>> = { ...entityCases, ...metadataCases }

/**
 * The repository contract, for any test runner: make a test of each case, and provide your store's layer. Cases use
 * streams of their own, so they can share one store.
 */
export const repositoryContract: ReadonlyArray<ContractCase> = Object.entries(cases).map(([name, check]) => ({
  name,
  run: Effect.flatMap(repositories, check)
}))

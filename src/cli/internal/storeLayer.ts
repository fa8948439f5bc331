import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import { InvalidInput, type RepositoryError } from "../../model/errors.js"
import { MemoryStore } from "../../storage/MemoryStore.js"
import type { Store } from "../../storage/Store.js"
import { isFileName, isPostgresUrl } from "./databasePlace.js"
import { withDriver } from "./drivers.js"

/** The store at a place that the user has named. Its driver is loaded only now. */
export const storeLayer = (store: Redacted.Redacted<string>): Layer.Layer<Store, RepositoryError | InvalidInput> => {
  const place = Redacted.value(store)
  if (place === "memory") return MemoryStore.layer
  if (isPostgresUrl(place)) {
    return Layer.unwrapEffect(
      withDriver("pg", async () => (await import("../../postgres.js")).PostgresStore.layer({ url: store }))
    )
  }
  if (!isFileName(place)) {
    return Layer.fail(new InvalidInput({ detail: "a store (--store) is memory, a file name or a postgres:// URL" }))
  }
  return Layer.unwrapEffect(
    withDriver("better-sqlite3", async () => (await import("../../sqlite.js")).SqliteStore.layer({ filename: place }))
  )
}

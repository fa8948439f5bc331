import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import { describe } from "../../internal/safeText.js"
import { RepositoryError } from "../../model/errors.js"

const NOT_INSTALLED = {
  "better-sqlite3": "the SQLite driver is not installed; run: npm install better-sqlite3@12",
  pg: "the PostgreSQL driver is not installed; run: npm install pg"
}

/** Loads a module that needs a database driver, which is an optional dependency. */
export const withDriver = <A>(
  driver: "better-sqlite3" | "pg",
  load: () => Promise<A>
): Effect.Effect<A, RepositoryError> =>
  Effect.tryPromise({
    try: load,
    catch: (cause) => new RepositoryError({
      reason: "Failed",
      detail: Predicate.hasProperty(cause, "code") && String(cause.code).endsWith("MODULE_NOT_FOUND")
        ? NOT_INSTALLED[driver]
        : `cannot load ${driver}: ${describe(cause)}`
    })
  })

import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import { describe } from "../../internal/safeText.js"
import { RepositoryError } from "../../model/errors.js"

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
        ? `the ${driver === "pg" ? "PostgreSQL" : "SQLite"} driver is not installed; run: npm install ${
          driver === "pg" ? driver : `${driver}@12`
        }`
        : `cannot load ${driver}: ${describe(cause)}`
    })
  })

import * as Effect from "effect/Effect"
import type { Database } from "../Database.js"

/** One text of statements that make settings until the transaction ends. */
export const setLocal = (settings: ReadonlyArray<string>): string =>
  settings.map((setting) => `SET LOCAL ${setting}`).join("; ")

/**
 * Runs queries that write nothing with some settings, which end with them. If they fail, the transaction can go on.
 * Their locks end too, so a migration does not wait for the rest of the transaction.
 */
export const reading = <A, E>(database: Database, settings: ReadonlyArray<string>, queries: Effect.Effect<A, E>) =>
  database.transaction(Effect.gen(function*() {
    yield* database.query(`SAVEPOINT reading; ${setLocal(settings)}`)
    const result = yield* Effect.either(queries)
    yield* database.query("ROLLBACK TO reading; RELEASE reading")
    return yield* result
  }))

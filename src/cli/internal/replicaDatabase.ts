import * as Effect from "effect/Effect"
import { InvalidInput } from "../../model/errors.js"
import { isFileName } from "./databasePlace.js"

/** Runs `use` on a replica's database. The driver is loaded here, so that the other commands start without it. */
export const withReplicaDatabase = <A, E, R>(
  file: string,
  use: (module: typeof import("../../sql.js")) => Effect.Effect<A, E, R>
) =>
  Effect.flatMap(
    file !== ":memory:" && !isFileName(file)
      ? Effect.fail(new InvalidInput({ detail: "a replica is a SQLite file's name" }))
      : Effect.promise(() => Promise.all([import("../../sql.js"), import("../../storage/sqlite/sqliteClient.js")])),
    ([module, { sqliteClientLayer }]) => Effect.provide(use(module), sqliteClientLayer(file))
  )

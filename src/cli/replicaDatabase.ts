import * as Effect from "effect/Effect"

/** Runs `use` on a replica's database. The driver is loaded here, so that the other commands start without it. */
export const withReplicaDatabase = <A, E, R>(
  file: string,
  use: (module: typeof import("../sql.js")) => Effect.Effect<A, E, R>
) =>
  Effect.flatMap(
    Effect.promise(() => Promise.all([import("../sql.js"), import("../storage/sql/sqliteClient.js")])),
    ([module, { sqliteClientLayer }]) => Effect.provide(use(module), sqliteClientLayer(file))
  )

import type { SqlClient } from "@effect/sql/SqlClient"
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import { InvalidInput, type RepositoryError } from "../../model/errors.js"
import { isFileName, isPostgresUrl } from "./databasePlace.js"
import { withDriver } from "./drivers.js"

const clientFor = (
  place: string
): Effect.Effect<Layer.Layer<SqlClient, RepositoryError>, InvalidInput | RepositoryError> => {
  if (isPostgresUrl(place)) {
    return withDriver(
      "pg",
      async () =>
        (await import("../../database/postgres/postgresClient.js")).postgresClientLayer({ url: Redacted.make(place) })
    )
  }
  return place === ":memory:" || isFileName(place)
    ? withDriver(
      "better-sqlite3",
      async () => (await import("../../database/sqlite/sqliteClient.js")).sqliteClientLayer(place)
    )
    : Effect.fail(new InvalidInput({ detail: "a replica is a SQLite file's name or a postgres:// URL" }))
}

/** Runs `use` on a replica's database. The driver is loaded here, so that the other commands start without it. */
export const withReplicaDatabase = <A, E, R>(
  place: string,
  use: (module: typeof import("../../sql.js")) => Effect.Effect<A, E, R>
) =>
  Effect.flatMap(
    Effect.zip(Effect.promise(() => import("../../sql.js")), clientFor(place)),
    ([module, client]) => Effect.provide(use(module), client)
  )

/** Fails for a place that is no database, or whose driver is missing. It opens nothing. */
export const checkReplicaPlace = (place: string): Effect.Effect<void, InvalidInput | RepositoryError> =>
  Effect.asVoid(clientFor(place))

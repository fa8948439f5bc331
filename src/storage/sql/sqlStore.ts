import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { RepositoryError } from "../../model/errors.js"
import { type Repositories, storeContext } from "../internal/storeServices.js"
import type { Store } from "../Store.js"
import { type Database, repositoryError } from "./Database.js"
import type { Dialect } from "./Dialect.js"
import { migrate } from "./migrations.js"
import { makeSqlEntities } from "./sqlEntities.js"
import { makeSqlPages, makeSqlSnapshots, makeSqlStreams } from "./sqlMetadata.js"

/** Migrates a database and gives the store on it. */
export const openSqlStore = (
  database: Database,
  dialect: Dialect,
  coordinator: Repositories["coordinator"]
): Effect.Effect<Context.Context<Store>, RepositoryError> =>
  Effect.as(
    migrate(database, dialect),
    storeContext({
      ...makeSqlEntities(database, dialect),
      pages: makeSqlPages(database, dialect),
      streams: makeSqlStreams(database, dialect),
      snapshots: makeSqlSnapshots(database, dialect),
      coordinator
    })
  )

/** The error for a database that cannot be opened. It has no cause, which might hold the connection string. */
export const openError = (what: string) => (error: unknown): RepositoryError => {
  const { detail, reason } = repositoryError(error)
  return new RepositoryError({ reason, detail: `cannot open ${what}: ${detail}` })
}

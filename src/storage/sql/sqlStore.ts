import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import type { AppendWithoutLock } from "../internal/shortCuts.js"
import { type Coordinator, storeContext } from "../internal/storeServices.js"
import type { Dialect } from "./Dialect.js"
import { migrate } from "./migrations.js"
import { makeSqlEntities } from "./sqlEntities.js"
import { makeSqlPages, makeSqlStreams } from "./sqlMetadata.js"
import { makeSqlSnapshots } from "./sqlSnapshots.js"

/** Migrates a database and gives the store on it. */
export const openSqlStore = Effect.fnUntraced(function*(
  database: Database,
  dialect: Dialect,
  coordinator: Coordinator,
  appendWithoutLock?: AppendWithoutLock
) {
  yield* migrate(database, dialect)
  return storeContext({
    ...makeSqlEntities(database, dialect, appendWithoutLock),
    pages: makeSqlPages(database, dialect),
    streams: makeSqlStreams(database, dialect),
    snapshots: makeSqlSnapshots(database, dialect),
    coordinator
  })
})

import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { repositoryError } from "../../database/databaseErrors.js"
import { loadBodies } from "../../model/internal/bodyMemory.js"
import { type AppendWithoutLock, type PlacedEntities, type ShortCuts, withShortCuts } from "../internal/shortCuts.js"
import { type Coordinator, storeContext } from "../internal/storeServices.js"
import { type Dialect, UNASSIGNED } from "./Dialect.js"
import { migrate } from "./migrations.js"
import { makeSqlEntities } from "./sqlEntities.js"
import { makeSqlPages, makeSqlStreams } from "./sqlMetadata.js"
import { makeSqlSnapshots } from "./sqlSnapshots.js"

/** A summary counts no more of a backlog than this. */
const MOST_COUNTED = 1_000_000

const joined = (batches: ReadonlyArray<PlacedEntities>) => ({
  stream: batches.flatMap(({ places, stream }) => places.map(() => stream)),
  entities: batches.flatMap(({ entities }) => entities),
  places: batches.flatMap(({ places }) => places)
})

const entityShortCuts = (database: Database, dialect: Dialect): ShortCuts => {
  const pages = dialect.table("page")
  const entities = dialect.table("entity")
  const measure = `SELECT (SELECT sum(bytes) FROM ${pages} WHERE stream = ? AND id >= ? AND id < ?),
    (SELECT count(*) FROM (SELECT 1 FROM ${entities} WHERE page = ${UNASSIGNED} AND stream = ? LIMIT ${MOST_COUNTED}) AS counted)`
  return {
    measure: ({ firstPage, id, newestPage }) =>
      database.rows(measure, [id, firstPage, newestPage?.id ?? 0, id]).pipe(
        Effect.map(([row]) => ({ bytes: Number(row![0]), backlog: Number(row![1]) }))
      ),
    appendPlaced: Effect.fnUntraced(function*(batches) {
      // An ordinary commit has one stream, and is spared the copies.
      const { entities: appended, places, stream } = batches.length === 1 ? batches[0]! : joined(batches)
      yield* dialect.insertEntities(stream, yield* Effect.mapError(loadBodies(appended), repositoryError), places)
    })
  }
}

/** Migrates a database and gives the store on it. */
export const openSqlStore = Effect.fnUntraced(function*(
  database: Database,
  dialect: Dialect,
  coordinator: Coordinator,
  appendWithoutLock?: AppendWithoutLock
) {
  yield* migrate(database, dialect)
  const { entities, index } = makeSqlEntities(database, dialect)
  return storeContext({
    entities: withShortCuts(entities, { ...entityShortCuts(database, dialect), appendWithoutLock }),
    index,
    pages: makeSqlPages(database, dialect),
    streams: makeSqlStreams(database, dialect),
    snapshots: makeSqlSnapshots(database, dialect),
    coordinator
  })
})

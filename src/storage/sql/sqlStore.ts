import * as Effect from "effect/Effect"
import { makeCaptureSource } from "../../capture/internal/captureRegistry.js"
import { type CaptureDialect, offerCaptures } from "../../capture/internal/CaptureSource.js"
import { type Database, repositoryError } from "../../database/Database.js"
import { loadBodies } from "../../model/internal/bodyMemory.js"
import { type BlindPublish, offerPartShortCuts, offerShortCuts } from "../internal/shortCuts.js"
import { type Repositories, storeContext } from "../internal/storeServices.js"
import { type Dialect, UNASSIGNED } from "./Dialect.js"
import { migrate } from "./migrations.js"
import { makeSqlEntities } from "./sqlEntities.js"
import { makeSqlPages, makeSqlStreams } from "./sqlMetadata.js"
import { makeSqlSnapshots } from "./sqlSnapshots.js"

/** Migrates a database and gives the store on it. */
export const openSqlStore = Effect.fnUntraced(function*(
  database: Database,
  dialect: Dialect,
  coordinator: Repositories["coordinator"],
  own: { readonly capture: CaptureDialect; readonly blindPublish?: BlindPublish }
) {
  yield* migrate(database, dialect)
  const { shortCuts, snapshots } = makeSqlSnapshots(database, dialect)
  const store: Repositories = {
    ...makeSqlEntities(database, dialect),
    pages: makeSqlPages(database, dialect),
    streams: makeSqlStreams(database, dialect),
    snapshots,
    coordinator
  }
  offerShortCuts(store, {
    blindPublish: own.blindPublish,
    measure: ({ firstPage, id, newestPage }) =>
      database.rows(
        `SELECT (SELECT sum(bytes) FROM ${dialect.table("page")} WHERE stream = ? AND id >= ? AND id < ?),
           (SELECT count(*) FROM (SELECT 1 FROM ${
             dialect.table("entity")
           } WHERE page = ${UNASSIGNED} AND stream = ? LIMIT 1000000) AS counted)`,
        [id, firstPage, newestPage?.id ?? 0, id]
      ).pipe(Effect.map(([row]) => ({ bytes: Number(row![0]), backlog: Number(row![1]) }))),
    appendPlaced: (stream, entities, places) =>
      Effect.flatMap(
        Effect.mapError(loadBodies(entities), repositoryError),
        (loaded) => dialect.insertEntities(stream, loaded, places)
      )
  })
  offerPartShortCuts(store, shortCuts)
  offerCaptures(coordinator, makeCaptureSource(database, dialect.table("capture"), own.capture))
  return storeContext(store)
})

import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { recordsOf, upsert } from "../../storage/sql/sqlMetadata.js"
import { Capture, type CaptureDialect, type CaptureSource } from "./CaptureSource.js"

/** SQLite takes 500 terms in a compound SELECT. */
const TABLES_PER_LOOK = 200

/** The captures of a SQL store, which are listed in `table`. */
export const makeCaptureSource = (database: Database, table: string, dialect: CaptureDialect): CaptureSource => {
  const select = recordsOf(database, table, Capture)
  const pending = ({ id }: Capture) => dialect.pendingTable(id)
  const look = (captures: ReadonlyArray<Capture>) =>
    database.rows(
      captures.map((capture, index) => `SELECT ${index} WHERE (SELECT min(id) FROM ${pending(capture)}) IS NOT NULL`)
        .join(" UNION ALL ")
    ).pipe(
      Effect.map((rows) => rows.map(([index]) => captures[Number(index)]!))
    )
  return {
    ...dialect,
    list: select("true"),
    get: (stream) => Effect.map(select("stream = ?", stream), ([capture]) => capture),
    save: (capture) => database.run(upsert(table, 1, ["stream", "record"]), [capture.stream, JSON.stringify(capture)]),
    remove: ({ id, stream }) =>
      Effect.zipRight(dialect.uninstall(id), database.run(`DELETE FROM ${table} WHERE stream = ?`, [stream])),
    withBacklog: (captures) => Effect.map(Effect.forEach(Arr.chunksOf(captures, TABLES_PER_LOOK), look), Arr.flatten),
    backlog: (capture) =>
      Effect.map(
        database.rows(`SELECT count(*) FROM (SELECT 1 FROM ${pending(capture)} LIMIT 1000000) AS counted`),
        (rows) => Number(rows[0]![0])
      ),
    discardBacklog: (capture) => database.run(`DELETE FROM ${pending(capture)}`),
    inUserTransaction: database.inUserTransaction,
    watcher: Effect.unsafeMakeSemaphore(1)
  }
}

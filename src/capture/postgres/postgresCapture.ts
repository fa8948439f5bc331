import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { stillOpen } from "../../database/postgres/queueFloors.js"
import { RepositoryError } from "../../model/errors.js"
import type { Capture } from "../internal/Capture.js"
import type { CaptureDialect } from "../internal/CaptureDialect.js"
import { findPostgresTable } from "./postgresCatalog.js"
import { postgresFloors } from "./postgresFloors.js"
import { postgresInstaller } from "./postgresInstall.js"
import { postgresListing } from "./postgresListing.js"
import { postgresPending } from "./postgresPending.js"
import { postgresReads } from "./postgresReads.js"
import { postgresSeed } from "./postgresSeed.js"
import { postgresNames, qualifiedName } from "./postgresSql.js"
import { postgresStates } from "./postgresStates.js"

const LONGEST_WAIT_FOR_WRITERS_MILLIS = 30_000
const LOOK_FOR_WRITERS_MILLIS = 50

/** The transactions that have written to the tables `$1` or their partitions. Autovacuum takes another lock. */
const WRITERS = `WITH RECURSIVE tree(oid) AS (
    SELECT to_regclass(name)::oid FROM unnest($1::text[]) AS name
    UNION SELECT inhrelid FROM pg_catalog.pg_inherits JOIN tree ON inhparent = tree.oid)
  SELECT DISTINCT virtualtransaction FROM pg_catalog.pg_locks JOIN tree ON relation = tree.oid
  WHERE mode = 'RowExclusiveLock' AND database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database())`

/** A transaction that has the table's lock already may not notice that its trigger's function has been replaced. */
const awaitWriters = Effect.fnUntraced(function*(database: Database, { tables }: Capture) {
  const writers = Effect.map(
    database.query<readonly [string]>(WRITERS, [tables.map(qualifiedName)]),
    (rows) => rows.flat()
  )
  const deadline = Date.now() + LONGEST_WAIT_FOR_WRITERS_MILLIS
  let earlier = yield* writers
  while (earlier.length > 0) {
    if (Date.now() > deadline) {
      const detail = "gave up waiting for a long transaction that has written to the table; try again when it has ended"
      return yield* new RepositoryError({ reason: "Unavailable", detail })
    }
    const present = yield* Effect.delay(writers, LOOK_FOR_WRITERS_MILLIS)
    earlier = stillOpen(earlier, present)
  }
})

/** Capture on PostgreSQL. `stable` starts transactions that see one moment. */
export const postgresCapture = (database: Database, stable: Database, schema: string): CaptureDialect => {
  const names = postgresNames(schema)
  const floors = postgresFloors(database)
  return {
    ...postgresInstaller(database, names),
    ...postgresPending(database, names, floors.pendingStarts),
    ...floors,
    ...postgresReads(database),
    ...postgresListing(database),
    find: (name) => findPostgresTable(database, name),
    inspect: postgresStates(database, schema),
    // A restart empties unlogged tables.
    activity: Effect.map(
      database.query("SELECT concat(pg_current_snapshot(), pg_postmaster_start_time())"),
      (rows) => String(rows[0]![0])
    ),
    awaitWriters: (capture) => awaitWriters(database, capture),
    pendingTable: names.pending,
    readRows: postgresSeed(database, stable, names)
  }
}

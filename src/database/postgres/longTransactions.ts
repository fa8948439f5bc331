import * as Effect from "effect/Effect"
import type { RepositoryError } from "../../model/errors.js"
import type { Database } from "../Database.js"

const LOOK_MILLIS = 1000

/** A query for the oldest transaction that keeps dead rows in this database, if there is one. VACUUM itself keeps none. */
export const HORIZON = `SELECT id::text FROM (
    SELECT unnest(ARRAY[backend_xmin, backend_xid]) FROM pg_catalog.pg_stat_activity
    WHERE coalesce(datname = current_database(), true) AND pid <> pg_backend_pid()
      AND pid NOT IN (SELECT pid FROM pg_catalog.pg_stat_progress_vacuum)
    UNION ALL SELECT transaction FROM pg_catalog.pg_prepared_xacts WHERE database = current_database()
    UNION ALL SELECT xmin FROM pg_catalog.pg_replication_slots) AS held(id)
  WHERE id IS NOT NULL ORDER BY age(id) DESC LIMIT 1`

/** Any role may, unless an administrator has revoked that. */
const MAY_LOOK = `SELECT bool_and(has_table_privilege('pg_catalog.' || name, 'SELECT')),
    pg_snapshot_xmax(pg_current_snapshot())::xid::text
  FROM unnest('{pg_stat_activity, pg_stat_progress_vacuum, pg_prepared_xacts, pg_replication_slots, pg_locks}'::text[]) AS name`

/** Gives an effect that says whether a transaction has been keeping dead rows for a while. It asks once a second at most. */
export const watchLongTransactions = ({ query }: Database): Effect.Effect<boolean, RepositoryError> => {
  let lookedAt = 0
  /** The next transaction's ID at the last look. */
  let nextId: string | undefined
  let isHeldBack = false
  const look = Effect.gen(function*() {
    lookedAt = Date.now()
    const earlierId = nextId
    const [now] = yield* query<readonly [mayLook: boolean, nextId: string]>(MAY_LOOK)
    nextId = now![1]
    const isOlder = `SELECT age((${HORIZON})::xid) > age($1::xid)`
    const rows = now![0] && earlierId !== undefined ? yield* query(isOlder, [earlierId]) : []
    isHeldBack = rows[0]?.[0] === true
    return isHeldBack
  })
  return Effect.suspend(() => Date.now() - lookedAt < LOOK_MILLIS ? Effect.succeed(isHeldBack) : look)
}

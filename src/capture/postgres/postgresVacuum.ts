// Every change passes through a pending table, and autovacuum comes once a minute at best. So a process that carries a
// capture vacuums its pending table as the floor rises, and new rows reuse the space. That takes no lock that a writer
// waits for. Cutting the file's empty end off does, briefly, so it is left until the table has gone quiet.

import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { HORIZON } from "../../database/postgres/longTransactions.js"
import { NO_FLOOR } from "../../database/postgres/queueFloors.js"
import type { PendingStart } from "../internal/CaptureDialect.js"

const ROWS_PER_VACUUM = 10_000n
/** A table is quiet when it has been empty for this long. */
const QUIET_MILLIS = 500
/** A quiet table that is no larger stays as it is. */
const KEPT_BYTES = 1024 * 1024
const TICK_MILLIS = 50
/** Vacuuming takes no more than a small share of one connection's time. */
const PAUSE_PER_VACUUMING_MILLISECOND = 10
const LONGEST_RETRY_MILLIS = 10_000

/** Gives no row if the table is gone, or this role may not vacuum it. */
const IS_LARGE = `SELECT pg_relation_size(c.oid) + coalesce(pg_relation_size(reltoastrelid), 0) > ${KEPT_BYTES}
  FROM pg_catalog.pg_class c, pg_catalog.pg_database d
  WHERE c.oid = to_regclass($1) AND datname = current_database()
    AND (pg_has_role(relowner, 'USAGE') OR pg_has_role(datdba, 'USAGE')
      OR CASE WHEN current_setting('server_version_num')::int >= 170000 THEN has_table_privilege(c.oid, 'MAINTAIN') END)`

const OBSTACLES = `SELECT (${HORIZON}),
  EXISTS (SELECT FROM pg_catalog.pg_stat_replication JOIN pg_catalog.pg_stat_activity USING (pid) WHERE datid IS NULL),
  EXISTS (SELECT FROM pg_catalog.pg_locks WHERE relation = to_regclass($1) AND pid IS DISTINCT FROM pg_backend_pid()
    AND database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()))`

type Obstacles = readonly [horizon: string | null, hasStandby: boolean, isLocked: boolean]

interface Usage {
  /** The last look that found rows or another floor, or the one after it. */
  seen: PendingStart & { readonly at: number }
  /** The floor and the horizon at the last VACUUM. */
  vacuumed: { readonly floor: bigint; readonly horizon: string | null }
  retry: { readonly at: number; readonly pause: number }
}

const UNUSED: Usage["seen"] = { floor: NO_FLOOR, hasRows: false, at: 0 }
const NEVER: Usage["vacuumed"] = { floor: 0n, horizon: null }
const AT_ONCE: Usage["retry"] = { at: 0, pause: TICK_MILLIS }

/** `note` is told what each look at a pending table finds. `run` vacuums those tables, and never ends. */
export const makePendingVacuum = ({ query }: Database) => {
  const usages = new Map<string, Usage>()
  /** The tables that may need a VACUUM. */
  const watched = new Set<string>()
  const isAnyWatched = Effect.unsafeMakeLatch()

  const note = (table: string, start: PendingStart) => {
    const usage = usages.get(table) ?? { seen: UNUSED, vacuumed: NEVER, retry: AT_ONCE }
    if (!start.hasRows && !usage.seen.hasRows && start.floor === usage.seen.floor) return
    usage.seen = { ...start, at: Date.now() }
    if (start.floor < usage.vacuumed.floor) usage.vacuumed = NEVER
    usages.set(table, usage)
    watched.add(table)
    isAnyWatched.unsafeOpen()
  }

  /** True if there is no more to do until the table is used again. */
  const vacuum = Effect.fnUntraced(function*(table: string, usage: Usage, isQuiet: boolean, isFilling: boolean) {
    const { floor } = usage.seen
    const [size] = yield* query<readonly [isLarge: boolean]>(IS_LARGE, [table])
    if (!size?.[0]) {
      usage.vacuumed = { floor: isFilling ? floor : usage.vacuumed.floor, horizon: null }
      return true
    }
    const [obstacles] = yield* query<Obstacles>(OBSTACLES, [table])
    const [horizon, hasStandby, isLocked] = obstacles!
    // A standby replays the lock, and for it would cancel a dump that is being taken there.
    const shrinks = isQuiet && !hasStandby
    if (!shrinks && !isFilling) return true
    // The same transaction as last time keeps all that has been carried since.
    if (horizon !== null && horizon === usage.vacuumed.horizon) return false
    // VACUUM would go on trying for the lock for five seconds.
    if (shrinks && isLocked) return false
    const startedAt = Date.now()
    yield* query(`VACUUM (SKIP_LOCKED, INDEX_CLEANUP true, TRUNCATE ${shrinks}) ${table}`)
    usage.vacuumed = { floor, horizon }
    if (!shrinks) usage.retry = AT_ONCE
    yield* Effect.sleep((Date.now() - startedAt) * PAUSE_PER_VACUUMING_MILLISECOND)
    return false
  })

  const vacuumIfDue = Effect.fnUntraced(function*(table: string) {
    const usage = usages.get(table)!
    const { retry, seen, vacuumed } = usage
    const isQuiet = !seen.hasRows && Date.now() - seen.at >= QUIET_MILLIS
    const isFilling = seen.floor - vacuumed.floor >= ROWS_PER_VACUUM
    if (seen.hasRows && !isFilling) watched.delete(table)
    if (Date.now() < retry.at || !(isQuiet || isFilling)) return
    usage.retry = { at: Date.now() + retry.pause, pause: Math.min(retry.pause * 2, LONGEST_RETRY_MILLIS) }
    // What fails is tried again later, and autovacuum is still there.
    const isDone = yield* Effect.orElseSucceed(vacuum(table, usage, isQuiet, isFilling), () => false)
    if (!isDone) return
    usage.retry = AT_ONCE
    if (usage.seen === seen) watched.delete(table)
  })

  const round = Effect.gen(function*() {
    yield* isAnyWatched.await
    yield* Effect.sleep(TICK_MILLIS)
    for (const table of watched) yield* vacuumIfDue(table)
    if (watched.size === 0) isAnyWatched.unsafeClose()
  })

  return { note, run: Effect.forever(round) }
}

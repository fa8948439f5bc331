import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { quoteText } from "../../database/names.js"
import { reading } from "../../database/postgres/localSettings.js"
import { fieldsOfRow } from "../../database/postgres/postgresValues.js"
import { RepositoryError } from "../../model/errors.js"
import type { Capture, FittedTable } from "../internal/Capture.js"
import { type CaptureDialect, type OlderBacklog, type Recorded } from "../internal/CaptureDialect.js"
import {
  BATCH_BYTES,
  BATCH_ROWS,
  byLayout,
  changeMaker,
  converting,
  flawed,
  gapAt,
  MOST_ROW_BYTES,
  movedFrom,
  type RowChange,
  rowTooLarge,
  shareTenant
} from "../internal/capturedRows.js"
import { imageReader } from "./postgresImages.js"
import { explainRefusal } from "./postgresInstall.js"
import {
  atEqualKey,
  atKey,
  hasOtherTenant,
  isCapturedAs,
  POSTGRES_VALUES,
  type PostgresNames,
  READ_SETTINGS,
  rowText
} from "./postgresSql.js"
import { LEFT_IMAGE } from "./postgresTriggers.js"

/**
 * The planner cannot know how few pending rows there are. The wait for a table's lock ends before PostgreSQL looks for a
 * deadlock, so that it is never the user's migration that fails. A filter's functions get no chance to write.
 */
export const SHORT_READ_SETTINGS = [
  ...READ_SETTINGS,
  "enable_seqscan = off",
  "enable_bitmapscan = off",
  "lock_timeout = '500ms'",
  "transaction_read_only = on"
]

/**
 * Changes become visible only when one read empties the backlog. With larger reads the carrier keeps up with a busy
 * writer, so the copies work at the same time as both. Unlike on SQLite, no writer waits for the batch.
 */
const CARRIED_ROWS = 4 * BATCH_ROWS

const FEW_TABLES = 2

/** The length of a recorded key's last value. Only that can be long, since it may be a tenant. */
const lengthOfKey = (key: string) => `coalesce(octet_length(${key}[cardinality(${key})]), 0)`

const LENGTH_OF_IMAGE = "coalesce(octet_length(image), 0)"
const LENGTH_OF_CHANGE = `${LENGTH_OF_IMAGE} + ${lengthOfKey("old_key")}`

/** The oldest rows and one more, each with its `place` and whether it `fits` in a batch. */
const oldestOf = (from: string, limit: number, length: string) => `SELECT ctid, *, row_number() OVER earlier AS place,
     row_number() OVER earlier <= ${limit} AND coalesce(sum(${length}) OVER earlier, 0) < ${BATCH_BYTES} AS fits
   FROM ${from} WINDOW earlier AS (ORDER BY id ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
   ORDER BY id LIMIT ${limit + 1}`

/** The tables whose deletions, and whose rows, a statement checks. Each costs some planning. */
interface Checked {
  readonly removals: ReadonlyArray<FittedTable>
  readonly puts: ReadonlyArray<FittedTable>
}

const forEachLayout = (tables: ReadonlyArray<FittedTable>, test: (table: FittedTable) => string) =>
  tables.length === 0
    ? "NULL"
    : `CASE layout ${tables.map((table) => `WHEN ${table.layout} THEN ${test(table)}`).join(" ")} END`

/** What the table says about a recorded row. It has `left` if the row with its key is in another tenant or in none. */
type Verdict = "true" | "false" | "left"

/** SQL for a `Verdict`, which takes one look at the key's index. */
const verdictOf = (table: FittedTable) => {
  const isSame = `${rowText("t", table)} COLLATE "C" = p.image`
  const found = table.tenantColumn
    ? `CASE WHEN ${hasOtherTenant("t", table, "p.new_key")} THEN 'left'
        WHEN ${isCapturedAs(table, "p.new_key")} AND ${isSame} THEN 'true' END ${atEqualKey(table, "p.new_key")}`
    : `(${isSame})::text ${atKey(table, "p.new_key")}`
  return `coalesce((SELECT ${found} LIMIT 1), 'false')`
}

/** One statement, so that the rows, the truth about them and whether there are more are all of one moment. */
const batchStatement = (pending: string, floor: bigint, { puts, removals }: Checked, limit: number) => {
  // A scalar subquery, because EXISTS may be planned as a hash of the whole table.
  const isGone = forEachLayout(removals, (table) => `(SELECT true ${atKey(table, "p.old_key")} LIMIT 1) IS NULL`)
  const verdict = forEachLayout(puts, verdictOf)
  return `WITH oldest AS MATERIALIZED (${oldestOf(`${pending} WHERE id >= ${floor}`, limit, LENGTH_OF_CHANGE)})
    SELECT ctid::text, layout, old_key, CASE WHEN old_key IS NOT NULL THEN ${isGone} END,
      CASE WHEN octet_length(image) <= ${MOST_ROW_BYTES} THEN image END, CASE WHEN new_key IS NOT NULL THEN ${verdict} END,
      (SELECT true FROM oldest WHERE NOT fits LIMIT 1),
      CASE WHEN place = 1 THEN pg_relation_filenode(${quoteText(pending)}::regclass)::text END, new_key IS NOT NULL,
      CASE WHEN octet_length(image) > ${MOST_ROW_BYTES} THEN new_key END,
      CASE WHEN place = 1 THEN id::text END, CASE WHEN place = 1 THEN (SELECT max(id) FROM oldest)::text END
    FROM oldest AS p WHERE fits ORDER BY place`
}

type Flag = boolean | null
type BatchRow = readonly [
  ctid: string,
  layout: number,
  oldKey: Array<string> | null,
  isGone: Flag,
  image: string | null,
  verdict: Verdict | null,
  hasMore: Flag,
  file: string | null,
  isPut: boolean,
  keyIfTooLarge: Array<string> | null,
  lowestId: string | null,
  highestId: string | null
]

/** What has become of the row whose old key a pending row deletes. `row` is what that pending row puts. */
const fateOf = (table: FittedTable, removal: RowChange, row: RowChange | undefined, image: string | null) => {
  if (row) return shareTenant(table, removal, row) ? "Rekeyed" : "Left"
  return image === LEFT_IMAGE ? "Left" : undefined
}

const readersOf = (table: FittedTable) => (
  { put: imageReader(table), remove: changeMaker(table, POSTGRES_VALUES).remove }
)

type Layout = ReturnType<typeof readersOf> & { readonly table: FittedTable }

/** What a pending row puts. Of a row that is too large, only the key has been read. */
const rowOf = ({ put, remove, table }: Layout, image: string | null, key: Array<string> | null) => {
  if (image !== null) return put(image)
  if (!table.tenantColumn) throw rowTooLarge(table)
  return flawed(remove(key!), "Size")
}

/** Stops before a row that has arrived too late for its table to be checked. Throws `InvalidInput` for one that no entity can hold. */
const recordedIn = (capture: Capture, rows: ReadonlyArray<BatchRow>) => {
  const layouts = byLayout(capture, readersOf)
  const recorded: Array<Recorded> = []
  for (let count = 0; count < rows.length; count++) {
    const [, layout, oldKey, isGone, image, verdict, , , isPut, keyIfTooLarge] = rows[count]!
    const known = layouts(layout)
    if (!known) return { recorded, count, gap: gapAt(layout, image) }
    if ((oldKey && isGone === null) || (isPut && verdict === null)) return { recorded, count, gap: undefined }
    const { remove, table } = known
    const removal = oldKey ? remove(oldKey) : undefined
    const row = isPut ? movedFrom(table, rowOf(known, image, keyIfTooLarge), removal) : undefined
    if (removal) {
      // Under a deferred key, another row may have taken this one's place already.
      const isDoubt = table.isKeyDeferrable === true
      recorded.push({ change: removal, isDoubt, isTrue: isGone === true, fate: fateOf(table, removal, row, image) })
    }
    const fate = verdict === "left" ? "Left" : undefined
    if (row) recorded.push({ change: row, isDoubt: false, isTrue: verdict === "true", fate })
  }
  return { recorded, count: rows.length, gap: undefined }
}

/** The operations of `CaptureDialect` that read pending rows. */
export const postgresPending = (
  database: Database,
  names: PostgresNames,
  pendingStarts: CaptureDialect["pendingStarts"]
): Pick<CaptureDialect, "carriedRows" | "readPending" | "pendingKeys" | "older"> => {
  const { query } = database

  const floorOf = (pending: string) => Effect.map(pendingStarts([pending]), ([start]) => start!.floor)

  /** Rows are removed by their place in the table's file, which holds unless VACUUM FULL has made another file. */
  const removeRows = Effect.fnUntraced(function*(pending: string, rows: ReadonlyArray<BatchRow>) {
    if (rows.length === 0) return
    const [, , , , , , , file, , , lowestId, highestId] = rows[0]!
    // Without the range, the planner would sooner read the whole table, with all of its dead rows.
    const [removed] = yield* query(
      `WITH removed AS (DELETE FROM ${pending} WHERE ctid = ANY ($1::tid[]) AND id BETWEEN $3 AND $4 RETURNING 1)
       SELECT count(*), pg_relation_filenode($2::regclass)::text FROM removed`,
      [`{"${rows.map(([ctid]) => ctid).join('","')}"}`, pending, lowestId, highestId]
    )
    if (Number(removed![0]) === rows.length && removed![1] === file) return
    return yield* new RepositoryError({ reason: "Unavailable", detail: "someone else has changed the pending table" })
  })

  const tablesWithRows = Effect.fnUntraced(function*({ id, tables }: Capture, floor: bigint, limit: number) {
    const present = yield* query<readonly [number, boolean]>(
      `SELECT layout, bool_or(old_key IS NOT NULL)
       FROM (SELECT layout, old_key FROM ${names.pending(id)} WHERE id >= ${floor} ORDER BY id LIMIT ${limit}) AS oldest
       GROUP BY layout`
    )
    const hasRemovals = new Map(present)
    return {
      removals: tables.filter(({ layout }) => hasRemovals.get(layout)),
      puts: tables.filter(({ layout }) => hasRemovals.has(layout))
    }
  })

  const readChecking = Effect.fnUntraced(function*(capture: Capture, limit: number, checksAll: boolean) {
    const { id, tables } = capture
    const read = Effect.gen(function*() {
      const floor = yield* floorOf(names.pending(id))
      const checked = checksAll ? { removals: tables, puts: tables } : yield* tablesWithRows(capture, floor, limit)
      return yield* query<BatchRow>(batchStatement(names.pending(id), floor, checked, limit))
    })
    const rows = yield* reading(database, SHORT_READ_SETTINGS, read)
    return { rows, ...yield* converting(() => recordedIn(capture, rows)) }
  })

  const readPending = Effect.fnUntraced(function*(capture: Capture, limit: number) {
    const pending = names.pending(capture.id)
    // With few tables, checking them all is cheaper than asking which have rows, and no row comes too late.
    const first = yield* readChecking(capture, limit, capture.tables.length <= FEW_TABLES)
    // Under steady writes to many tables, some row would come too late every time, and nothing would become visible.
    const isCutShort = first.count < first.rows.length && !first.gap
    const { count, gap, recorded, rows } = isCutShort ? yield* readChecking(capture, limit, true) : first
    const hasMore = rows[0]?.[6] === true || count < rows.length
    return { recorded, gap, hasMore, remove: removeRows(pending, rows.slice(0, count)) }
  }, Effect.mapError(explainRefusal))

  const pendingKeys: CaptureDialect["pendingKeys"] = Effect.fnUntraced(function*(capture, emit) {
    const pending = names.pending(capture.id)
    const layouts = byLayout(capture, (table) => changeMaker(table, POSTGRES_VALUES))
    const floor = yield* floorOf(pending)
    const [newest] = yield* query(`SELECT max(id) FROM ${pending} WHERE id >= ${floor}`)
    const later = `(SELECT ctid, id, layout, old_key, new_key FROM ${pending} WHERE id > $1 AND id <= $2) AS later`
    const batch = oldestOf(later, BATCH_ROWS, `${lengthOfKey("old_key")} + ${lengthOfKey("new_key")}`)
    for (let after = String(floor - 1n); true;) {
      const rows = yield* query<readonly [string, number, Array<string> | null, Array<string> | null]>(
        `SELECT id::text, layout, old_key, new_key FROM (${batch}) AS oldest WHERE fits ORDER BY place`,
        [after, newest![0]]
      )
      if (rows.length === 0) return
      const keys = yield* converting(() =>
        rows.flatMap(([, layout, ...both]) => both.flatMap((key) => (key && layouts(layout)?.remove(key).key) ?? []))
      )
      yield* emit(keys)
      after = rows.at(-1)![0]
    }
  })

  const takeOlder: OlderBacklog["take"] = Effect.fnUntraced(function*(capture, limit) {
    const pending = names.olderPending(capture.id)
    const { put, remove } = changeMaker(capture.tables[0]!, POSTGRES_VALUES)
    const rows = yield* reading(
      database,
      [],
      query<readonly [string, string | null, string | null]>(
        `SELECT id::text, gone, image FROM (${
          oldestOf(pending, limit, LENGTH_OF_IMAGE)
        }) AS oldest WHERE fits ORDER BY place`
      )
    )
    const changes: Array<RowChange> = []
    yield* converting(() => {
      for (const [, gone, image] of rows) {
        if (gone !== null) changes.push(remove(fieldsOfRow(gone)))
        if (image !== null) changes.push(put(fieldsOfRow(image)))
      }
    })
    // Nothing writes to this table any more.
    if (rows.length > 0) yield* query(`DELETE FROM ${pending} WHERE id <= $1`, [rows.at(-1)![0]])
    return { changes, isEmpty: rows.length === 0 }
  })

  return {
    carriedRows: CARRIED_ROWS,
    readPending,
    pendingKeys,
    older: {
      tableOf: ({ id }) => names.olderPending(id),
      take: takeOlder,
      drop: ({ id }) => Effect.asVoid(query(`DROP TABLE IF EXISTS ${names.olderPending(id)}`))
    }
  }
}

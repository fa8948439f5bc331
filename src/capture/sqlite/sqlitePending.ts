import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { quoteName } from "../../database/names.js"
import type { ColumnDescription } from "../../model/TableDescription.js"
import type { Capture, FittedTable } from "../internal/Capture.js"
import { type CaptureDialect, type Gap, type OlderBacklog, type Recorded } from "../internal/CaptureDialect.js"
import {
  BATCH_ROWS,
  byLayout,
  type Cells,
  changeMaker,
  converting,
  gapAt,
  movedFrom,
  recordedColumnsOf,
  recordedKeyOf,
  type RowChange
} from "../internal/capturedRows.js"
import { olderTablesOf, pendingTableOf, slotsFor } from "./sqliteNames.js"
import { hasTwin, parameterOf, readBatch, SQLITE_VALUES, twinKeys } from "./sqliteRows.js"
import { areSame, hasEqualKey, hasKey, isRowCaptured, valuesOf } from "./sqliteTriggers.js"

/** The write lock is held while rows are carried, and a whole batch would take some hundreds of milliseconds. */
const MOST_CARRIED_ROWS = 1000

/** A pending row that cannot be read is skipped, and its table is named once that is read. */
const UNKNOWN_TABLE = { table: "", description: { database: "sqlite", columns: [], key: [] } } as const

/** The pending row. No table of the user's can have this name. */
const ROW = "datareplication_row"

/**
 * SQL for what the table says about a pending row: 1 if it is true, 0 if not, 2 if its key has a twin, and 3 if the row
 * with its key is in another tenant or in none.
 */
const verdictOf = (table: FittedTable) => {
  const columns = recordedColumnsOf(table)
  const key = recordedKeyOf(table)
  const filter = isRowCaptured(table)
  const name = quoteName(table.table)
  const slots = slotsFor(columns).map((slot) => `${ROW}.${slot}`)
  const slotOf = (wanted: ColumnDescription) => slots[columns.findIndex((column) => column.name === wanted.name)]!
  const keyOfRow = key.map(slotOf)
  const isThere = `EXISTS (SELECT 1 FROM ${name}
    WHERE ${hasKey(table, keyOfRow)} AND ${filter} AND ${areSame(valuesOf(name, columns), slots)})`
  const isGone = `NOT EXISTS (SELECT 1 FROM ${name} WHERE ${hasKey(table, slots.slice(0, key.length))} AND ${filter})`
  const { tenantColumn } = table
  const hasLeft = tenantColumn && `EXISTS (SELECT 1 FROM ${name}
    WHERE ${hasEqualKey(table, keyOfRow)} AND NOT ${areSame(valuesOf(name, [tenantColumn]), [slotOf(tenantColumn)])})`
  // Where a twin is left after a deletion, the key is looked up.
  return `CASE WHEN ${ROW}.kind = 'put'
    THEN CASE WHEN ${isThere} THEN 1 + ${hasTwin(table, keyOfRow[0]!) ?? 0} WHEN ${hasLeft ?? 0} THEN 3 ELSE 0 END
    ELSE ${isGone} AND NOT ${hasTwin(table, slots[0]!) ?? 0} END`
}

/** A row's cells are its slots, and then these. */
const TRAILING = ["id", "layout", "kind"]
const idOf = (cells: Cells, width: number) => Number(cells[width])

const fateOf = (kind: string | undefined, verdict: string | undefined): Recorded["fate"] => {
  if (kind === "left" || verdict === "3") return "Left"
  return kind === "moved" ? "Rekeyed" : undefined
}

/** Throws `InvalidInput` for a row that no entity can hold. */
const recordedIn = (capture: Capture, rows: ReadonlyArray<Cells>, width: number) => {
  const layouts = byLayout(capture, (table) => changeMaker(table, SQLITE_VALUES))
  const recorded: Array<Recorded> = []
  let gap: Gap | undefined
  let moved: RowChange | undefined
  for (const cells of rows) {
    const [, layout, kind, verdict] = cells.slice(width)
    const known = layouts(Number(layout))
    if (!known) gap ??= gapAt(Number(layout), "a REPLACE may have removed rows")
    if (!known || kind === "outside") continue
    const change = kind === "put" ? movedFrom(known.table, known.put(cells), moved) : known.remove(cells)
    moved = kind === "moved" ? change : undefined
    if (verdict === "2") throw twinKeys(known.table, change.key)
    recorded.push({ change, isDoubt: kind === "doubt", isTrue: verdict === "1", fate: fateOf(kind, verdict) })
  }
  return { recorded, gap }
}

/** The operations of `CaptureDialect` that read pending rows. */
export const sqlitePending = (
  database: Database
): Pick<CaptureDialect, "carriedRows" | "readPending" | "pendingKeys" | "older"> => {
  const { query } = database

  const slotsOf = (tables: ReadonlyArray<FittedTable>) =>
    slotsFor(Array.from({ length: Math.max(1, ...tables.map((table) => recordedColumnsOf(table).length)) }))

  const tablesWithRows = Effect.fnUntraced(function*({ id, tables }: Capture, limit: number) {
    if (tables.length === 1) return tables
    const rows = yield* query(
      `SELECT DISTINCT layout FROM (SELECT layout FROM ${pendingTableOf(id)} ORDER BY id LIMIT ?)`,
      [limit]
    )
    const layouts = new Set(rows.map(([layout]) => Number(layout)))
    return tables.filter(({ layout }) => layouts.has(layout))
  })

  // The caller has the write lock, so all statements are of one moment.
  const readPending = Effect.fnUntraced(function*(capture: Capture, limit: number) {
    const pending = pendingTableOf(capture.id)
    const mostRows = Math.min(limit, MOST_CARRIED_ROWS)
    const tables = yield* tablesWithRows(capture, mostRows)
    const values = slotsOf(tables)
    const verdicts = ["WHEN 0 THEN 0", ...tables.map((table) => `WHEN ${table.layout} THEN ${verdictOf(table)}`)]
    const batch = yield* readBatch(query, {
      table: tables[0] ?? UNKNOWN_TABLE,
      values,
      flags: [...TRAILING, `CASE layout ${verdicts.join(" ")} END`],
      from: `FROM ${pending} AS ${ROW} ORDER BY id`,
      limit: mostRows
    })
    // An old key stays with its row.
    const endsMoved = batch.hasMore && batch.rows.length > 1 && batch.rows.at(-1)!.at(-2) === "moved"
    const rows = endsMoved ? batch.rows.slice(0, -1) : batch.rows
    const { gap, recorded } = yield* converting(() => recordedIn(capture, rows, values.length))
    const last = rows.at(-1)
    const remove = last
      ? database.run(`DELETE FROM ${pending} WHERE id <= ?`, [idOf(last, values.length)])
      : Effect.void
    return { recorded, gap, hasMore: batch.hasMore, remove }
  })

  // IDs are used again once the table is empty. By then, all rows that were there at the start are in the stream.
  const pendingKeys: CaptureDialect["pendingKeys"] = Effect.fnUntraced(function*(capture, emit) {
    const pending = pendingTableOf(capture.id)
    const values = slotsOf(capture.tables)
    const [newest] = yield* query(`SELECT max(id) FROM ${pending}`)
    for (let after = 0; true;) {
      const from = `FROM ${pending} WHERE id > ? AND id <= ? ORDER BY id`
      const selection = {
        table: capture.tables[0] ?? UNKNOWN_TABLE,
        values,
        flags: TRAILING,
        from,
        parameters: [after, newest![0]]
      }
      const { rows } = yield* readBatch(query, selection)
      if (rows.length === 0) return
      const { recorded } = yield* converting(() => recordedIn(capture, rows, values.length))
      yield* emit(recorded.map(({ change }) => change.key))
      after = idOf(rows.at(-1)!, values.length)
    }
  })

  const takeOlder: OlderBacklog["take"] = Effect.fnUntraced(function*(capture, limit) {
    const table = capture.tables[0]!
    const [pending] = olderTablesOf(capture.id)
    const { put, remove } = changeMaker(table, SQLITE_VALUES)
    const values = [...slotsFor(table.description.columns), "is_gone", "id"]
    const { rows } = yield* readBatch(query, {
      table,
      values,
      from: `FROM ${pending} ORDER BY id`,
      limit: Math.min(limit, MOST_CARRIED_ROWS)
    })
    const changes = yield* converting(() => rows.map((cells) => cells.at(-2) === "i1" ? remove(cells) : put(cells)))
    const last = rows.at(-1)
    if (last) yield* database.run(`DELETE FROM ${pending} WHERE id <= ?`, [parameterOf(last.at(-1))])
    return { changes, isEmpty: last === undefined }
  })

  return {
    carriedRows: BATCH_ROWS,
    readPending,
    pendingKeys,
    older: {
      tableOf: ({ id }) => olderTablesOf(id)[0],
      take: takeOlder,
      drop: ({ id }) =>
        Effect.forEach(olderTablesOf(id), (table) => query(`DROP TABLE IF EXISTS ${table}`), { discard: true })
    }
  }
}

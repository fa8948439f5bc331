import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Database, Query } from "../../database/Database.js"
import { quoteName } from "../../database/names.js"
import { sqliteOfJson, type SqliteValue } from "../../database/sqlite/sqliteValues.js"
import { randomToken } from "../../internal/bytes.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import type { RepositoryError } from "../../model/errors.js"
import type { ColumnDescription } from "../../model/TableDescription.js"
import type { FittedTable } from "../internal/Capture.js"
import type { CaptureDialect } from "../internal/CaptureDialect.js"
import {
  BATCH_BYTES,
  BATCH_ROWS,
  type Cells,
  changeMaker,
  converting,
  keyColumnsOf,
  readingsOf,
  recordedColumnsOf,
  type RowChange,
  type Spelling
} from "../internal/capturedRows.js"
import { rowIdOf } from "./sqliteCatalog.js"
import { pendingTableOf } from "./sqliteNames.js"
import { hasTwin, isRawText, parameterOf, readBatch, SQLITE_VALUES, twinKeys } from "./sqliteRows.js"
import { isRowCaptured, valuesOf } from "./sqliteTriggers.js"

/** Another connection to the file, in a transaction, unless there is no file. */
export type OpenReader = Effect.Effect<Query | undefined, RepositoryError, Scope.Scope>

/** The look-ups of one batch hold the write lock. */
const MOST_LOOK_UP_MILLIS = 50

/** A column's affinity turns text that looks like a number into one, or the other way round. */
const spellingOf = ({ kind }: ColumnDescription, key: string): Spelling => {
  if (!/^-?\d/.test(key)) return kind === "text" && !key.startsWith("{") ? "Quoted" : "Either"
  const isWhole = /^-?\d+$/.test(key)
  if (kind === "text" || (isWhole && kind === "bigint")) return "Quoted"
  if (kind === "integer") return isWhole && !Number.isSafeInteger(Number(key)) ? "Quoted" : "Bare"
  return kind === "float" ? "Bare" : "Either"
}

/** A key's values as parameters, or undefined if no row can have them. */
const parametersOf = (columns: ReadonlyArray<ColumnDescription>, values: ReadonlyArray<string>) => {
  try {
    return values.map((json, index): SqliteValue => sqliteOfJson(columns[index]!, json))
  } catch {
    return undefined
  }
}

const lookUpWith = (query: Query) => Effect.fnUntraced(function*(table: FittedTable, keys: ReadonlyArray<string>) {
  const name = quoteName(table.table)
  const { put, removeReadings } = changeMaker(table, SQLITE_VALUES)
  const keyColumns = keyColumnsOf(table.description)
  const values = valuesOf(name, recordedColumnsOf(table))
  const terms = table.keyTerms.map((term) => `${name}.${quoteName(term.name)} = ? ${term.collate}`)
  const from = `FROM ${name} WHERE ${terms.join(" AND ")} AND ${isRowCaptured(table)}`
  const deadline = Date.now() + MOST_LOOK_UP_MILLIS
  const changes: Array<RowChange> = []
  let bytes = 0
  for (const key of keys) {
    const readings = yield* converting(() => readingsOf(table, key, spellingOf))
    const found = new Map<string, RowChange>()
    for (const parameters of readings.map((reading) => parametersOf(keyColumns, reading))) {
      const rows = parameters ? (yield* readBatch(query, { table, values, from, parameters })).rows : []
      const atKey = (yield* converting(() => rows.map(put))).filter((row) => row.key === key)
      for (const row of atKey) found.set(row.body.source(), row)
    }
    if (found.size > 1) return yield* twinKeys(table, key)
    changes.push(...found.size === 1 ? found.values() : yield* converting(() => removeReadings(key, readings)))
    bytes += changes.at(-1)!.body.contentLength
    if (bytes > BATCH_BYTES || Date.now() > deadline) break
  }
  return changes
})

/** Emits the rows of `from`, which is the table or a copy of it, in batches that each start after the one before. */
const readAll = Effect.fnUntraced(function*<E>(
  query: Query,
  table: FittedTable,
  emit: (rows: ReadonlyArray<RowChange>) => Effect.Effect<void, E>,
  copy?: string
) {
  const { keyTerms } = table
  const columns = recordedColumnsOf(table)
  const { put } = changeMaker(table, SQLITE_VALUES)
  const name = copy ?? quoteName(table.table)
  const rowId = copy ? "_rowid_" : yield* rowIdOf(query, table.table)
  const order = rowId ? [rowId] : valuesOf(name, keyTerms)
  const collations = rowId ? [""] : keyTerms.map(({ collate }) => collate)
  const isLater = (last: Cells) => {
    const holes = last.map((cell, index) => `${isRawText(cell) ? "CAST(? AS TEXT)" : "?"} ${collations[index]}`)
    return `(${order.join(", ")}) > (${holes.join(", ")})`
  }
  const sorted = order.map((column, index) => `${column} ${collations[index]}`).join(", ")
  const twin = hasTwin(table, valuesOf(name, keyTerms)[0]!)
  const values = [...valuesOf(name, columns), ...order]
  const changeOf = (cells: Cells) => {
    const change = put(cells)
    if (cells[values.length] === "1") throw twinKeys(table, change.key)
    return change
  }
  // It ends with an empty batch, since rows may be added between the two statements of one.
  for (let last: Cells = []; true; yield* yieldToEventLoop) {
    const conditions = [last.length === 0 ? "1" : isLater(last), copy ? "1" : isRowCaptured(table)]
    const from = `FROM ${name} WHERE ${conditions.join(" AND ")} ORDER BY ${sorted}`
    const parameters = last.map(parameterOf)
    const { rows } = yield* readBatch(query, { table, values, flags: twin ? [twin] : [], from, parameters })
    if (rows.length === 0) return
    yield* emit(yield* converting(() => rows.map(changeOf)))
    last = rows.at(-1)!.slice(columns.length, values.length)
  }
})

/** The operations of `CaptureDialect` that read a table. */
export const sqliteReads = (
  database: Database,
  openReader: OpenReader
): Pick<CaptureDialect, "lookUp" | "scan" | "readRows"> => {
  const { query } = database

  /** Oldest first and `covered` last, because IDs are used again once the table is empty. */
  const removeSomeUpTo = Effect.fnUntraced(function*(pending: string, covered: number) {
    const [oldest] = yield* query(`SELECT min(id) FROM ${pending}`)
    const last = Math.min(covered, Number(oldest![0] ?? covered) + BATCH_ROWS)
    yield* database.run(`DELETE FROM ${pending} WHERE id <= ?`, [last])
    return last < covered
  })

  /** A database in memory has only one connection, on which rows are written between our reads. So its tables are copied. */
  const copyOf = (table: FittedTable) => {
    const copy = `datareplication_${randomToken()}`
    const select = `SELECT * FROM ${quoteName(table.table)} WHERE ${isRowCaptured(table)}`
    return Effect.acquireRelease(
      Effect.as(query(`CREATE TEMPORARY TABLE ${copy} AS ${select}`), copy),
      () => Effect.ignore(query(`DROP TABLE ${copy}`))
    )
  }

  const readRows: CaptureDialect["readRows"] = Effect.fnUntraced(function*(capture, check, emit) {
    const pending = pendingTableOf(capture.id)
    const separate = yield* openReader
    const reader = separate ?? query
    const lastCovered = Effect.map(reader(`SELECT max(id) FROM ${pending}`), (rows) => Number(rows[0]![0] ?? 0))
    const [covered, copies] = yield* separate
      ? Effect.zip(lastCovered, Effect.succeed<ReadonlyArray<string>>([]))
      : database.transaction(Effect.zip(lastCovered, Effect.forEach(capture.tables, copyOf)))
    yield* check
    for (const [index, table] of capture.tables.entries()) yield* readAll(reader, table, emit, copies[index])
    return removeSomeUpTo(pending, covered)
  }, Effect.scoped)

  return { lookUp: lookUpWith(query), scan: (table, emit) => readAll(query, table, emit), readRows }
}

// Reads rows of a user's table or of a pending table as exact text, in batches of bounded size.

import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import { isUtf8 } from "node:buffer"
import type { Query } from "../../database/Database.js"
import { quoteName } from "../../database/names.js"
import { jsonOfSqlite, sqliteOfJson, type SqliteValue, taggedValue } from "../../database/sqlite/sqliteValues.js"
import { printable } from "../../internal/safeText.js"
import type { ColumnDescription } from "../../model/TableDescription.js"
import type { FittedTable } from "../internal/Capture.js"
import {
  aboutTable,
  BATCH_BYTES,
  BATCH_ROWS,
  type Cells,
  keyColumnsOf,
  MOST_ROW_BYTES,
  rowNotUtf8,
  rowTooLarge,
  type ValueReader
} from "../internal/capturedRows.js"

const UNTYPED: ColumnDescription = { name: "", type: "", kind: "any", isArray: false }

/** The tag of a partitioned table's text that is not UTF-8, which follows in hexadecimal, and of a value that was left out. */
const NOT_UTF8 = "x"
const LEFT_OUT = "o"
/** Of a partitioned table's row that is too large, only values up to this size are read, for its key and its tenant. */
const MOST_NAMING_BYTES = 1024 * 1024

/** Whether a tagged value is text that is not UTF-8. Its parameter is a blob, which has to be cast. */
export const isRawText = (tagged: string | undefined): boolean => tagged?.[0] === NOT_UTF8

/**
 * Reads tagged values. A column's affinity keeps numbers and text apart. But a blob's JSON could also be some text, its
 * base64 some number, and a boolean's JSON is a word.
 */
export const SQLITE_VALUES: ValueReader = {
  jsonOf: jsonOfSqlite,
  flawOf: (tagged) => {
    if (tagged[0] === LEFT_OUT) return "Size"
    return isRawText(tagged) ? "Text" : undefined
  },
  whyNoTenant: ({ kind }, tagged) => {
    if (tagged[0] === LEFT_OUT) return `a value of more than ${MOST_NAMING_BYTES} bytes`
    if (isRawText(tagged)) return "text that is not UTF-8"
    if (kind === "bytes") return tagged[0] === "b" ? undefined : "a value that is no blob"
    if (tagged[0] === "b") return "a blob"
    return kind === "boolean" && tagged[0] === "t" ? "text" : undefined
  }
}

/** The parameter for a tagged value. */
export const parameterOf = (tagged = ""): SqliteValue => {
  if (isRawText(tagged)) return Buffer.from(tagged.slice(1), "hex")
  return tagged[0] === "t" ? tagged.slice(1) : sqliteOfJson(UNTYPED, jsonOfSqlite(UNTYPED, tagged))
}

/** What to read. */
export interface Selection {
  /** The table that errors are about. If it is partitioned, a value that cannot be read gets a tag that says so instead. */
  readonly table: Pick<FittedTable, "table" | "description" | "tenantColumn">
  readonly values: ReadonlyArray<string>
  /** Small values that follow those, and that take work to find. */
  readonly flags?: ReadonlyArray<string>
  readonly from: string
  readonly parameters?: ReadonlyArray<unknown>
  readonly limit?: number
}

const cellOfBytes = (bytes: Buffer | null) => {
  if (bytes === null) return undefined
  return isUtf8(bytes) ? bytes.toString() : NOT_UTF8 + bytes.toString("hex", 1)
}

/** Fails with the first row that is not UTF-8. */
const checkEncoding = Effect.fnUntraced(function*(query: Query, selection: Selection, count: number) {
  const { from, parameters = [], table, values } = selection
  const asBytes = values.map((value) => `CASE WHEN typeof(${value}) <> 'blob' THEN CAST(${value} AS BLOB) END`)
  const rows = yield* query<ReadonlyArray<Buffer | null>>(`SELECT ${asBytes.join(", ")} ${from} LIMIT ?`, [
    ...parameters,
    count
  ])
  const bad = rows.find((cells) => cells.some((cell) => cell !== null && !isUtf8(cell)))
  if (!bad) return
  const { columns, key } = table.description
  const shown = key.map((name) => {
    const bytes = bad[columns.findIndex((column) => column.name === name)] ?? Buffer.of()
    return isUtf8(bytes) ? bytes.toString() : `x'${bytes.toString("hex")}'`
  })
  return yield* rowNotUtf8(table, printable(`(${shown.join(", ").slice(0, 200)})`))
})

const taggedIfShort = (value: string) =>
  `CASE WHEN octet_length(${value}) > ${MOST_NAMING_BYTES} THEN '${LEFT_OUT}' ELSE ${taggedValue(value)} END`

/** The first rows of a selection, as tagged values: as many as make a batch, and at least one. */
export const readBatch = Effect.fnUntraced(function*(query: Query, selection: Selection) {
  const { flags = [], from, limit = BATCH_ROWS, parameters = [], table, values } = selection
  const size = Arr.chunksOf(values, 100)
    .map((some) => `(${some.map((value) => `ifnull(octet_length(${value}), 0)`).join(" + ")})`)
    .join(" + ")
  const sizes = (yield* query(`SELECT ${size} ${from} LIMIT ${limit + 1}`, parameters)).map(([bytes]) => Number(bytes))
  let count = 0
  for (let bytes = 0; count < Math.min(sizes.length, limit) && bytes < BATCH_BYTES; bytes += sizes[count++]!) {
    if (sizes[count]! <= MOST_ROW_BYTES) continue
    if (!table.tenantColumn) return yield* rowTooLarge(table)
    // It is a batch of its own.
    if (count > 0) break
  }
  const tag = count > 0 && sizes[0]! > MOST_ROW_BYTES ? taggedIfShort : taggedValue
  const selected = [...values.map(tag), ...flags.map((flag) => `CAST(${flag} AS TEXT)`)]
  const select = <Cell>(cells: ReadonlyArray<string>) =>
    query<ReadonlyArray<Cell | null>>(`SELECT ${cells.join(", ")} ${from} LIMIT ?`, [...parameters, count])
  const rows = yield* select<string>(selected)
  const hasMore = count < sizes.length
  // The driver gives U+FFFD for bytes that are not UTF-8, and so would merge rows.
  const isSuspect = rows.some((cells) => cells.some((cell) => cell?.includes("\uFFFD")))
  if (isSuspect && (yield* query("PRAGMA encoding"))[0]![0] === "UTF-8") {
    if (table.tenantColumn) {
      const exact = yield* select<Buffer>(selected.map((cell) => `CAST(${cell} AS BLOB)`))
      return { rows: exact.map((cells): Cells => cells.map(cellOfBytes)), hasMore }
    }
    yield* checkEncoding(query, selection, count)
  }
  return { rows: rows.map((cells): Cells => cells.map((cell) => cell ?? undefined)), hasMore }
})

/**
 * The condition that the table has a row whose key is `value` in another storage class, as 1 and '1' are in a column
 * without a type. Both would be one record. Undefined where the table can have no such rows.
 */
export const hasTwin = (table: FittedTable, value: string): string | undefined => {
  const [column, ...others] = keyColumnsOf(table.description)
  if (others.length > 0 || !/^(any)?$|blob/i.test(column!.type)) return undefined
  const stored = `twin.${quoteName(column!.name)}`
  return `EXISTS (SELECT 1 FROM ${quoteName(table.table)} AS twin
    WHERE ${stored} IN (CAST(${value} AS TEXT) || '', CAST(${value} AS NUMERIC) + 0) AND typeof(${stored}) <> typeof(${value})
      AND 'blob' NOT IN (typeof(${stored}), typeof(${value})) AND CAST(${stored} AS TEXT) = CAST(${value} AS TEXT) COLLATE BINARY)`
}

/** The error for a row that `hasTwin`. */
export const twinKeys = (table: FittedTable, key: string) =>
  aboutTable(
    table,
    `has the key ${printable(key)} both as a number and as text, which would be one record; correct that`
  )

// The writer of real columns asks its dialect for each column's type, and for each value's form. So one table of a copy
// gets its own types by getting a dialect of its own.
import * as Effect from "effect/Effect"
import type { TableColumn } from "../../database/catalog.js"
import { escapedValue, unescapedValue } from "../../database/rowJson.js"
import type { StreamColumn } from "../../model/TableDescription.js"
import type { ColumnDialect } from "../columns/dialects/ColumnDialect.js"
import { inUtc, isSameNumber, plainText } from "../columns/dialects/valueEquality.js"
import { FLOAT_DIGITS } from "./columnTypes.js"
import { reshapeSqlite, withColumnType } from "./sqliteReshape.js"
import type { TableEntry } from "./tableEntries.js"

/** Between a value's JSON in the stream and in its column. What `read` gives can be written again. */
interface Spelling {
  readonly write: (json: string) => string
  readonly read: (json: string) => string
}

/** SQLite's client keeps its statements compiled, and each table has its own. Long ones would fill the memory. */
const SQLITE_VALUES_PER_STATEMENT = 500

const same = (json: string) => json

/** SQLite's own form of a time, in UTC. With a zone after it, a whole second would sort after its fractions. */
const sqliteTime = (zone: string): Spelling => ({
  write: (json) => {
    const hasOffset = /[+-]\d\d:\d\d"$/.test(json)
    const time = hasOffset ? `"${inUtc(plainText(json)) ?? plainText(json)}"` : json
    return time.replace(/^("\d{4}-\d\d-\d\d)T([\d:.]+)Z?"$/, '$1 $2"')
  },
  read: (json) => json.replace(/^("\d{4}-\d\d-\d\d) ([\d:.]+)"$/, `$1T$2${zone}"`)
})

const NUMBER_IF_EXACT: Spelling = {
  write: (json) => {
    const text = plainText(json)
    if (/^-?\d{1,18}$/.test(text)) return text
    const number = Number(text)
    return Number.isFinite(number) && isSameNumber(json, number.toPrecision(FLOAT_DIGITS), false) ? text : json
  },
  read: same
}

/** A column that has been widened to text or bytes holds each value's text, and that of JSON is the JSON itself. */
const asItsText = ({ kind }: StreamColumn, form: "text" | "blob"): Spelling => ({
  write: (json) => {
    if (unescapedValue(json) || (json === "null" && kind !== "json")) return json
    return escapedValue("text", kind === "json" ? json : plainText(json))
  },
  read: (json) => escapedValue(form, plainText(json))
})

const spellingOf = (dialect: ColumnDialect, { description }: TableEntry, column: StreamColumn, type: string) => {
  const { isArray, kind } = column
  if (dialect.name === description.database || isArray) return undefined
  if (dialect.name === "postgres") {
    if (type === "bytea" && kind !== "bytes") return asItsText(column, "blob")
    return type === "text" && kind === "json" ? asItsText(column, "text") : undefined
  }
  if (kind === "timestamp" || kind === "timestamptz") return sqliteTime(kind === "timestamp" ? "" : "Z")
  return kind === "numeric" && type === "" ? NUMBER_IF_EXACT : undefined
}

/** The dialect for one table. On SQLite it changes types within the current transaction. */
export const tableDialect = (dialect: ColumnDialect, entry: TableEntry): ColumnDialect => {
  const planned = new Map(entry.description.columns.map((column, index) => {
    const type = entry.types[index]!
    return [dialect.comparableName(column.name), { type, spelling: spellingOf(dialect, entry, column, type) }]
  }))
  /** A column to which the user has given another type takes values as the stream spells them. */
  const spellingIn = ({ fullType, name }: Pick<TableColumn, "name"> & Partial<TableColumn>) => {
    const plan = planned.get(dialect.comparableName(name))
    return plan?.type === fullType ? plan?.spelling : undefined
  }
  const typed: ColumnDialect = {
    ...dialect,
    typeFor: (column, from) => planned.get(dialect.comparableName(column.name))?.type ?? dialect.typeFor(column, from),
    rowsPerStatement: (values) =>
      dialect.name === "sqlite" ? Math.ceil(SQLITE_VALUES_PER_STATEMENT / values) : dialect.rowsPerStatement(values),
    changeTypes: dialect.name === "postgres"
      ? dialect.changeTypes
      : (table, changes, record) =>
        Effect.zipRight(
          record,
          reshapeSqlite(dialect, table, (parts) => changes.reduce(withColumnType, parts), changes)
        )
  }
  if (![...planned.values()].some(({ spelling }) => spelling)) return typed
  return {
    ...typed,
    rowsTable: (columns, rows) => {
      const writers = columns.map((column) => spellingIn(column)?.write ?? same)
      return dialect.rowsTable(columns, rows.map((cells) => cells.map((json, index) => json && writers[index]!(json))))
    },
    jsonOf: (column, text) => (spellingIn(column)?.read ?? same)(dialect.jsonOf(column, text)),
    keeps: (column, json, text) => dialect.keeps(column, (spellingIn(column)?.write ?? same)(json), text)
  }
}

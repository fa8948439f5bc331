// Between a row's JSON values and PostgreSQL's columns, in ways that the session's time zone has no say in.
import type { TableColumn } from "../../../database/catalog.js"
import { jsonOfPostgres, postgresOfJson } from "../../../database/postgres/postgresValues.js"
import { unescapedValue } from "../../../database/rowJson.js"
import { decodeRange, encodeUtf8 } from "../../../internal/bytes.js"
import type { ColumnDescription } from "../../../model/TableDescription.js"
import { splitMessages } from "../../../wire/jsonScanner.js"
import type { Cells } from "./ColumnDialect.js"
import { inUtc, isSameNumber, isSameTime, plainText, SURE } from "./valueEquality.js"

const HAS_OFFSET = /:\d\d(\.\d+)? ?[+-][\d:]+"$/

/** The JSON of a time, or of an array of them, with each in UTC. `zone` is put after each. */
const timesInUtc = (json: string, zone: string) =>
  json.replace(/"([^"\\]*)"/g, (literal, text: string) => {
    const utc = inUtc(text)
    return utc === undefined ? literal : `"${utc}${zone}"`
  })

/** PostgreSQL reads a time without a zone in the session's zone, and drops the zone for a column that has none. */
const unambiguous = ({ isArray, kind }: TableColumn, json: string): string => {
  if (kind === "timestamptz") return !isArray && json.endsWith('Z"') ? json : timesInUtc(json, "Z")
  return kind === "timestamp" && (isArray || HAS_OFFSET.test(json)) ? timesInUtc(json, "") : json
}

/** These are rounded as their column will round them, so that a row is found again. A cast to a length would cut text. */
const castOf = ({ cast, fullType, type }: TableColumn): string =>
  /^(numeric|time(stamp)?(tz)?)$/.test(type) ? fullType : cast

/**
 * SQL for the table `v` of so many rows, from a parameter with an array for each column.
 *
 * In a select list the arrays are read side by side. After FROM, each would first be copied into a table of its own. The
 * subqueries hide their length from the planner, which for a few thousand keys would hash a whole table of 300,000 rows,
 * and take ten times as long as with its index.
 */
export const tableOfArrays = (
  columns: ReadonlyArray<TableColumn>,
  count: number,
  elementType: (column: TableColumn) => string
): string => {
  const values = columns.map((column, index) =>
    `unnest((SELECT $${index + 1}::${elementType(column)}[]))::${castOf(column)} AS c${index}`
  )
  return `(SELECT ${values.join(", ")}, unnest(ARRAY(SELECT generate_series(0, ${count - 1}))) AS n) AS v`
}

/** One column of some rows, as the literal of an array of text. */
export const columnLiteral = (column: TableColumn, rows: ReadonlyArray<Cells>, index: number): string => {
  const isScalar = !column.isArray && column.kind !== "json" && column.kind !== "bytes"
  const values = rows.map((cells) => {
    const given = cells[index]
    return given === undefined ? given : unambiguous(column, given)
  })
  // A number, null and a string without escapes are spelt the same in JSON and in an array.
  if (isScalar && !values.includes(undefined)) {
    const asGiven = values.join(",")
    if (!asGiven.includes("\\") && !asGiven.includes("{") && !asGiven.includes("[")) return `{${asGiven}}`
  }
  const items = values.map((json) => {
    if (json === undefined) return "NULL"
    if (isScalar && json[0] !== "{" && json[0] !== "[" && !json.includes("\\")) return json
    const text = postgresOfJson(column, json)
    return text === null ? "NULL" : `"${text.replace(/["\\]/g, "\\$&")}"`
  })
  return `{${items.join(",")}}`
}

/** The JSON of a column's text, with times in UTC. */
export const jsonOfColumn = (column: ColumnDescription, text: string): string => {
  const json = jsonOfPostgres(column, text)
  return column.kind === "timestamptz" && !json.endsWith('Z"') ? timesInUtc(json, "Z") : json
}

/** Whether equal values of a column are always spelt alike, as 1.0 and 1.00 are not. A collation may still say otherwise. */
export const hasOneSpelling = ({ isArray, type }: TableColumn): boolean =>
  !isArray && /^(int[248]|bool|uuid|date|timestamp(tz)?|text|varchar)$/.test(type)

const moneyDigits = (text: string) => text.replace(/[$,]/g, "")

const keepsScalar = ({ kind, type }: TableColumn, json: string, storedJson: string): boolean => {
  const stored = plainText(storedJson)
  if (["integer", "bigint", "numeric", "float"].includes(kind)) return isSameNumber(json, stored, kind === "float")
  if (type === "money") return isSameNumber(moneyDigits(json), moneyDigits(stored), false)
  if (/^(date|time|timetz|timestamp|timestamptz)$/.test(type)) return isSameTime(plainText(json), stored)
  if (/^(text|varchar|bpchar|name|char|citext)$/.test(type)) {
    const escaped = unescapedValue(json)
    return escaped ? !escaped.isBlob && escaped.text === stored : plainText(json) === stored
  }
  // The other types refuse what they cannot keep.
  return true
}

const itemsOf = (json: string) =>
  json.startsWith("[") ? splitMessages(encodeUtf8(json))?.map((item) => decodeRange(item)) : undefined

const keepsArray = (column: TableColumn, json: string, storedJson: string): boolean => {
  const given = itemsOf(json)
  const stored = itemsOf(storedJson)
  if (!given || !stored) {
    return json === storedJson || storedJson.startsWith("[") || keepsScalar(column, json, storedJson)
  }
  return given.length === stored.length && given.every((item, index) => keepsArray(column, item, stored[index]!))
}

/** Whether a column that holds `text` has kept the value of `json`. */
export const postgresKeeps = (column: TableColumn, json: string, text: string): boolean => {
  if (column.kind === "json") return true
  const stored = jsonOfColumn(column, text)
  return json === stored || (column.isArray ? keepsArray : keepsScalar)(column, json, stored)
}

const DAY = String.raw`\d{4}-\d\d-\d\d`
const MICROSECONDS = String.raw`${DAY}[T ]\d\d:\d\d:[0-5]\d(\.\d{1,6})?`

const SURE_VALUES: ReadonlyArray<readonly [type: RegExp, values: RegExp]> = [
  [/^(smallint|integer|bigint)$/, SURE.integer],
  [/^boolean$/, SURE.boolean],
  [/^double precision$/, SURE.float],
  [/^(text|jsonb?|character varying)$/, /^(?!\{"\$blob")/],
  // Blanks at the end are cut off in silence where they do not fit.
  [/^character varying\(\d+\)$/, /[^ ]"$/],
  [/^uuid$/, /^"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"$/],
  [/^date$/, new RegExp(`^"${DAY}"$`)],
  [/^timestamp(\(6\))? with(out)? time zone$/, new RegExp(`^"${MICROSECONDS}Z?"$`)]
]

/** Matches JSON values that a column either keeps or refuses. */
export const postgresSurelyKeeps = ({ fullType }: TableColumn): RegExp => {
  const [isNumeric, scale = "1000"] = /^numeric(?:\(\d+,(\d+)\))?$/.exec(fullType) ?? []
  if (isNumeric) return new RegExp(String.raw`^("?)-?(0|[1-9]\d*)(\.\d{0,${scale}}0*)?\1$`)
  return SURE_VALUES.find(([type]) => type.test(fullType))?.[1] ?? SURE.nothing
}

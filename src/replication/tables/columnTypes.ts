// The types of a copy that is to be queried. A column gets the type in which its values compare as they do at the source.
//
// A column of SQLite holds any value, whatever its type says. So on PostgreSQL it has a ladder of types, each of which
// holds all that the one before does, and it has the first that its values have fitted so far.
import { quoted } from "../../internal/safeText.js"
import type { StreamColumn, StreamTable } from "../../model/TableDescription.js"
import type { ColumnDialect } from "../columns/dialects/ColumnDialect.js"
import { inUtc } from "../columns/dialects/valueEquality.js"

const TIMESTAMP = "timestamp without time zone"
const TIMESTAMPTZ = "timestamp with time zone"
const AS_TEXT = ["text", "bytea"]

/** A float gives back any number of so many digits, and a 64-bit integer any of so many. */
export const FLOAT_DIGITS = 15
const INTEGER_DIGITS = 18

const ladderFromSqlite = ({ fullType, kind }: StreamColumn): ReadonlyArray<string> => {
  if (kind === "integer" || kind === "bigint") return ["bigint", "numeric", ...AS_TEXT]
  if (kind === "float") return ["double precision", ...AS_TEXT]
  if (kind === "boolean" || kind === "json") return [kind, ...AS_TEXT]
  if (kind === "bytes") return ["bytea"]
  if (kind === "text") return AS_TEXT
  if (/DATETIME|TIMESTAMP/i.test(fullType)) return [TIMESTAMP, TIMESTAMPTZ, ...AS_TEXT]
  if (/^DATE$/i.test(fullType)) return ["date", TIMESTAMP, TIMESTAMPTZ, ...AS_TEXT]
  if (/NUM|DEC|MONEY/i.test(fullType)) return ["numeric", ...AS_TEXT]
  return /^(ANY)?$/i.test(fullType) ? ["bigint", "numeric", ...AS_TEXT] : AS_TEXT
}

/** A type's name and its length or precision. Nothing else of a stream's goes into a definition unquoted. */
const PLAIN_TYPE = /^[a-z][a-z\d_ ]*(\(\d+(, ?-?\d+)?\))?( with(out)? time zone)?(\[\])?$/i

const numericOnSqlite = ({ fullType }: StreamColumn, isKey: boolean): string => {
  const [, precision, scale] = /^numeric\((\d+),(\d+)\)$/.exec(fullType) ?? []
  const mostDigits = scale === "0" ? INTEGER_DIGITS : FLOAT_DIGITS
  if (Number(precision) <= mostDigits && Number(scale) <= mostDigits) return `NUMERIC(${precision},${scale})`
  // Without a type, SQLite converts nothing, so each value can be a number or text as it needs.
  return isKey ? "TEXT" : ""
}

/** The types that a column may have, narrowest first. An enum's type is not among them. */
export const ladderOf = (dialect: ColumnDialect, table: StreamTable, column: StreamColumn): ReadonlyArray<string> => {
  const { fullType, isArray, kind, name, type } = column
  const exact = dialect.typeFor(column, table.database)
  if (dialect.name === "postgres") {
    if (table.database === "sqlite") return ladderFromSqlite(column)
    const hasLength = /^(numeric|varchar|bpchar|time(stamp)?(tz)?)$/.test(type) && PLAIN_TYPE.test(fullType)
    return [hasLength ? fullType : exact]
  }
  // ANY converts nothing in a strict table, and does in any other.
  if (table.database === "sqlite") return [PLAIN_TYPE.test(fullType) && !/^ANY$/i.test(fullType) ? fullType : exact]
  return [kind === "numeric" && !isArray ? numericOnSqlite(column, table.key.includes(name)) : exact]
}

const isNumber = (json: string) => /^("?)-?(0|[1-9]\d*)(\.\d+)?(e[+-]?\d+)?\1$/.test(json) && !json.endsWith("e999")
const isTime = (pattern: RegExp) => (json: string) => pattern.test(json) && inUtc(json.slice(1, -1)) !== undefined
const CLOCK = String.raw`[T ]\d\d:\d\d(:\d\d(\.\d{1,6}0*)?)?`
const HAS_NUL = /(?<!\\)(\\\\)*\\u0000/

/** Digits in quotes are a large integer in a column of integers, and text in any other. */
const isNumberIn = ({ kind }: StreamColumn, json: string) =>
  isNumber(json) && (json[0] !== '"' || kind === "integer" || kind === "bigint")

const FITS: Readonly<Record<string, (json: string, column: StreamColumn) => boolean>> = {
  "bigint": (json, column) => isNumberIn(column, json) && !/[.e]/.test(json),
  "numeric": (json, column) => isNumberIn(column, json),
  "double precision": (json, column) => isNumberIn(column, json) || /^"-?Infinity"$/.test(json),
  "boolean": (json) => json === "true" || json === "false",
  "json": (json) => !/^\{"\$(text|blob)":/.test(json),
  "date": isTime(/^"\d{4}-\d\d-\d\d"$/),
  [TIMESTAMP]: isTime(new RegExp(String.raw`^"\d{4}-\d\d-\d\d(${CLOCK})?"$`)),
  [TIMESTAMPTZ]: isTime(new RegExp(String.raw`^"\d{4}-\d\d-\d\d(${CLOCK}(Z|[+-]\d\d:\d\d)?)?"$`)),
  "text": (json) => !json.startsWith('{"$blob":') && !(json.includes("\\u0000") && HAS_NUL.test(json))
}

/** Whether a type of a ladder holds a value of a SQLite column exactly. */
export const fits = (type: string, column: StreamColumn, json: string | undefined): boolean =>
  json === undefined || json === "null" || (FITS[type]?.(json, column) ?? true)

/** PostgreSQL's types whose values are equal, and in order, as their texts are. */
const COMPARES_AS_TEXT = /^(text|varchar|name|uuid|date|time)$/

/** Says how a column does not compare as its source's does, if that is so. */
export const caveatOf = (dialect: ColumnDialect, table: StreamTable, column: StreamColumn, type: string) => {
  const { collation, isArray, kind } = column
  if (collation !== undefined) {
    return `does not have its source's collation ${quoted(collation)}, and compares without it`
  }
  if (dialect.name === "postgres" && table.database === "sqlite") {
    const isWidened = AS_TEXT.includes(type) && type !== ladderOf(dialect, table, column)[0]
    return isWidened ? `is ${type}, since no other type holds all of its values` : undefined
  }
  if (table.database === "sqlite" || isArray) return undefined
  if (kind === "numeric" && type === "") {
    return `keeps a number of more than ${FLOAT_DIGITS} digits as text, which SQLite takes for greater than every number, in conditions too; cast it to REAL there`
  }
  const hasOwnOrder = kind === "numeric" || (kind === "text" && !COMPARES_AS_TEXT.test(column.type))
  return hasOwnOrder && /^text$/i.test(type) ? "is kept exactly, as text, and so compares as text" : undefined
}

// The pieces of SQL that a capture's triggers and its queries share, so that both give the same text for a row.

import * as Predicate from "effect/Predicate"
import { quoteName, quoteText } from "../../database/names.js"
import { jsonOfPostgres } from "../../database/postgres/postgresValues.js"
import { tableIn } from "../../storage/postgres/postgresDialect.js"
import type { FittedTable, KeyTerm, TableName } from "../internal/Capture.js"
import type { CaptureFailure } from "../internal/CaptureDialect.js"
import { recordedColumnsOf, recordedKeyOf, type ValueReader } from "../internal/capturedRows.js"

/** Reads the text that these pieces give. No two values of a type have the same. */
export const POSTGRES_VALUES: ValueReader = { jsonOf: jsonOfPostgres }

/** All that has a lower number in the catalog came with PostgreSQL. */
export const FIRST_USER_OID = 16_384

/** Only the system's own functions, operators and types can be found without their schema. */
export const SAFE_PATH = "search_path = pg_catalog, pg_temp"

/** The settings that a value's text depends on, each with the built-in types that it matters to. */
const TEXT_SETTINGS: ReadonlyArray<readonly [setting: string, types: RegExp]> = [
  ["TimeZone = 'UTC'", /^timestamptz$/],
  ["DateStyle = 'ISO, YMD'", /^(date|timestamp(tz)?)$/],
  ["extra_float_digits = 3", /^float[48]$/],
  ["bytea_output = 'hex'", /^bytea$/],
  ["IntervalStyle = 'iso_8601'", /^interval$/],
  ["lc_monetary = 'C'", /^money$/],
  ["standard_conforming_strings = on", /^$/]
]
const PLAIN_TYPE = /^(int[248]|numeric|bool|text|varchar|bpchar|uuid|jsonb?)$/

/** The settings of a table's trigger. Each costs every write a little, so needless ones are left out. */
export const triggerSettings = (table: FittedTable): ReadonlyArray<string> => {
  const types = recordedColumnsOf(table).map(({ type }) => type).filter((type) => !PLAIN_TYPE.test(type))
  const needsAll = table.filter !== undefined
    || types.some((type) => !TEXT_SETTINGS.some(([, known]) => known.test(type)))
  const needed = TEXT_SETTINGS.filter(([, known]) => needsAll || types.some((type) => known.test(type)))
  return [SAFE_PATH, ...needed.map(([setting]) => setting)]
}

/** The settings of a query on a captured table. With row security off, a policy gives an error instead of hiding rows. */
export const READ_SETTINGS = [
  SAFE_PATH,
  ...TEXT_SETTINGS.map(([setting]) => setting),
  "row_security = off",
  "jit = off"
]

/** The names of our objects in a store's schema, as SQL, but for the triggers'. */
export const postgresNames = (schema: string) => ({
  schema,
  captures: tableIn(schema, "capture"),
  pending: (captureId: string) => tableIn(schema, `changes_${captureId}`),
  rowFunction: (tableId: string) => `${tableIn(schema, `record_${tableId}`)}()`,
  truncateFunction: (tableId: string) => `${tableIn(schema, `truncate_${tableId}`)}()`,
  olderPending: (id: string) => tableIn(schema, `pending_${id}`),
  olderFunction: (id: string) => `${tableIn(schema, `capture_${id}`)}()`
})

/** See `postgresNames`. */
export type PostgresNames = ReturnType<typeof postgresNames>

/** Triggers fire in the order of their names, so ours come before the user's. */
export const triggerName = (tableId: string, kind: "row" | "truncate"): string => `!datareplication_${tableId}_${kind}`

/** A table's name as SQL. */
export const qualifiedName = ({ schema, table }: TableName): string => `${quoteName(schema)}.${quoteName(table)}`

/** Text as SQL, whatever the session makes of a backslash. */
export const quoteAnyText = (text: string): string => `E${quoteText(text).replaceAll("\\", "\\\\")}`

/** The text of a row's recorded columns. They are named, because a partition may have them in another order. */
export const rowText = (row: string, table: FittedTable): string =>
  `ROW(${recordedColumnsOf(table).map(({ name }) => `${row}.${quoteName(name)}`).join(", ")})::text`

/** Starts the text that stands for a partitioned table's row that is too large. A row's own starts with a bracket. */
export const TOO_LARGE = "!"

/** That text, which has the row's recorded key. */
export const tooLargeText = (row: string, table: FittedTable): string =>
  `'${TOO_LARGE}' || ROW(${recordedKeyOf(table).map(({ name }) => `${row}.${quoteName(name)}`).join(", ")})::text`

/** Unlike a cast, `concat` gives what `rowText` does. */
const textsOf = (row: string, columns: ReadonlyArray<{ readonly name: string }>) =>
  `ARRAY[${columns.map(({ name }) => `concat(${row}.${quoteName(name)}) COLLATE "C"`).join(", ")}]`

/** An array of the text of each column of a row's key. */
export const keyTexts = (row: string, { keyTerms }: FittedTable): string => textsOf(row, keyTerms)

/** Likewise, with its tenant. */
export const recordedKeyTexts = (row: string, table: FittedTable): string => textsOf(row, recordedKeyOf(table))

/** Adds to a condition that a row has a tenant, if its table is partitioned. */
export const andHasTenant = (row: string, { tenantColumn }: FittedTable): string =>
  tenantColumn ? ` AND ${row}.${quoteName(tenantColumn.name)} IS NOT NULL` : ""

/** The condition that the row `t` is captured. */
export const isRowCaptured = (table: FittedTable): string => `${table.filter ?? "true"}${andHasTenant("t", table)}`

/** A column of the key of the row `t`, as its index has it. */
export const keyColumn = ({ collate, name, type }: KeyTerm): string => `t.${quoteName(name)}::${type} ${collate}`

/** Compares that with an element of an array of texts. The operator may be an extension's. */
export const compareKey = (term: KeyTerm, operator: "=" | ">", texts: string, index: number): string =>
  `${keyColumn(term)} OPERATOR(${term.operatorSchema}.${operator}) (${texts})[${index + 1}]::${term.type}`

/** The end of a query for the row `t` that the key's index finds for a recorded key, whether or not it is captured. */
export const atEqualKey = (table: FittedTable, texts: string): string => `FROM ${qualifiedName(table)} AS t
   WHERE ${table.keyTerms.map((term, index) => compareKey(term, "=", texts, index)).join(" AND ")}`

/** The condition that this row is captured under that very key. Equal keys may be spelt differently. */
export const isCapturedAs = (table: FittedTable, texts: string): string =>
  `${recordedKeyTexts("t", table)} = ${texts} AND ${isRowCaptured(table)}`

/** The condition that a row of a partitioned table has another tenant than a recorded key, or none. */
export const hasOtherTenant = (row: string, table: FittedTable, texts: string): string => {
  const { name } = table.tenantColumn!
  const value = `${row}.${quoteName(name)}`
  const place = recordedKeyOf(table).findIndex((column) => column.name === name)
  return `(${value} IS NULL OR concat(${value}) COLLATE "C" <> (${texts})[${place + 1}])`
}

/** The end of a query for the captured row with a recorded key, which is called `t`. */
export const atKey = (table: FittedTable, texts: string): string =>
  `${atEqualKey(table, texts)} AND ${isCapturedAs(table, texts)}`

/** PostgreSQL's code for an error, if it is one of the database's. */
export const codeOf = (error: CaptureFailure): unknown =>
  error._tag === "RepositoryError" && Predicate.hasProperty(error.cause, "code") ? error.cause.code : undefined

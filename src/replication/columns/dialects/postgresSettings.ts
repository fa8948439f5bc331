// A value's text depends on the session's settings. Those that matter to a table's columns are fixed for a transaction.
// The others are left alone, because the user's defaults and triggers run in that transaction too.
import type { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import type { TableColumn } from "../../../database/catalog.js"
import type { Row, SinkDatabase } from "../../../database/Database.js"
import type { ColumnDialect } from "./ColumnDialect.js"

interface Setting {
  readonly name: string
  readonly value: string
  /** The built-in types that it matters to. Each matters to a composite type. */
  readonly types: RegExp
}

const SETTINGS: ReadonlyArray<Setting> = [
  { name: "DateStyle", value: "ISO, MDY", types: /^(date|timestamp|ts(tz)?(multi)?range)/ },
  { name: "TimeZone", value: "UTC", types: /^(timetz|tstz)/ },
  { name: "IntervalStyle", value: "iso_8601", types: /^interval$/ },
  { name: "extra_float_digits", value: "1", types: /^(float[48]|point|line|lseg|box|path|polygon|circle|cube)$/ },
  { name: "bytea_output", value: "hex", types: /^bytea$/ },
  { name: "lc_monetary", value: "C", types: /^money$/ },
  { name: "xmloption", value: "content", types: /^xml$/ }
]

const settingsFor = (columns: ReadonlyArray<TableColumn>) =>
  SETTINGS.filter(({ types }) => columns.some(({ isComposite, type }) => isComposite || types.test(type)))

const setLocally = (settings: ReadonlyArray<Pick<Setting, "name" | "value">>) =>
  `SELECT ${settings.map(({ name, value }) => `set_config('${name}', '${value}', true)`).join(", ")}`

/** Carries rows out of a transaction that is rolled back. */
class Rows {
  constructor(readonly rows: ReadonlyArray<Row>) {}
}

/** The two members of PostgreSQL's dialect that deal with settings. */
export const postgresSettings = (
  { query, transaction }: SinkDatabase
): Pick<ColumnDialect, "prepareTransaction" | "readValues"> => ({
  prepareTransaction: (columns) =>
    Effect.asVoid(Effect.zipRight(
      query("SET CONSTRAINTS ALL DEFERRED"),
      query(setLocally([{ name: "array_nulls", value: "on" }, ...settingsFor(columns)]))
    )),

  // Most sessions have the right settings, so the statement asks along the way, and is repeated only if they do not.
  readValues: Effect.fnUntraced(function*(columns, statement, parameters) {
    const settings = settingsFor(columns)
    const conditions = settings.map(({ name, value }) => `current_setting('${name}') = '${value}'`)
    const read = query(statement(`(${["true", ...conditions].join(" AND ")})::text`), parameters)
    const rows = yield* read
    if (rows[0]?.at(-1) !== "false") return rows
    // Rolling back restores the settings, also within a transaction of the user's.
    const readAndUndo: Effect.Effect<never, SqlError | Rows> = Effect.flatMap(
      Effect.zipRight(query(setLocally(settings)), read),
      (found) => Effect.fail(new Rows(found))
    )
    return yield* Effect.catchIf(
      transaction(readAndUndo),
      (error) => error instanceof Rows,
      (found) => Effect.succeed(found.rows)
    )
  })
})

// A column of the user's may change what it is given: round a number, cut a time, or turn digits into a float. Nothing
// in the catalog says for certain whether it will, so rows are read back, unless their values are sure to be kept.
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import { printable, quoted } from "../../internal/safeText.js"
import type { InvalidInput } from "../../model/errors.js"
import { Metrics } from "../../model/Metrics.js"
import type { ColumnTable } from "./columnTable.js"
import { aboutCopy } from "./copyTypes.js"
import type { Cells } from "./dialects/ColumnDialect.js"
import type { Ledger } from "./ledger.js"

/** A value that its column has not kept. Both values are JSON. */
export interface ChangedValue {
  readonly key: string
  readonly column: string
  readonly given: string | undefined
  readonly stored: string | undefined
}

/** Is told of what a table has done to the rows that it was given. It may refuse that. */
export interface Complaints {
  readonly changedValues: (values: ReadonlyArray<ChangedValue>) => Effect.Effect<void, InvalidInput>
  /** A foreign key, trigger or policy of the user's makes the table keep, lose or change a row against its source. */
  readonly wrongRow: (detail: string) => Effect.Effect<void, InvalidInput>
}

const shown = (json = "null") => printable(json.length > 100 ? `${json.slice(0, 100)}…` : json)

/** The error that names a changed value. */
export const changedValueError = (table: string, { column, given, key, stored }: ChangedValue): InvalidInput =>
  aboutCopy(
    table,
    `changes values in its column ${quoted(column)}: the row ${quoted(key)} was given ${shown(given)} and holds ${
      shown(stored)
    }`
  )

/** Counts changed values, and warns once for each column. If `isStrict`, the first is an error. */
export const complaintsAbout = (table: string, isStrict: boolean): Complaints => {
  const warned = new Set<string | undefined>()
  const counter = Metric.tagged(Metrics.valuesChanged, "table", table)
  const complain = (column: string | undefined, error: InvalidInput) => {
    if (isStrict) return Effect.fail(error)
    warned.add(column)
    return Effect.logWarning(`T${error.message.slice(1)}`)
  }
  return {
    changedValues: Effect.fnUntraced(function*(values) {
      const counts = new Map<string, number>()
      for (const { column } of values) counts.set(column, (counts.get(column) ?? 0) + 1)
      for (const [column, count] of counts) yield* Metric.incrementBy(Metric.tagged(counter, "column", column), count)
      for (const value of values) {
        if (!warned.has(value.column)) yield* complain(value.column, changedValueError(table, value))
      }
    }),
    wrongRow: (detail) =>
      Effect.suspend(() => warned.has(undefined) ? Effect.void : complain(undefined, aboutCopy(table, detail)))
  }
}

/** What is wrong with a table whose policies may hide rows, which would then be neither deleted nor found by a check. */
export const HIDES_ROWS = "has row security that may hide rows from this role; give the role a policy USING (true)"

/** Whether a column has the type that keeps every value of its source's column. */
export const hasSourceType = ({ columns, dialect }: ColumnTable, ledger: Ledger, index: number): boolean => {
  const { description } = ledger
  const { field, typed } = ledger.columns[index]!
  const source = description?.columns.find(({ name }) => name === field)
  const { fullType, kind } = columns[index]!
  if (!description || !source || typed) return false
  // A text column of SQLite may hold bytes, which one of PostgreSQL cannot.
  const mayGetBytes = description.database === "sqlite" && dialect.name === "postgres" && kind === "text"
  return fullType === dialect.typeFor(source, description.database) && !mayGetBytes
}

/** JSON can spell half of a surrogate pair, which UTF-8 cannot. */
const SURROGATE = /\\ud[89a-f]/i

/** Makes the function that says whether a row has to be read back. */
export const doubtsRow = (table: ColumnTable, ledger: Ledger): (cells: Cells) => boolean => {
  const { columns, dialect, facts } = table
  if (facts.hasTriggers) return () => true
  const checks = columns.flatMap((column, index) => {
    const sure = hasSourceType(table, ledger, index) ? undefined : dialect.surelyKeeps(column)
    return sure ? [{ index, sure }] : []
  })
  return (cells) =>
    checks.some(({ index, sure }) => {
      const json = cells[index]
      return json !== undefined && json !== "null" && (!sure.test(json) || SURROGATE.test(json))
    })
}

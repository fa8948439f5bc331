// A BEFORE trigger works out an index's expression for the row that is about to be written. But NEW's values lack their
// columns' affinity, which a comparison goes by: `n > '2'` holds for a stored 3, and not for NEW's. CAST gives it back,
// and leaves a value of the column's usual storage class as it is.

import { quoteName } from "../../database/names.js"
import { mentionedIn } from "../internal/sqlText.js"
import type { SqliteColumn } from "./sqliteCatalog.js"

/** It may also match inside a string, which only costs a needless CAST. */
const COMPARISON = /[<>=]|\b(in|between|is(?!\s+(not\s+)?null\b)|case(?!\s+when\b))\b/i
const WITH_LITERAL = /[<>=!]+\s*('[^']*'|-?\d+)/g
const JSON_ARROW = /->>?/g

/** A string that a numeric affinity would turn into a number. */
const NUMERIC_STRING = /'\s*[-+]?\.?\d[\d.e+-]*\s*'/i

/**
 * SQLite's rules, in their order. All numeric affinities compare alike. A type that it does not know, such as UUID or
 * DATETIME, has one too, but is as likely to hold text, which CAST would destroy.
 */
const affinityOf = ({ type }: SqliteColumn) => {
  if (/int/i.test(type)) return "NUMERIC"
  if (/char|clob|text/i.test(type)) return "TEXT"
  if (/^(any)?$|blob/i.test(type)) return "NONE"
  return /real|floa|doub|num|dec|bool/i.test(type) ? "NUMERIC" : "UNKNOWN"
}

/** An expression's value for the new row. */
export interface NewValue {
  readonly sql: string
  /** Conditions on NEW, under any of which `sql` may be wrong. */
  readonly unsureIf: ReadonlyArray<string>
}

/** The conditions under which a column of NEW compares in another way than it will once it is stored. */
const comparesOtherwiseIf = (column: SqliteColumn, expression: string, meetsText: boolean): ReadonlyArray<string> => {
  const value = `NEW.${quoteName(column.name)}`
  const affinity = affinityOf(column)
  if (affinity === "NUMERIC") return [`typeof(${value}) IN ('text', 'blob')`]
  if (affinity === "TEXT") return [`typeof(${value}) = 'blob'`]
  if (affinity === "UNKNOWN" && NUMERIC_STRING.test(expression)) return [`${value} IS NOT NULL`]
  // Unlike a stored one, this number would become text if it were compared with a column of text.
  return meetsText ? [`typeof(${value}) IN ('integer', 'real')`] : []
}

/** Works out an index's expression from NEW. As in the index, it is not run for a row outside `where`, where it may fail. */
export const newValueOf = (term: string, where: string | undefined, all: ReadonlyArray<SqliteColumn>): NewValue => {
  const expression = where === undefined ? term : `CASE WHEN (${where}) THEN ${term} END`
  const columns = mentionedIn(expression, all)
  const withoutArrows = expression.replaceAll(JSON_ARROW, " ")
  const compares = COMPARISON.test(withoutArrows)
  const meetsText = COMPARISON.test(withoutArrows.replaceAll(WITH_LITERAL, " "))
    && columns.some((column) => affinityOf(column) === "TEXT")
  const inputs: Array<string> = []
  const unsureIf: Array<string> = []
  for (const column of columns) {
    const name = quoteName(column.name)
    const affinity = affinityOf(column)
    const isCast = compares && (affinity === "NUMERIC" || affinity === "TEXT")
    inputs.push(isCast ? `CAST(NEW.${name} AS ${affinity}) AS ${name}` : `NEW.${name} AS ${name}`)
    if (column.replacesNullBy !== undefined) unsureIf.push(`NEW.${name} IS NULL`)
    if (compares) unsureIf.push(...comparesOtherwiseIf(column, expression, meetsText))
  }
  return { sql: `(SELECT ${expression} FROM (SELECT ${inputs.join(", ") || "1"}))`, unsureIf }
}

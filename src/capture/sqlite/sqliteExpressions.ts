// A BEFORE trigger works out an index's expression for the row that is about to be written. But NEW's values lack their
// columns' affinity, which a comparison goes by: `n > '2'` holds for a stored 3, and not for NEW's. CAST gives it back,
// and leaves a value of the column's usual storage class as it is.

import { quoteName } from "../../database/names.js"
import { mentionedIn } from "../internal/sqlText.js"
import type { SqliteColumn } from "./sqliteCatalog.js"

/** It may also match inside a string, which only costs a needless CAST. */
const COMPARISON = /[<>=]|\b(in|between|is(?!\s+(not\s+)?null\b)|case(?!\s+when\b))\b/i
const JSON_ARROW = /->>?/g

/** SQLite's rules, in their order. All numeric affinities compare alike. */
const affinityOf = ({ type }: SqliteColumn) => {
  if (/int/i.test(type)) return "NUMERIC"
  if (/char|clob|text/i.test(type)) return "TEXT"
  return /^(any)?$|blob/i.test(type) ? "NONE" : "NUMERIC"
}

/** An expression's value for the new row. */
export interface NewValue {
  readonly sql: string
  /** Conditions on NEW, under any of which `sql` may be wrong. */
  readonly unsureIf: ReadonlyArray<string>
}

/** Works out an index's expression from NEW. */
export const newValueOf = (expression: string, all: ReadonlyArray<SqliteColumn>): NewValue => {
  const columns = mentionedIn(expression, all)
  const compares = COMPARISON.test(expression.replaceAll(JSON_ARROW, " "))
  const hasText = columns.some((column) => affinityOf(column) === "TEXT")
  const inputs: Array<string> = []
  const unsureIf: Array<string> = []
  for (const column of columns) {
    const name = quoteName(column.name)
    const affinity = affinityOf(column)
    inputs.push(
      compares && affinity !== "NONE" ? `CAST(NEW.${name} AS ${affinity}) AS ${name}` : `NEW.${name} AS ${name}`
    )
    if (column.replacesNullBy !== undefined) unsureIf.push(`NEW.${name} IS NULL`)
    if (!compares) continue
    if (affinity === "NUMERIC") unsureIf.push(`typeof(NEW.${name}) IN ('text', 'blob')`)
    if (affinity === "TEXT") unsureIf.push(`typeof(NEW.${name}) = 'blob'`)
    // Unlike a stored one, this number would become text if it were compared with text.
    if (affinity === "NONE" && hasText) unsureIf.push(`typeof(NEW.${name}) IN ('integer', 'real')`)
  }
  return { sql: `(SELECT ${expression} FROM (SELECT ${inputs.join(", ") || "1"}))`, unsureIf }
}

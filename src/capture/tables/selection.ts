// Which tables, and which of their columns, a capture of many tables takes. A list's entry is a name with up to three
// parts between dots, in each of which `*` stands for any text.

import { foldSqliteName } from "../../database/names.js"
import type { Selection, TableName } from "../internal/Capture.js"
import type { ListedTable } from "../internal/CaptureDialect.js"

/** The most tables in one stream. A seed holds a lock on each of them and on its indexes. */
export const MOST_TABLES = 1000

/** Whether a pattern matches all of a name. */
export const matchesName = (pattern: string, name: string, ignoresCase: boolean): boolean => {
  const [text, pieces] = ignoresCase
    ? [foldSqliteName(name), foldSqliteName(pattern).split("*")]
    : [name, pattern.split("*")]
  if (pieces.length === 1) return text === pieces[0]
  if (!text.startsWith(pieces[0]!)) return false
  let at = pieces[0]!.length
  for (const piece of pieces.slice(1, -1)) {
    const found = text.indexOf(piece, at)
    if (found < 0) return false
    at = found + piece.length
  }
  return text.slice(at).endsWith(pieces.at(-1)!)
}

/** A name that has a dot itself can be given as it is, but not as a pattern. */
const matchesParts = ({ ignoresCase }: Selection, entry: string, parts: ReadonlyArray<string>) => {
  const patterns = entry.split(".")
  if (patterns.length !== parts.length) return entry === parts.join(".")
  return patterns.every((pattern, index) => matchesName(pattern, parts[index]!, ignoresCase))
}

/** Whether an entry of `tables` takes a table. Without a schema, it means the default one. */
export const takes = (selection: Selection, entry: string, { isOrdinary, schema, table }: ListedTable): boolean =>
  (isOrdinary || !entry.includes("*"))
  && (matchesParts(selection, entry, [schema, table])
    || (schema === selection.defaultSchema && matchesParts(selection, entry, [table])))

/** Whether an entry of `except` names a table. Without a schema, it means all. */
export const names = (selection: Selection, entry: string, { schema, table }: TableName): boolean =>
  matchesParts(selection, entry, [schema, table]) || matchesParts(selection, entry, [table])

/** Those of a database's tables that are selected. */
export const selectedOf = (selection: Selection, listed: ReadonlyArray<ListedTable>): ReadonlyArray<ListedTable> =>
  listed.filter((table) =>
    selection.tables.some((entry) => takes(selection, entry, table))
    && !selection.except.some((entry) => names(selection, entry, table))
  )

/** The pattern for the columns of a table that an entry of `except` leaves out, if it is about that table. */
export const columnPatternOf = (selection: Selection, entry: string, table: TableName): string | undefined => {
  for (let dot = entry.indexOf("."); dot >= 0; dot = entry.indexOf(".", dot + 1)) {
    const [start, rest] = [entry.slice(0, dot), entry.slice(dot + 1)]
    // In `*.a.b`, the star is a schema.
    if (names(selection, start, table) && !(start.includes("*") && rest.includes("."))) return rest
  }
  return undefined
}

/** The patterns for all the columns of a table that are left out. */
export const exceptOf = (selection: Selection, table: TableName): ReadonlyArray<string> =>
  selection.except.flatMap((entry) => columnPatternOf(selection, entry, table) ?? []).toSorted()

/** What a stream calls a table. */
export const streamNameOf = ({ schema, table }: TableName): string =>
  schema === "public" || schema === "main" ? table : `${schema}.${table}`

/** A text that is equal only for the same table. */
export const identityOf = ({ schema, table }: TableName): string => `${schema}\0${table}`

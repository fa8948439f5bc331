// Which tables, and which of their columns, a capture of many tables takes.

import { matchesParts } from "../../database/namePatterns.js"
import type { Selection, TableName } from "../internal/Capture.js"
import type { ListedTable } from "../internal/CaptureDialect.js"

/** The most tables in one stream. A seed holds a lock on each of them and on its indexes. */
export const MOST_TABLES = 1000

/** Whether an entry of `tables` takes a table. Without a schema, it means the default one. */
export const takes = (selection: Selection, entry: string, { isOrdinary, schema, table }: ListedTable): boolean =>
  (isOrdinary || !entry.includes("*"))
  && (matchesParts(entry, [schema, table], selection.ignoresCase)
    || (schema === selection.defaultSchema && matchesParts(entry, [table], selection.ignoresCase)))

/** Whether an entry of `except` names a table. Without a schema, it means all. */
export const names = (selection: Selection, entry: string, { schema, table }: TableName): boolean =>
  matchesParts(entry, [schema, table], selection.ignoresCase) || matchesParts(entry, [table], selection.ignoresCase)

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

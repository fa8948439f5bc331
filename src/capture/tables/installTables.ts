import * as Effect from "effect/Effect"
import { matchesName } from "../../database/namePatterns.js"
import { quoted } from "../../internal/safeText.js"
import { InvalidInput } from "../../model/errors.js"
import type { ManyTablesCaptureOptions, SkippedTable } from "../CaptureTypes.js"
import type { Capture, Selection } from "../internal/Capture.js"
import type { CaptureDialect, ListedTable } from "../internal/CaptureDialect.js"
import { aboutTable } from "../internal/capturedRows.js"
import { columnPatternOf, exceptOf, names, selectedOf, streamNameOf, takes } from "./selection.js"

/** How much history a stream of many tables keeps, unless it is told otherwise. */
export const DEFAULT_RETAIN_MILLIS = 7 * 24 * 60 * 60 * 1000

const MOST_ENTRIES = 5000

const checkLists = ({ except, tables }: Selection) => {
  const entries = [...tables, ...except]
  return tables.length === 0 || entries.includes("") || entries.length > MOST_ENTRIES
    ? new InvalidInput({ detail: `the lists need from 1 to ${MOST_ENTRIES} names, of which none is empty` })
    : Effect.void
}

/** Refuses an entry about a table that is not selected, if a column of that name would be published from another. */
const checkMisspeltTable = Effect.fnUntraced(
  function*(dialect: CaptureDialect, selection: Selection, listed: ReadonlyArray<ListedTable>, entry: string) {
    const hasTable = listed.some((table) => columnPatternOf(selection, entry, table) !== undefined)
    if (hasTable || !entry.includes(".")) return
    const column = entry.slice(entry.lastIndexOf(".") + 1)
    for (const table of selectedOf(selection, listed)) {
      if (exceptOf(selection, table).some((pattern) => matchesName(pattern, column, true))) continue
      const all = yield* dialect.columnNames(table)
      if (!all.some((name) => matchesName(column, name, true))) continue
      const advice = "correct it, or put a * after the name of a table that is yet to come"
      return yield* aboutTable(
        table,
        `has the column ${quoted(column)}, and ${quoted(entry)} names no table; ${advice}`
      )
    }
  }
)

/** A misspelt column would be published, and nobody would notice. */
const checkColumnEntry = Effect.fnUntraced(
  function*(dialect: CaptureDialect, selection: Selection, listed: ReadonlyArray<ListedTable>, entry: string) {
    if (entry.includes("*") || listed.some((table) => names(selection, entry, table))) return
    const tables = selectedOf(selection, listed).filter((table) =>
      columnPatternOf(selection, entry, table) !== undefined
    )
    for (const table of tables) {
      const column = columnPatternOf(selection, entry, table)!
      const all = yield* dialect.columnNames(table)
      if (all.some((name) => matchesName(column, name, true))) return
    }
    const [first] = tables
    if (!first) return yield* checkMisspeltTable(dialect, selection, listed, entry)
    return yield* aboutTable(first, `has no column ${quoted(columnPatternOf(selection, entry, first)!)} to leave out`)
  }
)

/** Checks a user's lists against the database. Without `tables`, the capture that exists keeps its own. */
export const selectionOf = Effect.fnUntraced(
  function*(
    dialect: CaptureDialect,
    { except, stream, tables }: ManyTablesCaptureOptions & { readonly stream: string },
    before: Selection | undefined
  ) {
    const chosen = tables ?? before?.tables
    if (!chosen) {
      return yield* new InvalidInput({ detail: `${quoted(stream)} is no capture of many tables; name them (--tables)` })
    }
    // Whoever repeats the command without its exceptions must not publish what they have left out.
    const { defaultSchema, ignoresCase } = before && !tables ? before : yield* dialect.naming
    const selection = { tables: chosen, except: except ?? before?.except ?? [], defaultSchema, ignoresCase }
    yield* checkLists(selection)
    const listed = yield* dialect.listTables
    if (
      !before && !chosen.some((entry) => entry.includes("*") || listed.some((table) => takes(selection, entry, table)))
    ) {
      return yield* aboutTable({ table: chosen[0]! }, "does not exist")
    }
    for (const entry of except ?? []) yield* checkColumnEntry(dialect, selection, listed, entry)
    return selection satisfies Selection
  }
)

/** The tables that a capture has left out, and the entries of its lists that have had no effect so far. */
export const skippedOf = Effect.fnUntraced(function*(dialect: CaptureDialect, capture: Capture, selection: Selection) {
  const listed = yield* dialect.listTables
  const isUsed = (entry: string) =>
    listed.some((table) => names(selection, entry, table) || columnPatternOf(selection, entry, table) !== undefined)
  const unused = [
    ...selection.tables.filter((entry) => !listed.some((table) => takes(selection, entry, table))),
    ...selection.except.filter((entry) => !isUsed(entry))
  ]
  return [
    ...(capture.skipped ?? []).map((table): SkippedTable => ({ table: streamNameOf(table), cause: table.cause })),
    ...unused.map((table): SkippedTable => ({ table, cause: `there is no table ${quoted(table)} so far` }))
  ]
})

import type { Capture, CapturedTable, Selection } from "../internal/Capture.js"
import type { ListedTable } from "../internal/CaptureDialect.js"
import { exceptOf, identityOf, selectedOf } from "./selection.js"

/** How a capture's tables differ from those that it selects now. */
export interface Membership {
  /** Without those that could not be captured, and have not changed since. */
  readonly joining: ReadonlyArray<ListedTable>
  readonly leaving: ReadonlyArray<CapturedTable>
  /** Other columns of theirs are to be left out, or to partition them. */
  readonly redefined: ReadonlyArray<CapturedTable>
  /** The entries of `skipped` that still hold. */
  readonly skipped: NonNullable<Capture["skipped"]>
}

/** Compares a capture with a list of its database's tables. */
export const membershipOf = (
  capture: Capture,
  selection: Selection,
  listed: ReadonlyArray<ListedTable>
): Membership => {
  const selected = new Map(selectedOf(selection, listed).map((table) => [identityOf(table), table]))
  const skipped = (capture.skipped ?? []).filter((table) => selected.get(identityOf(table))?.version === table.version)
  const known = new Set([...capture.tables, ...skipped].map(identityOf))
  const staying = capture.tables.filter((table) => selected.has(identityOf(table)))
  return {
    joining: [...selected.values()].filter((table) => !known.has(identityOf(table))),
    leaving: capture.tables.filter((table) => !selected.has(identityOf(table))),
    redefined: staying.filter((table) =>
      table.partitionBy !== capture.partitionBy
      || JSON.stringify(table.except) !== JSON.stringify(exceptOf(selection, table))
    ),
    skipped
  }
}

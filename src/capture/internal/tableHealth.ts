// Triggers do not see everything. The catalog shows most of the rest, so it is compared with what it said when the
// triggers were installed.

import * as Effect from "effect/Effect"
import type { Capture, CapturedTable, TableSignature } from "./Capture.js"
import type { CaptureDialect, TableState } from "./CaptureDialect.js"
import { aboutTable } from "./capturedRows.js"

/** What the catalog says about a capture. */
export type Health =
  /** Nothing was missed. `capture` has the present signatures, and is the same object if they have not changed. */
  | { readonly _tag: "Sound"; readonly capture: Capture }
  /** Changes to these tables may have been missed, and the carrier can mend that. */
  | { readonly _tag: "Altered"; readonly reason: string; readonly tables: ReadonlyArray<CapturedTable> }
  /** Only the user can mend it. */
  | { readonly _tag: "Broken"; readonly reason: string }

const keepsValues = (before: TableSignature, now: TableSignature) =>
  now.shape === before.shape
  && (now.columns === before.columns || now.files === before.files)
  && before.labels.every((label) => now.labels.includes(label))

const isSame = (before: TableSignature, now: TableSignature) =>
  before.columns === now.columns && before.files === now.files && before.labels.length === now.labels.length

const whyBroken = (table: CapturedTable, state: TableState): string | undefined => {
  if (state._tag === "Gone") return aboutTable(table, "is gone; bring it back, or end its capture with --drop").detail
  if (state._tag !== "Disabled") return undefined
  // Without them, a repeat would publish all columns and rows.
  const flags = table.columns || table.where !== undefined ? ", with the same --columns and --where" : ""
  return aboutTable(table, `is not watched: its triggers are missing or disabled; run capture again${flags}`).detail
}

const healthFrom = (capture: Capture, states: ReadonlyArray<TableState>): Health => {
  const altered: Array<CapturedTable> = []
  const present: Array<CapturedTable> = []
  for (const [index, table] of capture.tables.entries()) {
    const state = states[index]!
    const reason = whyBroken(table, state)
    if (reason !== undefined) return { _tag: "Broken", reason }
    if (state._tag !== "Watched" || !keepsValues(table.signature, state.signature)) altered.push(table)
    else present.push(isSame(table.signature, state.signature) ? table : { ...table, signature: state.signature })
  }
  if (capture.older === "Triggers") {
    return { _tag: "Altered", reason: "its triggers are being upgraded", tables: capture.tables }
  }
  if (altered.length > 0) {
    const reason = aboutTable(altered[0]!, "has been altered, and has to be read again").detail
    return { _tag: "Altered", reason, tables: altered }
  }
  const isUnchanged = present.every((table, index) => table === capture.tables[index])
  return { _tag: "Sound", capture: isUnchanged ? capture : { ...capture, tables: present } }
}

/** The health of each of these captures, from one look at the catalog. */
export const healthOfAll = (dialect: CaptureDialect, captures: ReadonlyArray<Capture>) =>
  Effect.map(dialect.inspect(captures), (states) => {
    const unread = [...states]
    return captures.map((capture) => healthFrom(capture, unread.splice(0, capture.tables.length)))
  })

/** A capture's health. */
export const healthOf = (dialect: CaptureDialect, capture: Capture) =>
  Effect.map(dialect.inspect([capture]), (states) => healthFrom(capture, states))

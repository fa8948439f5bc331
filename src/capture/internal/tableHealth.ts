// Triggers do not see everything. The catalog shows most of the rest, so it is compared with what it said when the
// triggers were installed.

import * as Effect from "effect/Effect"
import { membershipOf } from "../tables/membership.js"
import type { Capture, CapturedTable, TableSignature } from "./Capture.js"
import type { TableState } from "./CaptureDialect.js"
import { aboutTable } from "./capturedRows.js"
import type { CaptureSource } from "./captureRegistry.js"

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
  && before.details === now.details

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
    const reason = capture.isRenewed ? undefined : whyBroken(table, state)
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

/** A table that has gone, or is no longer selected, leaves a capture of many tables and does not break it. */
const inspect = Effect.fnUntraced(function*({ dialect }: CaptureSource, capture: Capture) {
  const states = yield* dialect.inspect([capture])
  if (!capture.selection) return healthFrom(capture, states)
  const { joining, leaving, redefined } = membershipOf(capture, capture.selection, yield* dialect.listTables)
  const isReplaceable = (index: number) => states[index]!._tag === "Gone" || leaving.includes(capture.tables[index]!)
  const health = healthFrom(capture, states.map((state, index) => isReplaceable(index) ? { _tag: "Rebuilt" } : state))
  const [changed] = [...joining, ...redefined]
  if (health._tag !== "Sound" || !changed) return health
  return {
    _tag: "Altered",
    reason: aboutTable(changed, "is being read into the stream").detail,
    tables: []
  } satisfies Health
})

/** A capture's health. */
export const healthOf = Effect.fnUntraced(function*(source: CaptureSource, capture: Capture) {
  const version = yield* source.dialect.catalogVersion(capture)
  const isKnown = version !== undefined && source.soundAt.get(capture) === version
  const health: Health = isKnown ? { _tag: "Sound", capture } : yield* inspect(source, capture)
  if (version !== undefined && health._tag === "Sound") source.soundAt.set(health.capture, version)
  return health
})

/** The health of each of these captures. Those of one table share one look at the catalog. */
export const healthOfAll = Effect.fnUntraced(function*(source: CaptureSource, captures: ReadonlyArray<Capture>) {
  const single = captures.filter(({ selection }) => !selection)
  const states = single.length === 0 ? [] : yield* source.dialect.inspect(single)
  const healths = new Map(single.map((capture, index) => [capture, healthFrom(capture, [states[index]!])]))
  for (const capture of captures) if (capture.selection) healths.set(capture, yield* healthOf(source, capture))
  return healths
})

// A column is left out by its name and its table's, and a migration can change either. What is published cannot be taken
// back, so a column that may be such a one under another name waits until the user has changed the capture's lists.

import { quoted } from "../../internal/safeText.js"
import type { Capture, FittedTable } from "../internal/Capture.js"

const ADVICE = "add it to --except, or publish it by any other change to --tables or --except"

const publishedNames = ({ description }: FittedTable) => description.columns.map(({ name }) => name)

/** Why a table that has been altered may now publish a column that was left out. `all` are its columns, in order. */
export const doubtAfterAlter = (
  before: FittedTable,
  now: FittedTable,
  all: ReadonlyArray<string>
): string | undefined => {
  const gained = publishedNames(now).filter((name) => !publishedNames(before).includes(name))
  const renamedOrDropped = publishedNames(before).filter((name) => !all.includes(name))
  for (const hidden of before.hidden ?? []) {
    const isGone = !all.includes(hidden)
    // A new column comes last. So one before the hidden name is a renamed one, and that name may be a new column's.
    const suspects = isGone ? gained : gained.filter((name) => all.indexOf(name) < all.indexOf(hidden))
    if (suspects.length <= (isGone ? 0 : renamedOrDropped.length)) continue
    return `had ${quoted(hidden)} left out, and ${quoted(suspects.at(-1)!)} may be its new name; ${ADVICE}`
  }
  return undefined
}

/** Why a table that joins may publish a column that was left out: it is a renamed table, a copy or a detached partition. */
export const doubtOnJoining = ({ hiddenBefore = [], tables }: Capture, joining: FittedTable): string | undefined => {
  const names = publishedNames(joining)
  const originals = tables.filter((table) => publishedNames(table).every((name) => names.includes(name)))
  const hidden = new Set([...hiddenBefore, ...originals.flatMap((table) => table.hidden ?? [])])
  const secret = names.find((name) => hidden.has(name))
  return secret && `may be a renamed or copied one whose ${quoted(secret)} was left out; ${ADVICE}`
}

/** A capture that remembers the columns that are left out of these tables, which may come back under other names. */
export const rememberingHidden = (capture: Capture, tables: ReadonlyArray<FittedTable>): Capture => {
  const hidden = tables.flatMap((table) => table.hidden ?? [])
  if (capture.hasNewLists || hidden.length === 0) return capture
  return { ...capture, hiddenBefore: [...new Set([...capture.hiddenBefore ?? [], ...hidden])] }
}

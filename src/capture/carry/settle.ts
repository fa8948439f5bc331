// A trigger runs inside the writer's transaction, where it cannot see the truth: another trigger may have changed the row
// again, a deferred key may have two rows for a while, and REPLACE may or may not remove a row. So triggers only write
// down what they saw. The carrier reads that together with the table, and here it decides what to publish.
//
// The rule is that the last entity of every key was true in the table when it was read. A key for which the batch has no
// such entity is "unsettled": it is looked up later, and readers see nothing new until it has been.
//
// What a row held before it left a tenant may have been written for its next owner, so that tenant is not given it.

import type { Recorded } from "../internal/CaptureDialect.js"
import type { RowChange } from "../internal/capturedRows.js"

/** What a batch of recorded changes comes to. */
export interface Settled {
  readonly changes: ReadonlyArray<RowChange>
  /** For each key of those, whether its last change is what the table has. */
  readonly isKeyTrue: ReadonlyMap<string, boolean>
}

const keysWithTrueChange = (recorded: ReadonlyArray<Recorded>) =>
  new Set(recorded.filter(({ isTrue }) => isTrue).map(({ change }) => change.key))

/** The PUTs of rows that have since left their tenant. A true one is never among them, since its tenant has that row. */
const putsToWithhold = (recorded: ReadonlyArray<Recorded>): ReadonlySet<Recorded> => {
  const withheld = new Set<Recorded>()
  if (!recorded.some(({ fate }) => fate === "Left")) return withheld
  const leavingKeys = new Set<string>()
  for (let place = recorded.length - 1; place >= 0; place--) {
    const each = recorded[place]!
    const { change: { key, operation }, fate, isDoubt, isTrue } = each
    const leaves = fate === "Left" || (fate === "Rekeyed" && withheld.has(recorded[place + 1]!))
    if (leaves) leavingKeys.add(key)
    // What comes before a plain deletion is about an earlier row with that key.
    else if (operation === "DELETE" && !isDoubt) leavingKeys.delete(key)
    if (operation === "PUT" && !isTrue && leavingKeys.has(key)) withheld.add(each)
  }
  return withheld
}

/** `isFinal` says that no pending row follows, so that no later batch can explain a change that is not true. */
export const settle = (recorded: ReadonlyArray<Recorded>, isFinal: boolean): Settled => {
  const isKeyTrue = new Map<string, boolean>()
  const mayBeStale = isFinal && recorded.some(({ isDoubt, isTrue }) => !isTrue && !isDoubt)
  const trueKeys = mayBeStale ? keysWithTrueChange(recorded) : undefined
  const withheld = putsToWithhold(recorded)
  const changes: Array<RowChange> = []
  // Newest first, so that the first change that is kept for a key is its last.
  for (let place = recorded.length - 1; place >= 0; place--) {
    const { change, isDoubt, isTrue } = recorded[place]!
    const isLast = !isKeyTrue.has(change.key)
    if (isDoubt && !(isTrue && isLast)) continue
    // Its trigger ran late, after a nested statement had changed the row again.
    const isStale = isLast && !isTrue && trueKeys?.has(change.key) === true
    if (isStale) continue
    if (isLast) isKeyTrue.set(change.key, isTrue)
    // A row that could not be copied only for a moment stops nothing.
    const isPastFlaw = change.flaw !== undefined && !isTrue
    if (!isPastFlaw && !withheld.has(recorded[place]!)) changes.push(change)
  }
  return { changes: changes.toReversed(), isKeyTrue }
}

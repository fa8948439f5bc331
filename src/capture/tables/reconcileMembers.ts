// Brings a stream of many tables up to those of them that were altered, have joined or have left. It never makes a new
// snapshot, which would have replicas load the other tables again. What it publishes stays staged until the stream has
// caught up, so readers get all of it as one transaction.

import * as Effect from "effect/Effect"
import { commit } from "../../log/append/commit.js"
import { stamp } from "../../log/append/stampChanges.js"
import { requireStream } from "../../log/streams/streamRecords.js"
import { descriptionKeyOf, isRowOf } from "../../wire/tableKeys.js"
import type { Capture, CapturedTable } from "../internal/Capture.js"
import { BATCH_ROWS, type RowChange } from "../internal/capturedRows.js"
import { keyInStream } from "../internal/tenantKeys.js"
import { compareTables } from "../reconcile/compareTables.js"
import { currentCapture, inSteps, type Mending, underLease } from "../reconcile/Mending.js"
import { describeToSome, routeChanges } from "../tenants/routeChanges.js"
import { descriptionRecords, removalOf } from "./descriptions.js"

const stage = Effect.fnUntraced(function*(mending: Mending, capture: Capture, changes: ReadonlyArray<RowChange>) {
  const { source, store } = mending
  const routing = { store, source, limits: {}, capture }
  if (changes.length === 0) return
  yield* underLease(
    mending,
    Effect.fnUntraced(function*(stream) {
      const content = stream.tenants
        ? { fresh: [], update: (yield* routeChanges(routing, stream, changes, true)).update }
        : { fresh: stamp(changes, Date.now(), stream.timeFloor, new Set()) }
      yield* commit(store, {}, stream, { pending: [], hasMore: true, ...content })
    })
  )
})

const describeToAll = (mending: Mending, capture: Capture) =>
  inSteps(
    mending,
    Effect.gen(function*() {
      const { name, source, store } = mending
      const head = yield* requireStream(store, name)
      if (!head.tenants?.describing) return false
      const { update } = yield* describeToSome({ store, source, limits: {}, capture }, head)
      yield* commit(store, {}, head, { pending: [], fresh: [], hasMore: true, update })
      return true
    })
  )

const isRowOfAny = (capture: Capture, tables: ReadonlySet<string>) => (key: string) =>
  isRowOf(tables, keyInStream(capture, key))

/** Forgets the unsettled keys of tables that get another form, since those may not even be of the right type. */
const forgetUnsettled = Effect.fnUntraced(function*(mending: Mending, capture: Capture, tables: ReadonlySet<string>) {
  const { unsettled } = mending.source
  let keys = tables.size === 0 ? [] : yield* unsettled.list(capture, BATCH_ROWS)
  while (keys.length > 0) {
    const ofTables = keys.filter(isRowOfAny(capture, tables))
    yield* underLease(mending, () => unsettled.remove(capture, ofTables))
    keys = yield* unsettled.list(capture, BATCH_ROWS, keys.at(-1))
  }
})

/** Marks the keys that differ as unsettled. In a table that is `replaced`, it only deletes those that are gone. */
const settleDifferences = Effect.fnUntraced(
  function*(mending: Mending, capture: Capture, tables: ReadonlyArray<CapturedTable>, replaced: ReadonlySet<string>) {
    const { source, store } = mending
    const names = new Set([...tables.map(({ name }) => name!), ...replaced])
    const comparison = yield* compareTables(store, source, { ...capture, tables }, { keepsChanged: true, only: names })
    const isReplaced = isRowOfAny(capture, replaced)
    yield* comparison.eachBatch(Effect.fnUntraced(function*(batch) {
      const gone = batch.filter(({ key, problem }) => problem === "extra" && isReplaced(key))
      const unsettled = batch.map(({ key }) => key).filter((key) => !isReplaced(key))
      yield* stage(mending, capture, gone.map(({ key }) => removalOf(key)))
      yield* underLease(mending, () => source.unsettled.add(capture, unsettled))
    }))
  },
  Effect.scoped
)

/** Does what the capture's tables need. */
export const reconcileMembers = Effect.fnUntraced(function*(mending: Mending, capture: Capture) {
  const { source } = mending
  const { departed = [], tables } = capture
  const needing = (...kinds: ReadonlyArray<CapturedTable["needs"]>) =>
    tables.filter(({ needs }) => kinds.includes(needs))
  const replaced = new Set([...departed, ...needing("Copy").map(({ name }) => name!)])
  const copied = needing("Copy", "FirstCopy")

  yield* forgetUnsettled(mending, capture, replaced)
  yield* underLease(
    mending,
    Effect.fnUntraced(function*() {
      // Another attempt has to reckon with the rows that this one has staged.
      const current = yield* currentCapture(mending)
      const started = current.tables.map((table): CapturedTable =>
        table.needs === "FirstCopy" ? { ...table, needs: "Copy" } : table
      )
      yield* source.save({ ...current, tables: started })
    })
  )
  yield* stage(mending, capture, [
    ...departed.map((name) => removalOf(descriptionKeyOf(name))),
    ...descriptionRecords({ tables: copied })
  ])
  // Readers get a table's description before its rows, as in a stream of their own.
  if (capture.partitionBy !== undefined) yield* describeToAll(mending, capture)
  if (replaced.size > 0 || needing("Compare").length > 0) {
    yield* settleDifferences(mending, capture, needing("Compare", "Copy"), replaced)
  }
  for (const table of copied) yield* source.dialect.scan(table, (rows) => stage(mending, capture, rows))
})

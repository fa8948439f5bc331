// A foreign key from a table to itself may say ON UPDATE CASCADE or SET NULL. Writing one row then changes the rows that
// point at it, also those that have just been written. So once all rows are written, the target's rows get their pointers
// again. A row that the target does not have should not have changed at all, and is reported.
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { quoted } from "../../internal/safeText.js"
import { temporaryTable } from "../sql/replicaTables.js"
import { type ColumnTable, namesOf, stored } from "./columnTable.js"
import type { CopySession } from "./CopySession.js"
import type { Target } from "./copyTypes.js"
import { makeKeySet } from "./keySet.js"

/** The foreign keys that lead from filled columns to ones that a write may change, which a key's are only by a move. */
const followingKeys = ({ columns, facts, key }: ColumnTable, { previousKeys }: Target) => {
  const named = (names: ReadonlyArray<string>) => names.flatMap((name) => columns.filter((each) => each.name === name))
  return facts.selfUpdates
    .map(({ from, to }) => ({ from: named(from), to: named(to) }))
    .filter(({ from, to }) => from.length > 0 && to.some((column) => previousKeys || !key.includes(column)))
}

/** Notes the rows outside the target that point at one inside. Gives the effect that reports one which has changed. */
const watchBystanders = Effect.fnUntraced(function*<E>(session: CopySession<E>, target: Target) {
  const { table } = session
  const { dialect, key, sql } = table
  const written = yield* makeKeySet(table)
  yield* Stream.runForEach(
    target.pages,
    (records) =>
      Effect.flatMap(
        session.locate(session.spell([...records.keys()])),
        (rows) => written.add(rows.map(({ keyCells }) => keyCells))
      )
  )
  yield* written.seal
  const checks: Array<string> = []
  for (const { from, to } of followingKeys(table, target).filter((each) => each.from.length === each.to.length)) {
    const noted = [...key, ...from].map((column, index) => `${stored(column)} AS c${index}`).join(", ")
    const before = yield* temporaryTable(
      dialect,
      `AS SELECT ${noted} FROM ${sql} AS t
       WHERE (${namesOf(from)}) IN (SELECT ${
         namesOf(to)
       } FROM ${sql} AS t WHERE ${written.inside}) AND ${written.outside}`
    )
    const differences = from.map((column, index) => dialect.differs(column, stored(column), `v.c${key.length + index}`))
    checks.push(`SELECT ${table.select(key)} FROM ${before} AS v JOIN ${sql} AS t ON ${table.sameKey()}
      WHERE ${differences.join(" OR ")} LIMIT 1`)
  }
  return Effect.forEach(
    checks,
    Effect.fnUntraced(function*(check) {
      const [row] = yield* dialect.query(check)
      if (!row) return
      const dragged = quoted(session.keyOf(table.cellsOf(key, row)))
      yield* session.settings.complaints.wrongRow(
        `has a foreign key that changes the row ${dragged}, which its source has left as it was`
      )
    })
  )
})

/** Call it before any row is written. It gives the effect to run once all have been. */
export const watchDraggedRows = Effect.fnUntraced(function*<E>(session: CopySession<E>, target: Target) {
  // A snapshot leaves no row outside it.
  const isWatched = !target.isWhole && followingKeys(session.table, target).length > 0
  const report = isWatched ? yield* watchBystanders(session, target) : Effect.void
  const writeAgain = Stream.runForEach(
    target.pages,
    (records) =>
      Effect.flatMap(session.rowsOf(records), ({ rows }) => session.table.update(rows.map(({ cells }) => cells)))
  )
  // The columns that are filled may have become more meanwhile.
  return Effect.suspend(() =>
    followingKeys(session.table, target).length > 0 ? Effect.zipRight(writeAgain, report) : Effect.void
  )
})

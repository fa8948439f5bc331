import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import type { Capture } from "./Capture.js"
import { type CaptureDialect, gapLayoutOf } from "./CaptureDialect.js"
import { BATCH_ROWS } from "./capturedRows.js"

/** SQLite takes 500 terms in a compound SELECT. */
const TABLES_PER_LOOK = 200
const HIGHEST_ID = 2n ** 63n - 1n
/** A backlog is counted up to here, and that of a stopped capture is discarded from here on. */
export const MOST_COUNTED = 1_000_000

/** The statements on pending tables that both databases share. */
export const makePendingRows = (database: Database, dialect: CaptureDialect) => {
  /** The table whose rows are carried next. */
  const tableOf = (capture: Capture) =>
    capture.older ? dialect.older.tableOf(capture) : dialect.pendingTable(capture.id)

  /** Where each row may be another tenant's, a batch is smaller, since their records are held in memory and saved. */
  const batchRowsOf = ({ partitionBy }: Capture) => partitionBy === undefined ? dialect.carriedRows : BATCH_ROWS

  const look = (captures: ReadonlyArray<Capture>) =>
    Effect.map(
      dialect.pendingStarts(captures.map(tableOf)),
      (starts) => captures.filter((_, index) => starts[index]!.hasRows)
    )

  /** One pending table that someone has dropped must not keep the others from being carried. */
  const lookAtEach = (captures: ReadonlyArray<Capture>) =>
    Effect.map(Effect.forEach(captures, (capture) => Effect.orElseSucceed(look([capture]), () => [])), Arr.flatten)

  const lookAtAll = (captures: ReadonlyArray<Capture>) =>
    Effect.catchIf(look(captures), ({ reason }) => reason === "Failed", () => lookAtEach(captures))

  const count = Effect.fnUntraced(function*(capture: Capture, most: number) {
    const table = tableOf(capture)
    const [start] = yield* dialect.pendingStarts([table])
    if (!start!.hasRows) return 0
    // With both ends, a planner that has no statistics expects few rows, and uses the index.
    const rows = yield* database.rows(
      `SELECT count(*) FROM (SELECT 1 FROM ${table} WHERE id BETWEEN ${
        start!.floor
      } AND ${HIGHEST_ID} LIMIT ${most}) AS counted`
    )
    return Number(rows[0]![0])
  })

  /** Removes a batch of the rows that meet a condition, and says whether there may be more. */
  const removeSome = Effect.fnUntraced(function*(capture: Capture, condition: string) {
    const table = dialect.pendingTable(capture.id)
    const removed = yield* database.transaction(database.rows(
      `DELETE FROM ${table} WHERE id IN (SELECT id FROM ${table} WHERE ${condition} ORDER BY id LIMIT ${BATCH_ROWS}) RETURNING 1`
    ))
    return removed.length === BATCH_ROWS
  })

  return {
    /** Those of the captures that have pending rows. */
    withRows: (captures: ReadonlyArray<Capture>) =>
      Effect.map(Effect.forEach(Arr.chunksOf(captures, TABLES_PER_LOOK), lookAtAll), Arr.flatten),
    /** The number of pending rows, up to a million. */
    count: (capture: Capture, most = MOST_COUNTED) => count(capture, most),
    batchRowsOf,
    isOverOneBatch: (capture: Capture) =>
      Effect.map(count(capture, batchRowsOf(capture) + 1), (rows) => rows > batchRowsOf(capture)),
    discardOldest: (capture: Capture) =>
      database.run(`DELETE FROM ${tableOf(capture)} WHERE id = (SELECT min(id) FROM ${tableOf(capture)})`),
    /** Removes a batch of the oldest rows, and says whether there may be more. */
    discardSome: (capture: Capture) => removeSome(capture, "true"),
    /** Likewise, but only rows that cannot be carried, and not the gaps of tables that are not about to be read. */
    discardSomeGaps: (capture: Capture) => {
      const unread = capture.tables.filter(({ needs }) => capture.selection && !needs)
      const kept = [0, ...capture.tables.map(({ layout }) => layout), ...unread.map(gapLayoutOf)]
      return removeSome(capture, `layout NOT IN (${kept.join(", ")})`)
    }
  }
}

/** See `makePendingRows`. */
export type PendingRows = ReturnType<typeof makePendingRows>

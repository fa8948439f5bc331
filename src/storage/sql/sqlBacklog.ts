// The reads of the entities that have no page, whether they are rows or in runs.

import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { Database } from "../../database/Database.js"
import type { RepositoryError } from "../../model/errors.js"
import { StreamId } from "../../model/ids.js"
import { idAt } from "../../wire/entities/contentIds.js"
import type { PageAssignment } from "../storedRecords.js"
import { type Dialect, type Integer, UNASSIGNED, WHOLE_BACKLOG } from "./Dialect.js"
import { ASSIGNMENT_COLUMNS, assignmentIn, type AssignmentRow, type EntityRows } from "./entityRows.js"
import type { RunTable } from "./runTable.js"
import { findInRuns } from "./sqlRuns.js"

/** A summary counts no more rows, and no more runs, than this. */
const MOST_COUNTED = 1_000_000

/** An entity's row, or else a run with its block for an ID and its count for a length. */
type WaitingRow = readonly [...AssignmentRow, firstPlace: Integer | null]

const isRun = (row: WaitingRow) => row[4] !== null

/** The first rows that have `limit` entities between them. */
const firstOf = (rows: ReadonlyArray<WaitingRow>, limit: number) => {
  let taken = 0
  for (let entities = 0; taken < rows.length && entities < limit; taken++) {
    entities += isRun(rows[taken]!) ? Number(rows[taken]![3]) : 1
  }
  return rows.slice(0, taken)
}

/** Makes the reads of a store's backlogs. */
export const makeSqlBacklog = (database: Database, dialect: Dialect, rows: EntityRows, runs: RunTable) => {
  const waitingRows = `FROM ${dialect.table("entity")} WHERE page = ${UNASSIGNED}`
  const waitingRuns = `FROM ${dialect.table("run")} WHERE page = ${UNASSIGNED}`
  const inOrder = `ORDER BY ${dialect.backlogOrder}`
  const rowsIn = (range: string) => `SELECT ${ASSIGNMENT_COLUMNS}, CAST(NULL AS INTEGER) AS first_place,
    ${dialect.arrival} AS arrival ${waitingRows} AND stream = ? AND ${range} ${inOrder}`
  const runsIn = (
    range: string
  ) => `SELECT block AS content_id, last_modified, original_last_modified, count, first_place,
    arrival ${waitingRuns} AND stream = ? AND ${range} ${inOrder}`

  /** The order leads the planner to the index in which a range is one. */
  const within = (range: string) =>
    WHOLE_BACKLOG.includes(range) ? "AND stream = ?" : `AND stream = ? AND ${range} ORDER BY arrival NULLS FIRST`
  const unionOver = (ranges: ReadonlyArray<string>, queries: (range: string) => ReadonlyArray<string>) =>
    `(${ranges.flatMap(queries).join(" UNION ALL ")}) AS waiting`

  /** One statement, so that it sees each publisher's transaction whole or not at all. */
  const readOldest = (stream: StreamId, limit: number) =>
    dialect.readBacklog(stream, (ranges) => {
      const waiting = unionOver(ranges, (range) => [
        `SELECT * FROM (${rowsIn(range)} LIMIT ?) AS single`,
        `SELECT * FROM (${runsIn(range)} LIMIT ?) AS runs`
      ])
      return database.rows<WaitingRow>(`SELECT ${ASSIGNMENT_COLUMNS}, first_place FROM ${waiting} ${inOrder} LIMIT ?`, [
        ...ranges.flatMap(() => [stream, limit, stream, limit]),
        limit
      ])
    })

  /** The index on times knows no ranges, so it is asked only if something waits. That is then near its end. */
  const readNewest = (stream: StreamId) =>
    dialect.readBacklog(stream, (ranges) => {
      const waiting = unionOver(ranges, (range) => [
        `SELECT (SELECT last_modified ${waitingRows} AND stream = ? ORDER BY last_modified DESC LIMIT 1) AS ends_at
         FROM (SELECT 1 ${waitingRows} ${within(range)} LIMIT 1) AS single`,
        `SELECT (SELECT ends_at ${waitingRuns} AND stream = ? ORDER BY last_modified DESC LIMIT 1)
         FROM (SELECT 1 ${waitingRuns} ${within(range)} LIMIT 1) AS runs`
      ])
      return database.rows(
        `SELECT max(ends_at) FROM ${waiting}`,
        ranges.flatMap(() => [stream, stream, stream, stream])
      )
    })

  const readSize = (stream: StreamId) =>
    dialect.readBacklog(stream, (ranges) => {
      const waiting = unionOver(ranges, (range) => [
        `SELECT count(*) AS entities FROM (SELECT 1 ${waitingRows} ${within(range)} LIMIT ${MOST_COUNTED}) AS single`,
        `SELECT sum(count) FROM (SELECT count ${waitingRuns} ${within(range)} LIMIT ${MOST_COUNTED}) AS runs`
      ])
      return database.rows(`SELECT sum(entities) FROM ${waiting}`, ranges.flatMap(() => [stream, stream]))
    })

  /**
   * No index refuses a row whose content ID a run holds, and a publisher on PostgreSQL does not look first. So a repeated
   * entity may be stored, and goes here, before anyone sees it. True if there were any.
   */
  const removeRepeats = Effect.fnUntraced(function*(stream: StreamId, waiting: ReadonlyArray<WaitingRow>) {
    const ids = waiting.filter((row) => !isRun(row)).map(([id]) => id)
    const { held: repeats } = yield* findInRuns(runs, stream, ids)
    if (repeats.length > 0) yield* rows.remove(stream, repeats)
    return repeats.length > 0
  })

  const expand = Effect.fnUntraced(function*(stream: StreamId, waiting: ReadonlyArray<WaitingRow>) {
    const blocks = new Set(waiting.filter(isRun).map(([block]) => block))
    const loaded = blocks.size === 0 ? [] : yield* runs.waitingInBlocks(stream, blocks)
    const byFirstId = new Map(loaded.map((run) => [run[0]!.contentId, run]))
    const assignments: Array<PageAssignment> = []
    for (const row of waiting) {
      if (!isRun(row)) {
        assignments.push(assignmentIn(row))
        continue
      }
      // Only a reader without the stream's lock can find that a run has been placed meanwhile.
      assignments.push(...byFirstId.get(idAt(row[0], Number(row[4]))) ?? [])
    }
    return assignments
  })

  return {
    oldest: Effect.fnUntraced(
      function*(stream: StreamId, limit: number): Effect.fn.Return<ReadonlyArray<PageAssignment>, RepositoryError> {
        while (true) {
          const waiting = firstOf(yield* readOldest(stream, limit), limit)
          const hadRepeats = yield* removeRepeats(stream, waiting)
          if (!hadRepeats) return (yield* expand(stream, waiting)).slice(0, limit)
        }
      }
    ),
    newestTime: (stream: StreamId) =>
      Effect.map(readNewest(stream), ([row]) => Option.map(Option.fromNullable(row![0]), Number)),
    streams: database.rows(`SELECT stream ${waitingRows} UNION SELECT stream ${waitingRuns}`).pipe(
      Effect.map((found) => found.map(([stream]) => StreamId(Number(stream))))
    ),
    size: (stream: StreamId) => Effect.map(readSize(stream), ([row]) => Number(row![0]))
  }
}

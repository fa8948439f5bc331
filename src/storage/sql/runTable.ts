// The statements on the table of runs (runs/Run.ts).

import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import type { RepositoryError } from "../../model/errors.js"
import { PageId, type StreamId } from "../../model/ids.js"
import { assignmentsOf, type Run, timeAt } from "../runs/Run.js"
import { bulkStatement, ROWS_BETWEEN_PAUSES } from "./bulkStatement.js"
import { type Dialect, type Integer, UNASSIGNED } from "./Dialect.js"

/** A run and its content. */
export interface PackedRun {
  readonly run: Run
  readonly content: Uint8Array
}

/** A run as it is written. Its bodies' lengths are repeated beside its content, so that assigning unpacks nothing. */
export interface NewRun extends PackedRun {
  readonly lengths: ReadonlyArray<number>
}

const COLUMNS = "block, first_place, count, page, last_modified, original_last_modified, steps, arrival"

type RunRow = readonly [
  block: string,
  first: Integer,
  count: Integer,
  page: Integer,
  time: Integer,
  originalTime: Integer,
  steps: string | null,
  arrival: string | null
]

/** The microseconds from each original time to the next, or null if all are 1, as is usual. */
const stepsOf = ({ originalTimes: times }: Run) => {
  const steps = times.slice(1).map((time, index) => time - times[index]!)
  return steps.every((step) => step === 1) ? null : steps.join(",")
}

const runFrom = (stream: StreamId, row: readonly [...RunRow, ...ReadonlyArray<unknown>]): Run => {
  const [block, first, count, page, time, originalTime, givenSteps, arrival] = row
  const steps = givenSteps?.split(",").map(Number)
  const originalTimes = [Number(originalTime)]
  for (let index = 1; index < Number(count); index++) {
    originalTimes.push(originalTimes[index - 1]! + (steps?.[index - 1] ?? 1))
  }
  const pageId = Number(page) === UNASSIGNED ? undefined : PageId(Number(page))
  return {
    stream,
    block,
    first: Number(first),
    count: Number(count),
    pageId,
    time: Number(time),
    originalTimes,
    arrival
  }
}

const lastTimeOf = (run: Run) => timeAt(run, run.count - 1)

const bindRun = ({ content, lengths, run }: NewRun, parameters: Array<unknown>) => {
  const { block, count, first, originalTimes, pageId = UNASSIGNED, stream, time } = run
  parameters.push(stream, lastTimeOf(run), lengths.join(","), content)
  parameters.push(block, first, count, pageId, time, originalTimes[0], stepsOf(run))
}

const bindRunAndArrival = (packed: NewRun, parameters: Array<unknown>) => {
  bindRun(packed, parameters)
  parameters.push(packed.run.arrival)
}

/** The operations on the table of runs. */
export type RunTable = ReturnType<typeof makeRunTable>

/** Makes the operations on the table of runs. */
export const makeRunTable = (database: Database, dialect: Dialect) => {
  const table = dialect.table("run")
  const inPage = "page = ? AND stream = ?"
  const inBlocks = `stream = ? AND block ${dialect.inList}`
  const insertInto = `INSERT INTO ${table} (stream, ends_at, lengths, content, ${COLUMNS}) VALUES`
  const rowWith = (arrival: string) => `(?,?,?,?,?,?,?,?,?,?,?,${arrival})`
  const insertPlaced = bulkStatement(rowWith("NULL"), (values) => `${insertInto} ${values}`)
  const insertPublished = bulkStatement(rowWith(dialect.nextArrival), (values) => `${insertInto} ${values}`)
  const replaceExisting = `ON CONFLICT (block, stream, first_place) DO UPDATE SET count = excluded.count,
    page = excluded.page, last_modified = excluded.last_modified, ends_at = excluded.ends_at, steps = excluded.steps,
    lengths = excluded.lengths, content = excluded.content`

  const integer = `CAST(? AS ${dialect.types.integer})`
  const isRunOfRow = "block = v.column1 AND stream = v.column2 AND first_place = v.column3"
  const move = bulkStatement(
    `(?,${integer},${integer},${integer},${integer},${integer})`,
    (values) => `UPDATE ${table} SET page = v.column4, last_modified = v.column5, ends_at = v.column6
      FROM (VALUES ${values}) AS v WHERE ${isRunOfRow}`
  )
  const remove = bulkStatement(
    `(?,${integer},${integer})`,
    (values) => `DELETE FROM ${table} WHERE (block, stream, first_place) IN
      (SELECT v.column1, v.column2, v.column3 FROM (VALUES ${values}) AS v)`
  )

  const select = (stream: StreamId, where: string, parameters: ReadonlyArray<unknown>) =>
    database.rows<RunRow>(`SELECT ${COLUMNS} FROM ${table} WHERE ${where}`, parameters).pipe(
      Effect.map((rows) => rows.map((row) => runFrom(stream, row)))
    )

  const load = (
    stream: StreamId,
    where: string,
    parameters: ReadonlyArray<unknown>
  ): Effect.Effect<Array<PackedRun>, RepositoryError> =>
    database.rows<readonly [...RunRow, Uint8Array]>(
      `SELECT ${COLUMNS}, content FROM ${table} WHERE ${where}`,
      parameters
    )
      .pipe(Effect.map((rows) => rows.map((row) => ({ run: runFrom(stream, row), content: row[8] }))))

  const assignments = (stream: StreamId, where: string, parameters: ReadonlyArray<unknown>) =>
    Effect.map(
      database.rows<readonly [...RunRow, string]>(
        `SELECT ${COLUMNS}, lengths FROM ${table} WHERE ${where}`,
        parameters
      ),
      (rows) => rows.map((row) => assignmentsOf(runFrom(stream, row), row[8].split(",").map(Number)))
    )

  return {
    /**
     * Whether so many entities are compressed on this thread. While we waited for another with the write lock in hand, the
     * user's own connection could ask for that lock, and keep us from going on until its time-out.
     */
    packsInPlace: (entities: number) => dialect.locksBlockThread && entities < ROWS_BETWEEN_PAUSES,
    inBlocks: (stream: StreamId, blocks: Iterable<string>) =>
      select(stream, inBlocks, [stream, JSON.stringify([...blocks])]),
    inPage: (stream: StreamId, page: PageId) => select(stream, inPage, [page, stream]),
    /** The runs of a page that have entities between two times, both included. */
    loadBetween: (stream: StreamId, page: PageId, from: number, to: number) =>
      load(stream, `${inPage} AND ends_at >= ? AND last_modified <= ? ORDER BY last_modified`, [
        page,
        stream,
        from,
        to
      ]),
    /** The assignments in each run of a page. */
    assignmentsInPage: (stream: StreamId, page: PageId) => assignments(stream, inPage, [page, stream]),
    /** The assignments in each run of these blocks that has no page. */
    waitingInBlocks: (stream: StreamId, blocks: Iterable<string>) =>
      // The sum keeps the planner from the index on pages, in which all of a backlog is one range.
      assignments(stream, `${inBlocks} AND page + 0 = ${UNASSIGNED}`, [stream, JSON.stringify([...blocks])]),
    load: ({ block, first, stream }: Run) =>
      load(stream, "block = ? AND stream = ? AND first_place = ?", [block, stream, first]),
    insertPlaced: (runs: ReadonlyArray<NewRun>) => insertPlaced(runs, bindRun, database.run),
    insertPublished: (runs: ReadonlyArray<NewRun>) => insertPublished(runs, bindRun, database.run),
    /** Stores the pieces of a run in one statement. The one that starts where the run does takes its place. */
    savePieces: (pieces: ReadonlyArray<NewRun>) => {
      const parameters: Array<unknown> = []
      for (const piece of pieces) bindRunAndArrival(piece, parameters)
      return database.run(`${insertInto} ${pieces.map(() => rowWith("?")).join(",")} ${replaceExisting}`, parameters)
    },
    /** Saves the pages and times of runs whose entities are the same as before. */
    move: (runs: ReadonlyArray<Run>) =>
      move(runs, (run, parameters) => {
        parameters.push(run.block, run.stream, run.first, run.pageId ?? UNASSIGNED, run.time, lastTimeOf(run))
      }, database.run),
    remove: (runs: ReadonlyArray<Run>) =>
      remove(runs, ({ block, first, stream }, parameters) => {
        parameters.push(block, stream, first)
      }, database.run)
  }
}

// Makes tables equal to their targets within one transaction, and writes only the rows that differ. A batch of changes,
// a reload and a repair are all this, with different targets.
//
// A target has only each record's last value, in no useful order, and the user's constraints may refuse a row because of
// one that has not been written yet. So rows are written in bulk, and those that are refused wait for these remedies:
//
// 1. They are tried again in halves, in both directions, which is enough when one row takes over from another.
// 2. The deletions that were put off are made, where that harms no row that stays.
// 3. Rows give up their unique values for placeholders, which undoes a swap.
// 4. Rows are taken out and put back changed, unless a foreign key or a trigger would act on that.
// 5. They are written once more, and the database's own error says what is wrong.
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { quoted } from "../../internal/safeText.js"
import { explained, isAccepted, isBlockedByOtherRows, isRefusedBySql } from "../sql/sqlAttempts.js"
import { findActionPaths, type Neighbours, type Reconciliation } from "./actionPaths.js"
import type { CopySession } from "./CopySession.js"
import type { CopyError, KeyedRow, Target } from "./copyTypes.js"
import type { ColumnDialect } from "./dialects/ColumnDialect.js"
import type { PackedRows } from "./dialects/postgresPacking.js"
import { watchDraggedRows } from "./draggedRows.js"
import { makeKeySet } from "./keySet.js"
import { moveRows } from "./moveRows.js"
import { packRecords } from "./packedRecords.js"
import { watchReachedRows } from "./reachedRows.js"
import { Removals } from "./Removals.js"
import { park, rewriteOutside } from "./stepAside.js"
import { canMerge, writeRows } from "./writeRows.js"

export type { Reconciliation }

const KEYS_PER_READ = 5000
/** Rows that are refused for good must not be tried one by one. So refusals are paid for by rows that were accepted. */
const FREE_REFUSALS = 200
const REFUSALS_PER_ACCEPTED_ROW = 4
const PASSES_BEFORE_PLACEHOLDERS = 4

/** One table's part, with the rows that still wait. */
class TableWork<E> {
  /** The keys of the rows that have been refused. */
  blocked: Array<string> = []
  readonly removals: Removals<E>
  private refusalsLeft = 0

  constructor(readonly session: CopySession<E>, readonly target: Target, hasNeighbours: boolean) {
    const { hasCascades, refersToItself } = session.facts
    this.removals = new Removals(session, refersToItself || (hasNeighbours && hasCascades), target.isStep === true)
  }

  /** Writes rows in ever smaller parts, so that a refusal can name its row. */
  private writeOrNameRow(rows: ReadonlyArray<KeyedRow>): Effect.Effect<void, CopyError> {
    const { session, target } = this
    const write = writeRows(session, target, rows)
    if (rows.length > 1) {
      const writeHalves = Effect.forEach(Arr.splitAt(rows, rows.length >> 1), (half) => this.writeOrNameRow(half))
      return Effect.asVoid(Effect.unlessEffect(writeHalves, isAccepted(session.table.dialect, write)))
    }
    const what = `the table ${quoted(session.table.name)} refuses the row ${quoted(rows[0]?.key ?? "")}`
    return Effect.mapError(write, (error) => isRefusedBySql(error) ? explained(what, error) : error)
  }

  private tryWrite(rows: ReadonlyArray<KeyedRow>): Effect.Effect<void, CopyError> {
    return Effect.gen(this, function*() {
      const { session, target } = this
      if (rows.length === 0) return
      let mayPassLater = false
      const isRefusal = (error: unknown) => {
        mayPassLater = isBlockedByOtherRows(error)
        return isRefusedBySql(error)
      }
      if (yield* isAccepted(session.table.dialect, writeRows(session, target, rows), isRefusal)) {
        this.refusalsLeft += rows.length * REFUSALS_PER_ACCEPTED_ROW
      } else if (!mayPassLater) {
        yield* this.writeOrNameRow(rows)
      } else if (rows.length > 1 && this.refusalsLeft > 0) {
        this.refusalsLeft--
        for (const half of Arr.splitAt(rows, rows.length >> 1)) yield* this.tryWrite(half)
      } else {
        for (const { key } of rows) this.blocked.push(key)
      }
    })
  }

  /** Writes all of these rows or none, and says which. */
  private tryPacked(packed: PackedRows): Effect.Effect<boolean, CopyError> {
    const { session } = this
    const write = Effect.map(session.table.mergePacked(packed), (added) => session.noteWritten([], added))
    return isAccepted(session.table.dialect, write)
  }

  /** Reads a snapshot once before anything is written: for its keys, and for the columns that every row has to fill. */
  private survey() {
    return Effect.gen(this, function*() {
      const { session, target } = this
      const keys = target.isWhole && (yield* session.table.has()) ? yield* makeKeySet(session.table) : undefined
      const mayShowFields = !target.isOnePage && !session.ledger.description && !session.settings.schema
      if (!keys && !mayShowFields) return
      yield* Stream.runForEach(target.pages, (records) => {
        const learn = mayShowFields ? session.rowsOf(records) : Effect.void
        const note = keys?.add(session.spell([...records.keys()]).map(({ keyCells }) => keyCells))
        return Effect.zipRight(learn, note ?? Effect.void)
      })
      if (keys) yield* Effect.zipRight(keys.seal, this.removals.addOutside(keys.outside))
    })
  }

  /** The first try at every record. */
  start() {
    const { removals, session, target } = this
    return Effect.zipRight(
      this.survey(),
      Stream.runForEach(target.pages, (records) =>
        Effect.gen(this, function*() {
          const packed = canMerge(session) ? packRecords(session, records) : undefined
          const others = packed ? new Map(packed.others) : records
          const page = yield* session.rowsOf(others)
          yield* session.keepForPatches(others, page)
          yield* removals.add(page.removed)
          this.refusalsLeft = 0
          const isRefused = packed && !(yield* this.tryPacked(packed))
          yield* this.tryWrite(isRefused ? (yield* session.rowsOf(records)).rows : page.rows)
        }))
    )
  }

  private eachPage<A, R>(
    keys: ReadonlyArray<string>,
    use: (rows: ReadonlyArray<KeyedRow>, first: number) => Effect.Effect<A, CopyError, R>
  ) {
    return Effect.forEach(Arr.chunksOf(keys, KEYS_PER_READ), (part, index) =>
      Effect.gen(this, function*() {
        const records = yield* this.target.load(part)
        const { rows } = yield* this.session.rowsOf(new Map(part.map((key) => [key, records.get(key)])))
        return yield* use(rows, index * KEYS_PER_READ)
      }))
  }

  /** Turning round each time follows a chain of rows in two passes, whichever way it runs. */
  retry(isLastResort: boolean) {
    return Effect.suspend(() => {
      const keys = this.blocked.toReversed()
      this.blocked = []
      // In a tree, the one row that can be written may be anywhere.
      this.refusalsLeft = isLastResort && this.session.facts.refersToItself ? Infinity : FREE_REFUSALS
      return this.eachPage(keys, (rows) => this.tryWrite(rows))
    })
  }

  park() {
    return Effect.gen(this, function*() {
      const { table } = this.session
      yield* this.eachPage(
        this.blocked,
        (rows, first) =>
          Effect.flatMap(
            table.compare(rows.map(({ cells }) => cells)),
            (found) =>
              park(
                table,
                found.map(({ cells, differing }) => ({ keyCells: table.keyCells(cells), givesUp: differing })),
                first
              )
          )
      )
      const doomed = yield* this.removals.waiting
      yield* park(table, doomed.map((keyCells) => ({ keyCells, givesUp: table.columns })), this.blocked.length)
    })
  }

  rewriteOutside() {
    const { hasCascades, hasInsertOrDeleteTriggers } = this.session.facts
    if (hasCascades || hasInsertOrDeleteTriggers) return Effect.void
    return Effect.flatMap(
      this.eachPage(this.blocked, (rows) => Effect.succeed(rows.map(({ cells }) => cells))),
      (pages) => rewriteOutside(this.session, pages.flat())
    )
  }

  insist() {
    return this.eachPage(this.blocked, (rows) => this.writeOrNameRow(rows))
  }
}

/** A table's deletions may have to wait for another's, so all are tried for as long as that gets any further. */
const removeInAnyOrder = Effect.fnUntraced(function*<E>(dialect: ColumnDialect, all: ReadonlyArray<Removals<E>>) {
  const waiting = () => all.filter(({ isWaiting }) => isWaiting)
  for (const removals of waiting()) yield* removals.noteWaiting
  for (let before = Infinity; waiting().length < before;) {
    before = waiting().length
    for (const removals of waiting()) yield* removals.finish(false)
  }
  if (dialect.name !== "postgres" || waiting().length < 2) return
  // PostgreSQL never puts off RESTRICT beyond its statement, so rows that point at each other have to go in one.
  const deletions = (yield* Effect.forEach(waiting(), (removals) => removals.jointDeletion)).filter(Boolean)
  if (deletions.length < 2) return
  const parts = deletions.map((deletion, index) => `datareplication_${index} AS (${deletion})`)
  yield* isAccepted(dialect, dialect.query(`WITH ${parts.join(", ")} SELECT 1`), isBlockedByOtherRows)
})

/** Writes every row of the targets, and gives the deletions, of which some may still wait. */
const writeAll = Effect.fnUntraced(function*<E>(tables: ReadonlyArray<Reconciliation<E>>, hasNeighbours: boolean) {
  const all = tables.map(({ session, target }) => new TableWork(session, target, hasNeighbours))
  const stuck = () => all.filter(({ blocked }) => blocked.length > 0)
  const blockedRows = () => all.reduce((sum, { blocked }) => sum + blocked.length, 0)
  const retry = Effect.fnUntraced(function*(mostPasses: number) {
    let idlePasses = 0
    for (let pass = 0; pass < mostPasses && idlePasses < 2 && blockedRows() > 0; pass++) {
      const before = blockedRows()
      for (const work of stuck()) yield* work.retry(mostPasses === Infinity)
      idlePasses = blockedRows() < before ? 0 : idlePasses + 1
    }
  })

  for (const work of all) yield* work.start()
  yield* retry(PASSES_BEFORE_PLACEHOLDERS)
  // A cascade into another table is not looked at, so there the deletions keep waiting.
  if (!hasNeighbours) { for (const work of stuck()) yield* work.removals.finish(false) }
  yield* retry(2)
  for (const work of stuck()) yield* work.park()
  yield* retry(Infinity)
  for (const work of stuck()) yield* work.rewriteOutside()
  yield* retry(2)
  for (const work of stuck()) yield* work.insist()
  return all.map(({ removals }) => removals)
})

/**
 * Makes each table equal to its target, and leaves the rest of `neighbours` as it is. Call it in a transaction, and roll
 * that back if it fails.
 */
export const reconcile = Effect.fnUntraced(
  function*<E>(tables: ReadonlyArray<Reconciliation<E>>, neighbours?: Neighbours<E>) {
    const paths = yield* findActionPaths(tables, neighbours)
    const hasNeighbours = tables.length > 1 || paths !== undefined
    const reached = paths && (yield* watchReachedRows(paths))
    const mendDraggedRows = yield* Effect.forEach(tables, ({ session, target }) => watchDraggedRows(session, target))

    yield* moveRows(tables, paths)
    let all = yield* writeAll(tables, hasNeighbours)
    for (let round = 0; round < (reached?.mostRounds ?? 0); round++) {
      if (!reached || !(yield* reached.isAnyWrong)) break
      yield* reached.putBack
      all = yield* writeAll(tables, hasNeighbours)
    }
    yield* Effect.all(mendDraggedRows)
    if (tables.length > 1) yield* removeInAnyOrder(tables[0]!.session.table.dialect, all)
    for (const removals of all) yield* removals.finish(true)
    if (reached) yield* reached.report
  },
  Effect.scoped
)

// A table of real columns is compared where it stands, since only its own columns can say whether they hold a value. A
// follower may write to it meanwhile, so each row is seen at some checkpoint between the one before the comparison and
// the one after it. What the source changed in that stretch proves nothing, and is excused.
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { reportProgress } from "../../internal/progress.js"
import { RepositoryError } from "../../model/errors.js"
import { namesOf } from "../columns/columnTable.js"
import type { CopySession } from "../columns/CopySession.js"
import type { KeyedRow, Target } from "../columns/copyTypes.js"
import { makeKeySet } from "../columns/keySet.js"
import type { FilledColumn } from "../columns/ledger.js"
import { type Records, temporaryTable } from "../sql/replicaTables.js"
import { ATTEMPTS, type Comparison } from "./Comparison.js"
import type { Finding, Findings } from "./Findings.js"
import { makeLaterChanges } from "./laterChanges.js"
import { changesBetween, countAt, historyOf } from "./SourceFold.js"
import { asCollectionWrites, isRespelt } from "./typedRows.js"

const ROWS_PER_READ = 1000

/** The rows that these records should have. A collection has none for a record that its schema refuses. */
export const expectedRows = Effect.fnUntraced(function*(session: CopySession<never>, records: Records) {
  const isTyped = session.ledger.columns.some(({ typed }) => typed)
  const invalid = yield* session.kept.records.load(isTyped ? [...records.keys()] : [])
  const { rows } = yield* session.rowsOf(new Map([...records].filter(([key]) => !invalid.has(key))))
  return rows.map(({ cells, key }): KeyedRow => ({ key, cells: asCollectionWrites(session.ledger.columns, cells) }))
})

const compareRows = Effect.fnUntraced(function*({ ledger, table }: CopySession<never>, rows: ReadonlyArray<KeyedRow>) {
  const found = new Map<string, Finding | undefined>(rows.map(({ key }) => [key, { problem: "missing" }]))
  for (const { cells, differing, index, lossy } of yield* table.compare(rows.map((row) => row.cells))) {
    const { cells: given, key } = rows[index]!
    const isWrong = (place: number) => {
      const column = table.columns[place]!
      return (differing.includes(column) || lossy.includes(column))
        && !isRespelt(ledger.columns[place]!, given[place], cells[place])
    }
    const columns = differing.length + lossy.length === 0 ? [] : table.columns.filter((_, place) => isWrong(place))
    // A table without a unique key may have a record twice.
    const isTwice = found.get(key)?.problem !== "missing"
    found.set(
      key,
      columns.length > 0 || isTwice ? { problem: "different", columns: columns.map(({ name }) => name) } : undefined
    )
  }
  return [...found].filter(([, finding]) => finding)
})

const findExtraRows = Effect.fnUntraced(
  function*(session: CopySession<never>, isExtra: string, note: Findings["write"]) {
    const { kept, table } = session
    const { dialect, key } = table
    const extra = yield* temporaryTable(
      dialect,
      `AS SELECT row_number() OVER () AS datareplication_row, ${namesOf(key)} FROM ${table.sql} AS t WHERE ${isExtra}`
    )
    yield* dialect.query(`CREATE INDEX ${extra}_row ON ${extra} (datareplication_row)`)
    for (let first = 1;; first += ROWS_PER_READ) {
      const range = `datareplication_row BETWEEN ${first} AND ${first + ROWS_PER_READ - 1}`
      const rows = yield* dialect.readValues(
        key,
        (last) => `SELECT ${table.select(key)}, ${last} FROM ${extra} AS t WHERE ${range}`
      )
      if (rows.length === 0) return
      const storedKeys = rows.map((row) => session.keyOf(table.cellsOf(key, row)))
      const ownerOf = yield* kept.ownersOf(storedKeys)
      yield* note(storedKeys.map((storedKey) => [ownerOf(storedKey), { problem: "extra" }]))
    }
  }
)

/** Notes the keys at which a table differs from these records. */
export const compareTable = Effect.fnUntraced(
  function*(session: CopySession<never>, pages: Target["pages"], note: Findings["write"]) {
    const keys = yield* makeKeySet(session.table)
    yield* Stream.runForEach(
      pages,
      Effect.fnUntraced(function*(records) {
        const rows = yield* expectedRows(session, records)
        yield* keys.add(rows.map(({ cells }) => session.table.keyCells(cells)))
        yield* note(yield* compareRows(session, rows))
        yield* reportProgress("rows compared", rows.length)
      })
    )
    yield* keys.seal
    yield* findExtraRows(session, keys.outside, note)
  },
  Effect.scoped
)

type LaterChanges = Effect.Effect.Success<ReturnType<typeof makeLaterChanges>>

const excuse = (findings: Findings, later: LaterChanges, filled: ReadonlyArray<FilledColumn>) =>
  Stream.runForEach(
    findings.pages,
    Effect.fnUntraced(function*(page) {
      const touched = yield* later.load([...page.keys()])
      yield* findings.write(Array.from(touched, ([key, fields]) => {
        const isPatched = (column: string) =>
          filled.some(({ field, name }) => name === column && fields.includes(field))
        const columns = fields === "all" ? [] : page.get(key)!.columns?.filter((column) => !isPatched(column)) ?? []
        return [key, columns.length > 0 ? { problem: "different", columns } : undefined]
      }))
    })
  )

/** Compares the one table of a replica, and gives its filled columns. */
export const compareOnlyTable = Effect.fnUntraced(
  function*({ findings, source }: Comparison, session: CopySession<never>) {
    const { pages } = source.records
    // Every row has to be compared in the same columns, so those are learnt first.
    if (!source.description) yield* Stream.runForEach(pages, (records) => expectedRows(session, records))
    yield* compareTable(session, pages, findings.write)
    return session.ledger.columns
  }
)

/**
 * Finds the keys at which real columns differ from their source. `compare` looks at them anew, and gives the columns
 * that a patch may touch.
 */
export const compareColumns = Effect.fnUntraced(
  function*<E>(comparison: Comparison, compare: Effect.Effect<ReadonlyArray<FilledColumn>, E>) {
    const { checkpoint, database, findings, source } = comparison
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const before = yield* checkpoint
      yield* findings.clear
      yield* source.load(countAt(before))
      const filled = yield* compare
      const after = yield* checkpoint
      const later = yield* makeLaterChanges(database)
      const isExplained = before !== undefined && historyOf(before) === historyOf(after)
        && (yield* changesBetween(source.url, before, Math.max(source.count, countAt(after)), later.note))
      if (isExplained) return yield* excuse(findings, later, filled)
      // A replica that stands still, where the source has no way on from, differs just as it seems to.
      if (JSON.stringify(before) === JSON.stringify(after)) return
    }
    return yield* new RepositoryError({
      reason: "Unavailable",
      detail: "the replica was loaded again each time that it was compared; try again later"
    })
  }
)

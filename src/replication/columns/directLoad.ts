// A table that is missing or empty has nothing to reconcile, so its snapshot need not be staged as records and compared.
// Its rows go straight into a table with the same columns. At the end that table takes the missing one's name, or its
// rows are copied over in one statement. If the database refuses any of this, the snapshot is loaded the careful way.
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { quoteName, quoteTable } from "../../database/names.js"
import type { Entity, SnapshotEntityHeader } from "../../model/Entity.js"
import { keyedBodies } from "../../records/internal/resolveRecords.js"
import { type Records, temporaryTable } from "../sql/replicaTables.js"
import { ColumnTable, namesOf } from "./columnTable.js"
import type { CopySession } from "./CopySession.js"
import type { CopyError, KeyedRow } from "./copyTypes.js"
import type { ColumnDialect, TableFacts } from "./dialects/ColumnDialect.js"
import type { KeyedBody } from "./dialects/postgresPacking.js"
import type { Ledger } from "./ledger.js"
import { packRecords } from "./packedRecords.js"
import { readBack } from "./writeRows.js"

const keyNames = ({ columns, key }: Ledger) =>
  key.map((field) => quoteName(columns.find((column) => column.field === field)!.name)).join(", ")

/** Makes a table of the columns that a ledger says were made by this library. */
export const createTable = (dialect: ColumnDialect, table: string, ledger: Ledger, hasKey: boolean) => {
  const definitions = ledger.columns.map(({ madeAs, name }) => `${quoteName(name)} ${madeAs}`)
  const key = hasKey ? [`PRIMARY KEY (${keyNames(ledger)})`] : []
  return dialect.query(`CREATE TABLE ${quoteTable(table)} (${[...definitions, ...key].join(", ")})`)
}

/** Makes the table to load into, for a table that exists or for one that a ledger describes. */
export const createLoadTable = (
  dialect: ColumnDialect,
  load: string,
  table: string,
  facts: TableFacts | undefined,
  ledger: Ledger
) => {
  // PostgreSQL builds an index much faster afterwards. SQLite cannot add a key later.
  if (!facts) return createTable(dialect, load, ledger, dialect.name === "sqlite")
  const names = namesOf(facts.columns.filter(({ isGenerated }) => !isGenerated))
  return dialect.query(`CREATE TABLE ${quoteTable(load)} AS SELECT ${names} FROM ${quoteTable(table)} WHERE 1 = 0`)
}

/** The table to load into has no index, so rows are read back from a small one of the same kind. */
const tryOut = Effect.fnUntraced(function*<E>(session: CopySession<E>, load: string, rows: ReadonlyArray<KeyedRow>) {
  const { facts, ledger, table: { dialect } } = session
  const name = yield* temporaryTable(dialect, `AS SELECT * FROM ${quoteTable(load)} WHERE 1 = 0`)
  const table = new ColumnTable(dialect, name, facts, ledger)
  yield* table.insert(rows.map(({ cells }) => cells))
  yield* readBack(session, table, rows)
}, Effect.scoped)

/** Small enough that its rows are garbage before the collector has to move them, and that a batch has several. */
const RECORDS_PER_PART = 1000

/** Adds some of a snapshot's records, in parts. Each part is taken apart while the database inserts the one before. */
export const loadRows = Effect.fnUntraced(
  function*<E>(session: CopySession<E>, load: string, all: Records | ReadonlyArray<KeyedBody>) {
    const { dialect } = session.table
    yield* dialect.prepareTransaction(session.table.columns)
    const packed = packRecords(session, all)
    if (packed) {
      yield* new ColumnTable(dialect, load, session.facts, session.ledger).insertPacked(packed)
      session.noteWritten([], packed.count)
    }
    let lastInsert: Fiber.Fiber<void, CopyError> = Fiber.void
    for (const part of Arr.chunksOf(packed?.others ?? all, RECORDS_PER_PART)) {
      const records = new Map(part)
      const page = yield* session.rowsOf(records)
      const table = new ColumnTable(dialect, load, session.facts, session.ledger)
      const insert = yield* table.prepareInsert(page.rows.map(({ cells }) => cells))
      const doubtsKey = session.doubtsKey()
      const doubtful = page.rows.filter((row) => session.doubts(row.cells) || doubtsKey(row))

      yield* Fiber.join(lastInsert)
      yield* session.keepForPatches(records, page)
      if (doubtful.length > 0) yield* tryOut(session, load, doubtful)
      session.noteWritten(page.rows, page.rows.length)
      // If the next part is refused, cancelling this insert could hit a later statement instead.
      lastInsert = yield* Effect.forkScoped(Effect.uninterruptible(insert))
      // Lets the insert be sent before this thread is busy again.
      yield* Effect.yieldNow()
    }
    yield* Fiber.join(lastInsert)
  },
  Effect.scoped
)

/** `loadRows` for a snapshot's entities. */
export const loadRecords = <E>(
  session: CopySession<E>,
  load: string,
  entities: ReadonlyArray<Entity<SnapshotEntityHeader>>
) => Effect.flatMap(keyedBodies({}, entities), (records) => loadRows(session, load, records))

/** Puts the loaded rows in their table. */
export const finishLoad = Effect.fnUntraced(
  function*<E>({ ledger, table }: CopySession<E>, load: string, isNew: boolean) {
    const { dialect } = table
    if (isNew) {
      yield* dialect.renameTable(load, table.name)
      if (dialect.name === "postgres") {
        yield* dialect.query(`ALTER TABLE ${table.sql} ADD PRIMARY KEY (${keyNames(ledger)})`)
      }
      return
    }
    const names = namesOf(table.columns)
    yield* dialect.prepareTransaction(table.columns)
    yield* dialect.query(`${table.insertInto(table.columns)} SELECT ${names} FROM ${quoteTable(load)}`)
    yield* dialect.query(`DROP TABLE ${quoteTable(load)}`)
  }
)

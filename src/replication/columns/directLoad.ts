// A table that is missing or empty has nothing to reconcile, so its snapshot need not be staged as records and compared.
// Its rows go straight into a table with the same columns. At the end that table takes the missing one's name, or its
// rows are copied over in one statement. If the database refuses any of this, the snapshot is loaded the careful way.
import * as Effect from "effect/Effect"
import { quoteName, quoteTable } from "../../database/names.js"
import { type Records, temporaryTable } from "../sql/replicaTables.js"
import { ColumnTable, namesOf } from "./columnTable.js"
import type { CopySession } from "./CopySession.js"
import type { KeyedRow } from "./copyTypes.js"
import type { ColumnDialect, TableFacts } from "./dialects/ColumnDialect.js"
import type { Ledger } from "./ledger.js"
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

/** Adds some of a snapshot's records. */
export const loadRecords = Effect.fnUntraced(function*<E>(session: CopySession<E>, load: string, records: Records) {
  const page = yield* session.rowsOf(records)
  const { facts, ledger, table: { columns, dialect } } = session
  yield* dialect.prepareTransaction(columns)
  yield* session.keepForPatches(records, page)
  yield* new ColumnTable(dialect, load, facts, ledger).insert(page.rows.map(({ cells }) => cells))
  const doubtsKey = session.doubtsKey()
  const doubtful = page.rows.filter((row) => session.doubts(row.cells) || doubtsKey(row))
  if (doubtful.length > 0) yield* tryOut(session, load, doubtful)
  session.noteWritten(page.rows, page.rows.length)
})

/** Puts the loaded rows in their table. */
export const finishLoad = Effect.fnUntraced(
  function*<E>({ facts, ledger, table }: CopySession<E>, load: string, isNew: boolean) {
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
    yield* dialect.query(
      `INSERT ${facts.onConflict} INTO ${table.sql} (${names}) ${dialect.overriding} SELECT ${names} FROM ${
        quoteTable(load)
      }`
    )
    yield* dialect.query(`DROP TABLE ${quoteTable(load)}`)
  }
)

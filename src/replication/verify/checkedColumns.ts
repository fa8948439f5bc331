import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { columnsOfTable } from "../../database/catalog.js"
import { quoteName } from "../../database/names.js"
import { quoted } from "../../internal/safeText.js"
import { JSON_TYPE } from "../../model/Body.js"
import { type MemoryBody, TextBody } from "../../model/internal/bodyMemory.js"
import { changedValueError, type Complaints, HIDES_ROWS } from "../columns/changedValues.js"
import { CopySession } from "../columns/CopySession.js"
import { aboutCopy, type Target } from "../columns/copyTypes.js"
import { dialectOf } from "../columns/dialects/dialectOf.js"
import { fitUndescribed, planTable } from "../columns/fitLedger.js"
import { openKept } from "../columns/keptRecords.js"
import { EMPTY_LEDGER, type Ledger } from "../columns/ledger.js"
import { ledgerStore } from "../columns/ledgerStore.js"
import { reconcile } from "../columns/reconcile.js"
import { type Records, temporaryRecords } from "../sql/replicaTables.js"
import { firstLedgerOf, tableExists } from "../sql/sinkFormats.js"
import { compareOnlyTable, expectedRows } from "./compareColumns.js"
import type { Comparison } from "./Comparison.js"
import { needsSchema } from "./typedRows.js"

/** What a repair could not do without a collection's schema. */
interface LeftToSchema {
  /** Set once a row's values are not known to be those that the schema would write. */
  isAny: boolean
  /** Set once a missing row has not been put back. */
  isRowMissing: boolean
}

/**
 * These records with a collection's invalid ones deleted, and the others as their rows will be. A stored value that may be
 * the schema's default stays, and a missing row that needs the schema is left out.
 */
const asRows = Effect.fnUntraced(function*(session: CopySession<never>, records: Records, left: LeftToSchema) {
  const { columns } = session.ledger
  if (!columns.some(({ typed }) => typed)) return records
  const rows = yield* expectedRows(session, records)
  const found = yield* session.table.compare(rows.map(({ cells }) => cells))
  const storedRows = new Map(found.map(({ cells, index }) => [index, cells]))
  const bodies = new Map<string, MemoryBody | undefined>(Array.from(records.keys(), (key) => [key, undefined]))
  for (const [index, { cells, key }] of rows.entries()) {
    const stored = storedRows.get(index)
    const lacksDefault = columns.some((column, place) => needsSchema(column, cells[place]))
    left.isAny ||= lacksDefault
    // Where keys are respelt, the row may be there under a spelling that only the schema knows.
    if (!stored && (lacksDefault || session.kept.hasOwners())) {
      left.isAny = true
      left.isRowMissing = true
      bodies.delete(key)
      continue
    }
    const members = columns.flatMap((column, place) => {
      const json = needsSchema(column, cells[place]) ? stored?.[place] : cells[place]
      return json === undefined ? [] : [`${JSON.stringify(column.field)}:${json}`]
    })
    bodies.set(key, new TextBody(`{${members.join(",")}}`, JSON_TYPE))
  }
  return bodies
})

/** A replica in real columns, as a check sees it. Undefined for a replica of records. */
export const checkedColumns = Effect.fnUntraced(function*(comparison: Comparison) {
  const { database, names, source } = comparison
  const table = names.replica
  const ledgers = names.version > 1 && (yield* tableExists(database, names.ledger))
    ? ledgerStore(database, names, "")
    : undefined
  const readLedger = ledgers ? Effect.map(ledgers.read, (stored) => stored?.ledger) : firstLedgerOf(database, names)
  // A collection of format 1 has no ledger, and a table of records may have gained columns of the user's.
  const columnNames = (yield* columnsOfTable(database, table)).map(({ name }) => name)
  const mayBeRecords = ["key", "content_type", "body"].every((name) => columnNames.includes(name))
  if (mayBeRecords && !(yield* readLedger)) return undefined
  const dialect = yield* dialectOf(database)
  const keptTable = ledgers ? names.kept : (yield* temporaryRecords(database)).name

  let unmended: string | undefined
  const complaints: Complaints = {
    changedValues: ([value]) =>
      Effect.sync(() => {
        unmended ??= value && changedValueError(table, value).detail
      }),
    wrongRow: (detail) => Effect.fail(aboutCopy(table, detail))
  }
  const settings = { dialect, name: table, schema: undefined, complaints, onLeftOut: () => Effect.void }

  const open = Effect.gen(function*() {
    const facts = yield* dialect.inspect(table)
    if (!facts) return yield* aboutCopy(table, "does not exist; replicating loads it again")
    if (facts.mayHideRows) return yield* aboutCopy(table, HIDES_ROWS)
    // Only there does a check run in a transaction, and only there can a setting change how a value is read.
    if (dialect.name === "postgres") yield* dialect.prepareTransaction(facts.columns)
    const stored = (yield* readLedger) ?? EMPTY_LEDGER
    const { description } = source
    let ledger: Ledger = { ...stored, leftOut: [] }
    if (description && !stored.columns.some(({ typed }) => typed) && stored !== EMPTY_LEDGER) {
      const { columns } = yield* planTable(dialect, table, facts.columns, stored, description)
      ledger = { ...ledger, description, key: description.key, columns }
    } else if (!stored.seen) {
      ledger = { ...ledger, ...yield* fitUndescribed(dialect, table, facts.columns, stored, description?.key) }
    }
    const lost = ledger.columns.find(({ name }) => !facts.columns.some((column) => column.name === name))
    if (lost) return yield* aboutCopy(table, `has no column ${quoted(lost.name)}; replicating loads it again`)
    return new CopySession<never>(settings, facts, yield* openKept(dialect, keptTable, ""), ledger, 0)
  })

  /** The ledger may have counted rows that a repair removes, and the next run would then reload to get them back. */
  const lowerRowCount = Effect.fnUntraced(function*(rowsBefore: number, rowCount: number) {
    if (!ledgers) return
    const stored = yield* ledgers.read
    if (stored && stored.rowCount <= rowsBefore && stored.rowCount > rowCount) {
      yield* ledgers.write({ ...stored, rowCount })
    }
  })

  const repair = Effect.fnUntraced(function*(wrong: Target) {
    const session = yield* open
    const { key, sql } = session.table
    const rowsBefore = yield* session.table.count
    yield* dialect.prepareTransaction(session.facts.columns)
    yield* dialect.query(`DELETE FROM ${sql} WHERE ${key.map(({ name }) => `${quoteName(name)} IS NULL`).join(" OR ")}`)
    const left: LeftToSchema = { isAny: false, isRowMissing: false }
    const target: Target = {
      ...wrong,
      pages: Stream.mapEffect(wrong.pages, (records) => asRows(session, records, left)),
      load: (keys) => Effect.flatMap(wrong.load(keys), (records) => asRows(session, records, left))
    }
    yield* reconcile([{ session, target }])
    yield* lowerRowCount(rowsBefore, yield* session.table.count)
    const stored = left.isAny && ledgers ? yield* ledgers.read : undefined
    if (!ledgers || !stored) return unmended
    yield* ledgers.write({ ...stored, ledger: { ...stored.ledger, awaitsSchema: true } })
    const rest = "the collection's schema, so the collection will load the table again when it next looks at it"
    if (left.isRowMissing) return unmended ?? `some missing rows need ${rest}`
    yield* Effect.logInfo(`The defaults in the table ${quoted(table)} need ${rest}`)
    return unmended
  })

  return { compare: Effect.flatMap(open, (session) => compareOnlyTable(comparison, session)), repair }
})

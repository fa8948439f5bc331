import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { columnsOfTable } from "../../database/catalog.js"
import { quoteName } from "../../database/names.js"
import { quoted } from "../../internal/safeText.js"
import { JSON_TYPE } from "../../model/Body.js"
import { TextBody } from "../../model/internal/bodyMemory.js"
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
import { expectedRows } from "./compareColumns.js"
import type { Comparison } from "./Comparison.js"

/** These records with a collection's invalid ones deleted, and the others as their rows will be. */
const asRows = Effect.fnUntraced(function*(session: CopySession<never>, records: Records) {
  if (!session.ledger.columns.some(({ typed }) => typed)) return records
  const fields = session.ledger.columns.map(({ field }) => JSON.stringify(field))
  const bodies = new Map((yield* expectedRows(session, records)).map(({ cells, key }) => {
    const members = cells.flatMap((json, index) => json === undefined ? [] : [`${fields[index]}:${json}`])
    return [key, new TextBody(`{${members.join(",")}}`, JSON_TYPE)]
  }))
  return new Map(Array.from(records.keys(), (key) => [key, bodies.get(key)]))
})

/** A replica in real columns, as a check sees it. Undefined for a replica of records. */
export const checkedColumns = Effect.fnUntraced(function*({ database, names, source }: Comparison) {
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
    const target: Target = {
      ...wrong,
      pages: Stream.mapEffect(wrong.pages, (records) => asRows(session, records)),
      load: (keys) => Effect.flatMap(wrong.load(keys), (records) => asRows(session, records))
    }
    yield* reconcile([{ session, target }])
    yield* lowerRowCount(rowsBefore, yield* session.table.count)
    return unmended
  })

  return { open, repair }
})

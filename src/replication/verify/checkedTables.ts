// A copy of many tables is compared one table at a time, against one fold of the stream. Its findings are kept under the
// stream's own keys, so that excusing and repairing them work as they do for one table.
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { SinkDatabase } from "../../database/Database.js"
import { quoted } from "../../internal/safeText.js"
import { keyPrefixOf } from "../../wire/tableKeys.js"
import { aboutCopy, type Target } from "../columns/copyTypes.js"
import { dialectOf } from "../columns/dialects/dialectOf.js"
import { ledgerStore } from "../columns/ledgerStore.js"
import { reconcile } from "../columns/reconcile.js"
import { streamNameOf } from "../run/replicaSource.js"
import { temporaryRecords } from "../sql/replicaTables.js"
import { tableExists } from "../sql/sinkFormats.js"
import { CopiedTables } from "../tables/CopiedTables.js"
import { withKeysDeferred } from "../tables/deferredKeys.js"
import { bookkeepingOfStream, isCopied, type PlacedEntry } from "../tables/tableEntries.js"
import { spilledRecords } from "../tables/tableRecords.js"
import { neighboursIn } from "../tables/writeTables.js"
import { compareTable } from "./compareColumns.js"
import type { Comparison } from "./Comparison.js"

/** The own tables of a stream's copy of many tables, if this database has one. */
export const findTablesCopy = Effect.fnUntraced(function*(database: SinkDatabase, url: string) {
  const names = bookkeepingOfStream(database, streamNameOf(url))
  return names.version > 1 && (yield* tableExists(database, names.state)) ? names : undefined
})

/** A session on a table as it is, whatever has happened to its rows. */
const openTable = Effect.fnUntraced(function*(tables: CopiedTables, entry: PlacedEntry) {
  const { dialect } = tables
  const copy = tables.copyOf(entry)
  const facts = yield* dialect.inspect(entry.place)
  const stored = yield* copy.stored
  if (!facts || !stored) return yield* aboutCopy(entry.place, "does not exist; replicating loads it again")
  const lost = stored.ledger.columns.find(({ name }) => !facts.columns.some((column) => column.name === name))
  if (lost) return yield* aboutCopy(entry.place, `has no column ${quoted(lost.name)}; replicating loads it again`)
  // Only there does a check run in a transaction, and only there can a setting change how a value is read.
  if (dialect.name === "postgres") yield* dialect.prepareTransaction(facts.columns)
  return yield* copy.session(facts, stored)
})

/** A copy of many tables, as a check sees it. */
export const checkedTables = Effect.fnUntraced(function*({ database, findings, names, source }: Comparison) {
  const dialect = yield* dialectOf(database)
  const tables = new CopiedTables(dialect, names, { rebind: false })

  const byTable = Effect.fnUntraced(function*(pages: Target["pages"]) {
    const records = spilledRecords(yield* temporaryRecords(database))
    yield* Stream.runForEach(pages, (page) => records.add(page, () => true))
    return records
  })

  const compare = Effect.scoped(Effect.gen(function*() {
    const records = yield* byTable(source.records.pages)
    for (const [name, entry] of yield* tables.entries.all) {
      if (entry.place === undefined) continue
      if (!isCopied(entry) || records.descriptions.get(name)?.form !== entry.description.form) {
        const cause = isCopied(entry) ? "has changed at its source meanwhile" : "is not kept up to date"
        yield* Effect.logWarning(`The table ${quoted(entry.place)} ${cause}, and has not been checked`)
        continue
      }
      const prefix = keyPrefixOf(name)
      yield* compareTable(
        yield* openTable(tables, entry),
        records.targetOf(name, true).pages,
        (found) => findings.write(Array.from(found, ([key, finding]) => [prefix + key, finding]))
      )
    }
  }))

  const repair = Effect.fnUntraced(function*(wrong: Target) {
    const records = yield* byTable(wrong.pages)
    const entries = [...(yield* tables.entries.load(records.tables())).values()].filter(isCopied)
    const all = yield* Effect.forEach(entries, (entry) =>
      Effect.map(openTable(tables, entry), (session) => ({
        session,
        target: records.targetOf(entry.description.name, false)
      })))
    yield* dialect.prepareTransaction([])
    yield* withKeysDeferred(dialect, entries.map(({ place }) => place), reconcile(all, neighboursIn(tables)))
    // A ledger may have counted rows that are removed now, and the next run would reload to get them back.
    for (const [index, { session }] of all.entries()) {
      const ledgers = ledgerStore(database, names, entries[index]!.description.name)
      const stored = (yield* ledgers.read)!
      yield* ledgers.write({ ...stored, rowCount: Math.min(stored.rowCount, yield* session.table.count) })
    }
    return undefined
  }, Effect.scoped)

  return { compare: Effect.as(compare, []), repair }
})

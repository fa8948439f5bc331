// Writes a snapshot, or some whole transactions, to the tables that it touches, within one transaction:
//
// 1. Each table is prepared. One that joins or has a new form is made or changed, and will be given all of its rows. Of
//    any other, the constraints that its source has lost are removed, and columns are widened for the values that come.
// 2. All tables are reconciled together, since rows of one may wait for rows of another.
// 3. The constraints and indexes that are new are added.
import * as Effect from "effect/Effect"
import { primaryKeyOf } from "../../database/catalog.js"
import { quoteName } from "../../database/names.js"
import { quoted } from "../../internal/safeText.js"
import type { Neighbours } from "../columns/actionPaths.js"
import type { CopySession } from "../columns/CopySession.js"
import type { CopyError, Target } from "../columns/copyTypes.js"
import type { TypeChange } from "../columns/dialects/ColumnDialect.js"
import { reconcile, type Reconciliation } from "../columns/reconcile.js"
import { glanceAt, type TableCopy } from "../columns/TableCopy.js"
import { ReloadNeeded } from "../run/sinkInternals.js"
import type { CopiedTables } from "./CopiedTables.js"
import { checkDeferred, withKeysDeferred } from "./deferredKeys.js"
import { checkReferencedColumns } from "./referencedColumns.js"
import { isCopied, type PlacedEntry, type TableEntry } from "./tableEntries.js"
import { ensureSchema, schemaOf } from "./tablePlaces.js"
import type { TableRecords } from "./tableRecords.js"
import { addKey, createShaped, dropKey, relax, tighten } from "./tableShape.js"

/** A table that is ready for its rows. */
interface Prepared {
  readonly entry: PlacedEntry
  readonly copy: TableCopy<never>
  readonly target: Target
  /** The session of a table that is given all of its rows. */
  readonly loading?: CopySession<never>
  readonly isRedescribed: boolean
}

/** Tells a table's ledger of a change that this library has made, so that it is not taken for damage. */
const acceptShape = Effect.fnUntraced(function*(copy: TableCopy<never>) {
  const facts = yield* copy.dialect.inspect(copy.options.table)
  yield* copy.finishLoad(yield* copy.session(facts!, (yield* copy.stored)!))
})

const prepareWhole = Effect.fnUntraced(
  function*(tables: CopiedTables, planned: PlacedEntry, before: TableEntry | undefined, target: Target) {
    const { dialect } = tables
    const { description, place } = planned
    const facts = yield* dialect.inspect(place)
    const entry = { ...yield* tables.widenFor(planned, target.pages), isMade: planned.isMade || !facts }
    const copy = tables.copyOf(entry)
    const keyNames = (names: ReadonlyArray<string>) => JSON.stringify(names.map(dialect.comparableName).toSorted())
    const hasOtherKey = facts && entry.isMade && keyNames(before!.description.key) !== keyNames(description.key)
      && keyNames(primaryKeyOf(facts.columns).map(({ name }) => name)) !== keyNames(description.key)
    if (hasOtherKey) yield* dropKey(dialect, place, facts, (yield* copy.stored)?.ledger)
    if (facts && entry.isMade) yield* relax(dialect, entry, before!.description)

    const fit = yield* copy.fit(description)
    if (!facts) {
      yield* ensureSchema(dialect, schemaOf(place))
      yield* createShaped(dialect, place, entry, true)
    } else if (hasOtherKey) {
      yield* copy.startLoad(fit)
      yield* addKey(dialect, entry)
    }
    const isFitted = !facts || hasOtherKey
    const loading = yield* copy.startLoad(
      isFitted ? { ...fit, facts: yield* dialect.inspect(place), missing: [], typeChanges: [] } : fit
    )
    yield* tables.save(entry, before)
    return { entry, copy, target, loading, isRedescribed: true } satisfies Prepared
  }
)

/** Other values may have lost their spelling in the narrower type, and only the stream still has that. */
const checkConvertible = Effect.fnUntraced(function*({ table }: CopySession<never>, change: TypeChange) {
  const { column, isKey, type } = change
  const isExact = column.fullType === "bigint" && type !== "bytea"
  if (!isKey && (isExact || !(yield* table.has(`${quoteName(column.name)} IS NOT NULL`)))) return
  return yield* new ReloadNeeded(`the column ${quoted(column.name)} of ${quoted(table.name)} has to become ${type}`)
})

const prepareChanges = Effect.fnUntraced(
  function*(tables: CopiedTables, planned: PlacedEntry, before: PlacedEntry, target: Target) {
    const entry = yield* tables.widenFor(planned, target.pages)
    if (entry === before) return { entry, copy: tables.copyOf(entry), target, isRedescribed: false }
    const session = yield* tables.copyOf(before).withSession(Effect.succeed)
    const copy = tables.copyOf(entry)
    const { typeChanges } = yield* copy.fit(entry.description)
    for (const change of typeChanges) yield* checkConvertible(session, change)
    yield* copy.changeTypes(typeChanges, Effect.void)
    if (entry.isMade) yield* relax(tables.dialect, entry, before.description)
    yield* acceptShape(copy)
    yield* tables.save(entry, before)
    return { entry, copy, target, isRedescribed: true } satisfies Prepared
  }
)

/** Undefined for a table that is not copied. */
const prepare = Effect.fnUntraced(
  function*(
    tables: CopiedTables,
    records: TableRecords,
    name: string,
    before: TableEntry | undefined,
    isSnapshot: boolean
  ) {
    if (!isSnapshot && !records.descriptions.has(name)) {
      if (!before) return yield* new ReloadNeeded(`it does not know the table ${quoted(name)}`)
      return isCopied(before) ? yield* prepareChanges(tables, before, before, records.targetOf(name, false)) : undefined
    }
    const description = records.descriptions.get(name)
    if (!description || !tables.isPicked(description)) {
      yield* tables.setAside(description, before)
      return undefined
    }
    const planned = yield* tables.plan(description, before)
    if (before?.place !== undefined) yield* checkReferencedColumns(tables.dialect, planned, before.description)
    return !isSnapshot && isCopied(before) && before.description.form === description.form
      ? yield* prepareChanges(tables, planned, before, records.targetOf(name, false))
      : yield* prepareWhole(tables, planned, before, records.targetOf(name, true))
  }
)

/** Every table that follows the stream. */
export const neighboursIn = (tables: CopiedTables): Neighbours<never> =>
  Effect.map(tables.entries.all, (entries) =>
    [...entries.values()].filter(isCopied).map((entry) => ({
      table: entry.place,
      open: Effect.suspend(() => tables.copyOf(entry).withSession(Effect.succeed))
    })))

/** Opens a session on each table, one inside the other, and reconciles them all in the innermost. */
const reconcileAll = Effect.fnUntraced(
  function*({ dialect, names }: CopiedTables, all: ReadonlyArray<Prepared>, neighbours: Neighbours<never>) {
    const glances = yield* glanceAt(dialect, names, all.map(({ copy }) => copy.options))
    const opened: Array<Reconciliation<never>> = []
    const openNext: Effect.Effect<void, CopyError> = Effect.suspend(() => {
      const next = all[opened.length]
      if (!next) {
        const columns = opened.flatMap(({ session }) => session.table.columns)
        return Effect.zipRight(dialect.prepareTransaction(columns), reconcile(opened, neighbours))
      }
      const { copy, loading, target } = next
      const goOn = (session: CopySession<never>) => {
        opened.push({ session, target })
        return openNext
      }
      return loading
        ? Effect.zipRight(goOn(loading), copy.finishLoad(loading))
        : copy.withSessionAfter(glances[opened.length]!, goOn)
    })
    yield* openNext
  }
)

/** How to write. `defersKeys` also gets circles of foreign keys through, but keeps readers waiting. */
export interface WriteOptions {
  readonly isSnapshot: boolean
  readonly defersKeys: boolean
  /** For each table, the keys that its moved rows had before. */
  readonly previousKeys?: ReadonlyMap<string, Target["previousKeys"]>
}

/** Makes the copy's tables hold these records. Call it in a transaction, and roll that back if it fails. */
export const writeTables = Effect.fnUntraced(
  function*(tables: CopiedTables, records: TableRecords, { defersKeys, isSnapshot, previousKeys }: WriteOptions) {
    const { dialect, entries } = tables
    const touched = new Set([...records.tables(), ...records.descriptions.keys()])
    const known = yield* isSnapshot ? entries.all : entries.load(touched)
    const all: Array<Prepared> = []
    for (const name of new Set([...touched, ...known.keys()])) {
      const prepared = yield* prepare(tables, records, name, known.get(name), isSnapshot)
      if (!prepared) continue
      // An earlier key of a table with a new form may be one that it cannot even look for.
      const moved = prepared.target.isWhole ? undefined : previousKeys?.get(name)
      all.push({ ...prepared, target: { ...prepared.target, previousKeys: moved } })
    }

    const neighbours = neighboursIn(tables)
    const write = reconcileAll(tables, all, neighbours)
    if (defersKeys) {
      const copied = (yield* neighbours).map(({ table }) => table)
      yield* withKeysDeferred(dialect, all.map(({ entry }) => entry.place), write, copied)
    } else {
      yield* write
    }

    const reshaped = all.filter(({ entry, isRedescribed }) => isRedescribed && entry.isMade)
    if (reshaped.length > 0) yield* checkDeferred(dialect)
    for (const { copy, entry } of reshaped) {
      yield* tighten(dialect, entry)
      // SQLite may have made the table again.
      if (dialect.name === "sqlite") yield* acceptShape(copy)
    }
  }
)

// The copy of one table. The table is the user's, so nothing about it is taken on trust: each transaction starts by
// comparing the catalog with the ledger, and asks for a reload if the rows may no longer be what was written.
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { TableColumn } from "../../database/catalog.js"
import { quoteName, quoteTable } from "../../database/names.js"
import { quoted } from "../../internal/safeText.js"
import type { TableDescription } from "../../model/TableDescription.js"
import { ReloadNeeded } from "../run/sinkInternals.js"
import type { Bookkeeping } from "../sql/bookkeeping.js"
import type { Records } from "../sql/replicaTables.js"
import { complaintsAbout, HIDES_ROWS } from "./changedValues.js"
import { CopySession, type CopySettings } from "./CopySession.js"
import { aboutCopy, type CopyError, type RowSchema } from "./copyTypes.js"
import type { ColumnDialect, TableFacts, TypeChange } from "./dialects/ColumnDialect.js"
import { createTable } from "./directLoad.js"
import { checkKey, fitUndescribed, planTable, shapeOf, type TablePlan, whyStale } from "./fitLedger.js"
import { openKept, readMarkers } from "./keptRecords.js"
import { EMPTY_LEDGER, type Ledger, upgradedLedger } from "./ledger.js"
import { type LedgerRow, ledgerStore, readLedgerRows, type StoredLedger } from "./ledgerStore.js"

/** Which table to keep, and how. */
export interface TableCopyOptions<E> {
  readonly table: string
  /** The name of its ledger among those of its replica. It is empty in a replica of one table. */
  readonly entry: string
  readonly key: ReadonlyArray<string> | undefined
  readonly isStrict: boolean
  readonly schema: RowSchema<E> | undefined
}

/** A table as it is, what it lacks for a snapshot, and its ledger once it has that. */
export interface Fit extends Omit<TablePlan, "columns"> {
  readonly facts: TableFacts | undefined
  readonly ledger: Ledger
}

/** What a session has to read before it can start. */
export interface Glance {
  readonly catalogVersion: string
  readonly ledgerRow: LedgerRow | undefined
  readonly markers: Records
}

/** Reads that for some tables of one replica, in three statements however many they are. */
export const glanceAt = Effect.fnUntraced(
  function*(dialect: ColumnDialect, names: Bookkeeping, copies: ReadonlyArray<TableCopyOptions<unknown>>) {
    const entries = copies.map(({ entry }) => entry)
    const versions = yield* dialect.catalogVersions(copies.map(({ table }) => table))
    const ledgerRows = yield* readLedgerRows(dialect, names, entries)
    const markers = yield* readMarkers(dialect, names.kept, entries)
    return entries.map((entry, index): Glance => ({
      catalogVersion: versions[index]!,
      ledgerRow: ledgerRows.get(entry),
      markers
    }))
  }
)

/** The copy of one table. Its operations run in the sink's transaction, unless they say otherwise. */
export class TableCopy<E> {
  readonly settings: CopySettings<E>
  private readonly ledgers: ReturnType<typeof ledgerStore>
  private inspected: { readonly version: string; readonly facts: TableFacts | undefined } | undefined

  constructor(
    readonly dialect: ColumnDialect,
    private readonly names: Bookkeeping,
    readonly options: TableCopyOptions<E>
  ) {
    const { entry, isStrict, schema, table } = options
    const warned = new Set<string>()
    const onLeftOut = (field: string) => {
      if (warned.has(field)) return Effect.void
      warned.add(field)
      return Effect.logWarning(
        `The table ${quoted(table)} has no column ${quoted(field)} that can be written, so that field is left out`
      )
    }
    this.ledgers = ledgerStore(dialect, names, entry)
    this.settings = { dialect, name: table, schema, complaints: complaintsAbout(table, isStrict), onLeftOut }
  }

  /** The stored ledger, if there is one. */
  get stored(): Effect.Effect<StoredLedger | undefined, CopyError> {
    return this.ledgers.read
  }

  /** A session on the table as it is. */
  session(
    facts: TableFacts,
    { ledger, rowCount }: StoredLedger,
    markers?: Records
  ): Effect.Effect<CopySession<E>, CopyError> {
    const checkPolicies = facts.mayHideRows ? this.settings.complaints.wrongRow(HIDES_ROWS) : Effect.void
    return Effect.map(
      Effect.zipRight(checkPolicies, openKept(this.dialect, this.names.kept, this.options.entry, markers)),
      (kept) => new CopySession(this.settings, facts, kept, ledger, rowCount)
    )
  }

  /** Works out what the table needs for a stream. It changes nothing, and may run outside a transaction. */
  fit(description: TableDescription | undefined): Effect.Effect<Fit, CopyError> {
    return Effect.gen(this, function*() {
      const { dialect, options: { key, schema, table } } = this
      const facts = yield* dialect.inspect(table)
      const existing = facts?.columns ?? []
      const before = (yield* this.stored)?.ledger ?? EMPTY_LEDGER
      const fitted = (ledger: Pick<Ledger, "key" | "columns">, plan?: TablePlan): Fit => ({
        facts,
        ledger: { ...ledger, description, leftOut: [] },
        missing: plan?.missing ?? [],
        typeChanges: plan?.typeChanges ?? []
      })
      if (schema) {
        yield* schema.checkSource(description)
        return fitted({ key: schema.key, columns: yield* schema.columnsIn(existing) })
      }
      if (!description) return fitted(yield* fitUndescribed(dialect, table, existing, before, key))
      yield* checkKey(dialect, table, existing, key, description)
      const plan = yield* planTable(dialect, table, existing, before, description)
      const wasFilled = ({ name }: TableColumn) => before.columns.some((column) => column.name === name)
      for (const { name: field } of description.columns) {
        const filled = plan.columns.find((column) => column.field === field)
        const column = existing.find(({ name }) => name === filled?.name)
        if (!filled) yield* this.settings.onLeftOut(field)
        else if (column && before.description && !wasFilled(column)) yield* this.refuseIfInUse(column)
      }
      return fitted({ key: description.key, columns: plan.columns }, plan)
    })
  }

  /** Refuses to take over a column of the user's that holds more than NULL or its default. */
  private refuseIfInUse({ hasDefault, name }: TableColumn): Effect.Effect<void, CopyError> {
    const { dialect, options: { table } } = this
    const values = `count(DISTINCT CAST(${quoteName(name)} AS TEXT))`
    return Effect.flatMap(
      dialect.query(`SELECT ${values} FROM ${quoteTable(table)}`),
      (rows) =>
        Number(rows[0]![0]) <= (hasDefault ? 1 : 0) ? Effect.void : aboutCopy(
          table,
          `has values of yours in the column ${quoted(name)}, and its source has gained a column of that name; `
            + "rename yours, or set it to NULL"
        )
    )
  }

  /** Gives columns their source's types. `markStale` runs in the same transaction, since the values need a reload then. */
  changeTypes<E2>(
    changes: ReadonlyArray<TypeChange>,
    markStale: Effect.Effect<unknown, E2>
  ): Effect.Effect<void, CopyError | E2> {
    if (changes.length === 0) return Effect.void
    const noteTypes = Effect.gen(this, function*() {
      const stored = yield* this.stored
      if (!stored) return
      const typeOf = (name: string) => changes.find(({ column }) => column.name === name)?.type
      const columns = stored.ledger.columns.map((column) => ({
        ...column,
        madeAs: typeOf(column.name) ?? column.madeAs
      }))
      yield* this.ledgers.write({ ...stored, ledger: { ...stored.ledger, columns } })
    })
    return this.dialect.changeTypes(this.options.table, changes, Effect.zipRight(markStale, noteTypes))
  }

  /** Makes the table, or what it lacks, and starts a session in which all that was known about its rows is forgotten. */
  startLoad({ facts, ledger, missing, typeChanges }: Fit): Effect.Effect<CopySession<E>, CopyError> {
    return Effect.gen(this, function*() {
      const { dialect, options: { table } } = this
      yield* this.changeTypes(typeChanges, Effect.void)
      if (!facts) yield* createTable(dialect, table, ledger, true)
      for (const { madeAs, name } of facts ? missing : []) {
        yield* dialect.query(`ALTER TABLE ${quoteTable(table)} ADD COLUMN ${quoteName(name)} ${madeAs}`)
      }
      const session = yield* this.session((yield* dialect.inspect(table))!, { ledger, rowCount: 0 })
      yield* session.kept.clear
      yield* dialect.prepareTransaction(session.table.columns)
      return session
    })
  }

  /** Stores what a load has learnt, and what the table is like now. */
  finishLoad({ ledger, table }: CopySession<E>): Effect.Effect<void, CopyError> {
    return Effect.gen(this, function*() {
      const facts = (yield* this.dialect.inspect(table.name))!
      const [version] = yield* this.dialect.catalogVersions([table.name])
      yield* this.ledgers.write({ ledger: seenAt(version!, facts, ledger), rowCount: yield* table.count })
    })
  }

  /** The ledger of a table that an older release has loaded. It is believed as it stands, unless it is empty. */
  private adopt(facts: TableFacts, known: Ledger): Effect.Effect<StoredLedger, CopyError> {
    return Effect.gen(this, function*() {
      const lost = whyStale(this.dialect, facts, known)
      if (lost !== undefined) return yield* new ReloadNeeded(lost)
      const { columns, key } = (yield* this.fit(undefined)).ledger
      const ledger = { ...known, columns, key }
      const { table } = yield* this.session(facts, { ledger, rowCount: 0 })
      return { ledger, rowCount: yield* table.count }
    })
  }

  /** Says what has happened to the rows behind the ledger's back, as far as a quick look shows. */
  private whyDamaged(
    { ledger, rowCount, table }: CopySession<E>,
    version: string
  ): Effect.Effect<string | undefined, CopyError> {
    return Effect.gen(function*() {
      if (rowCount === 0) return undefined
      if (!(yield* table.has())) return "its table has been emptied"
      // SQLite's catalog cannot tell that its last column has been dropped and added again.
      const { lastColumn } = ledger
      if (!lastColumn || lastColumn.catalogVersion === version) return undefined
      const hasValue = yield* table.has(`${quoteName(lastColumn.name)} IS NOT NULL`)
      return hasValue ? undefined : `the column ${quoted(lastColumn.name)} has been emptied`
    })
  }

  /** Runs `use` in a session, and saves what that has learnt. It fails with `ReloadNeeded` if the table cannot go on. */
  withSession<A, E2, R>(
    use: (session: CopySession<E>) => Effect.Effect<A, E2, R>
  ): Effect.Effect<A, CopyError | E2, R> {
    const { dialect, names, options } = this
    return Effect.flatMap(
      glanceAt(dialect, names, [options]),
      ([glance]) =>
        this.withSessionAfter(
          glance!,
          (session) => Effect.flatMap(dialect.prepareTransaction(session.table.columns), () => use(session))
        )
    )
  }

  /** `withSession` for a caller that has had a glance at the table, and that prepares the transaction itself. */
  withSessionAfter<A, E2, R>(
    { catalogVersion: version, ledgerRow, markers }: Glance,
    use: (session: CopySession<E>) => Effect.Effect<A, E2, R>
  ): Effect.Effect<A, CopyError | E2, R> {
    return Effect.gen(this, function*() {
      const { dialect, options: { table } } = this
      if (this.inspected?.version !== version) this.inspected = { version, facts: yield* dialect.inspect(table) }
      const { facts } = this.inspected
      if (!facts) return yield* new ReloadNeeded("its table is gone")
      const stored = yield* this.ledgers.decode(ledgerRow)
      const known = stored?.ledger.seen ? stored : yield* this.adopt(facts, stored?.ledger ?? upgradedLedger([], []))
      const stale = whyStale(dialect, facts, known.ledger)
      if (stale !== undefined) return yield* new ReloadNeeded(stale)
      const session = yield* this.session(facts, known, markers)
      const damage = yield* this.whyDamaged(session, version)
      if (damage !== undefined) return yield* new ReloadNeeded(damage)
      const result = yield* use(session)
      const now = { ledger: seenAt(version, facts, session.ledger), rowCount: session.rowCount }
      if (now.rowCount !== stored?.rowCount || !isSameLedger(now.ledger, stored.ledger)) yield* this.ledgers.write(now)
      return result
    })
  }

  /** Whether the table can go on from its checkpoint. It is asked at the start of a run, and looks harder than a batch does. */
  get isCurrent(): Effect.Effect<boolean, CopyError> {
    const { key, schema } = this.options
    const isIntact = Effect.fnUntraced(function*({ facts, kept, ledger, rowCount, table }: CopySession<E>) {
      const count = yield* table.count
      if (count < rowCount || (count === 0 && ledger.upgrade)) return false
      if (!schema) return !key || JSON.stringify(key) === JSON.stringify(ledger.key)
      // The program's schema may have changed since the last run.
      yield* schema.checkSource(ledger.description)
      const columns = yield* schema.columnsIn(facts.columns)
      const fieldsOf = (filled: Ledger["columns"]) =>
        JSON.stringify(filled.map(({ field, typed }) => [field, typed?.isJson, typed?.shape]))
      if (fieldsOf(columns) !== fieldsOf(ledger.columns) || String(schema.key) !== String(ledger.key)) return false
      const mended = Stream.filterEffect(kept.records.all, ([recordKey, body]) => schema.isValid(recordKey, body))
      return (yield* Stream.runHead(mended))._tag === "None"
    })
    return Effect.catchIf(
      this.withSession(isIntact),
      (error) => error instanceof ReloadNeeded,
      () => Effect.succeed(false)
    )
  }

  /** Tells a table that an older release has loaded what its source is like. */
  describeUpgraded(description: TableDescription | undefined): Effect.Effect<void, CopyError> {
    return this.withSession((session) =>
      Effect.gen(this, function*() {
        const { ledger } = yield* this.fit(description)
        const gained = ledger.columns.find(({ name }) => !session.ledger.columns.some((column) => column.name === name))
        if (gained) return yield* new ReloadNeeded(`its source has gained the column ${quoted(gained.field)}`)
        session.ledger = { ...session.ledger, ...ledger, mayLeaveOutMore: !description, upgrade: "described" }
      })
    )
  }
}

/** A ledger that remembers the table as it is now. */
const seenAt = (catalogVersion: string, facts: TableFacts, ledger: Ledger): Ledger => ({
  ...ledger,
  seen: shapeOf(facts),
  lastColumn: ledger.lastColumn && { name: ledger.lastColumn.name, catalogVersion }
})

const isSameLedger = (first: Ledger, second: Ledger) => JSON.stringify(first) === JSON.stringify(second)

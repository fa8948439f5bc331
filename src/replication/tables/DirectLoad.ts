// The first load of a copy, none of whose tables exists yet. Each table's rows go straight into a table of its shape, as
// in columns/directLoad.ts, and in the end all of those get their names in one transaction.
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { quoteName, quoteTable } from "../../database/names.js"
import { quoted } from "../../internal/safeText.js"
import type { StreamTable } from "../../model/TableDescription.js"
import type { CopySession } from "../columns/CopySession.js"
import type { CopyError } from "../columns/copyTypes.js"
import { loadRows } from "../columns/directLoad.js"
import { ReloadNeeded } from "../run/sinkInternals.js"
import type { Records } from "../sql/replicaTables.js"
import { tableExists } from "../sql/sinkFormats.js"
import type { CopiedTables } from "./CopiedTables.js"
import type { PlacedEntry } from "./tableEntries.js"
import { ensureSchema, schemaOf } from "./tablePlaces.js"
import { splitRecords } from "./tableRecords.js"
import { addKey, createShaped, tighten } from "./tableShape.js"

interface Loading {
  readonly entry: PlacedEntry
  /** The table that has its rows for now. */
  readonly load: string
  readonly session: CopySession<never>
}

const loadName = ({ names }: CopiedTables, index: number) => `${names.load}_${index}`

/** Drops what an unfinished load has left. */
export const dropLoadTables = Effect.fnUntraced(function*(tables: CopiedTables) {
  for (let index = 0; yield* tableExists(tables.dialect, loadName(tables, index)); index++) {
    yield* tables.dialect.query(`DROP TABLE ${quoteTable(loadName(tables, index))}`)
  }
})

/** One snapshot's load. It fails with `ReloadNeeded` where only the careful way can go on. */
export class DirectLoad {
  private readonly loading = new Map<string, Loading>()
  private readonly described: ReadonlyMap<string, StreamTable>

  constructor(private readonly tables: CopiedTables, descriptions: ReadonlyArray<StreamTable>) {
    this.described = new Map(descriptions.map((description) => [description.name, description]))
  }

  /** Makes the table to load into, with types that hold its first rows. */
  private start(description: StreamTable, rows: Records): Effect.Effect<Loading, CopyError> {
    return Effect.gen(this, function*() {
      const { tables } = this
      const { dialect } = tables
      const entry = yield* tables.widenFor(yield* tables.plan(description, undefined), Stream.make(rows))
      const copy = tables.copyOf(entry)
      const load = loadName(tables, this.loading.size)
      const { ledger } = yield* copy.fit(description)
      // PostgreSQL builds an index much faster afterwards. SQLite cannot add a key later.
      yield* createShaped(dialect, load, entry, dialect.name === "sqlite")
      const session = yield* copy.session((yield* dialect.inspect(load))!, { ledger, rowCount: 0 })
      yield* session.kept.clear
      this.loading.set(description.name, { entry, load, session })
      return { entry, load, session }
    })
  }

  /** Adds some of the snapshot's records. */
  add(records: Records): Effect.Effect<void, CopyError> {
    return Effect.gen(this, function*() {
      const { described, tables } = this
      const split = yield* splitRecords(records)
      for (const [name, description] of split.descriptions) {
        if (JSON.stringify(description) === JSON.stringify(described.get(name))) continue
        return yield* new ReloadNeeded(`its snapshot describes ${quoted(name)} in two ways`)
      }
      for (const [name, rows] of split.rows) {
        const description = described.get(name)
        if (!description || !tables.isPicked(description)) continue
        const { entry, load, session } = this.loading.get(name) ?? (yield* this.start(description, rows))
        if ((yield* tables.widenFor(entry, Stream.make(rows))) !== entry) {
          return yield* new ReloadNeeded(`a column of ${quoted(name)} has to be widened`)
        }
        yield* loadRows(session, load, rows)
      }
    })
  }

  private putInPlace({ entry: planned, load, session }: Loading): Effect.Effect<void, CopyError> {
    return Effect.gen(this, function*() {
      const { tables } = this
      const { dialect } = tables
      // Another of the stream's tables may have taken its name by now.
      const { place } = yield* tables.plan(planned.description, undefined)
      const entry = { ...planned, place, isMade: true }
      const schema = schemaOf(place)
      yield* ensureSchema(dialect, schema)
      if (schema !== undefined) yield* dialect.query(`ALTER TABLE ${quoteTable(load)} SET SCHEMA ${quoteName(schema)}`)
      yield* dialect.renameTable(schema === undefined ? load : `${schema}.${load}`, place)
      if (dialect.name === "postgres") yield* addKey(dialect, entry)
      yield* tighten(dialect, entry)
      const copy = tables.copyOf(entry)
      yield* copy.finishLoad(yield* copy.session(session.facts, session))
      yield* tables.save(entry, undefined)
    })
  }

  /** Gives every table its name, its key and its indexes. */
  get finish(): Effect.Effect<void, CopyError> {
    return Effect.gen(this, function*() {
      const { described, loading, tables } = this
      const picked = [...described.values()].filter(tables.isPicked)
      for (const description of described.values()) {
        if (!tables.isPicked(description)) yield* tables.setAside(description, undefined)
        else if (!loading.has(description.name)) yield* this.start(description, new Map())
      }
      for (const { name } of picked) yield* this.putInPlace(loading.get(name)!)
    })
  }
}

// The key, the NOT NULL and the indexes of a table that this library has made. When they change, a transaction's rows may
// fit neither the old ones nor, until all are written, the new. So what goes is removed first, and what comes is added last.
import * as Effect from "effect/Effect"
import { quoteName, quoteTable } from "../../database/names.js"
import { describe, printable, quoted } from "../../internal/safeText.js"
import type { StreamIndex, StreamTable } from "../../model/TableDescription.js"
import { aboutCopy } from "../columns/copyTypes.js"
import type { ColumnDialect, TableFacts } from "../columns/dialects/ColumnDialect.js"
import type { Ledger } from "../columns/ledger.js"
import { attempt, isAccepted, isRefusedBySql } from "../sql/sqlAttempts.js"
import { reshapeSqlite, withNotNull } from "./sqliteReshape.js"
import type { PlacedEntry } from "./tableEntries.js"
import { schemaOf, withHash } from "./tablePlaces.js"

const primaryKey = ({ key }: StreamTable) => `PRIMARY KEY (${key.map(quoteName).join(", ")})`

const requiredIn = ({ columns, key }: StreamTable) =>
  columns.filter(({ isRequired, name }) => isRequired || key.includes(name)).map(({ name }) => name)

/** Makes a table without its indexes. */
export const createShaped = (
  dialect: ColumnDialect,
  name: string,
  { description, types }: PlacedEntry,
  hasKey: boolean
) => {
  const required = requiredIn(description)
  const columns = description.columns.map((column, index) =>
    `${quoteName(column.name)} ${types[index]}${required.includes(column.name) ? " NOT NULL" : ""}`
  )
  const key = hasKey ? [primaryKey(description)] : []
  return dialect.query(`CREATE TABLE ${quoteTable(name)} (${[...columns, ...key].join(", ")})`)
}

const NULLABLE_COLUMNS = {
  postgres: "SELECT attname::text, attnotnull::int FROM pg_catalog.pg_attribute WHERE attrelid = to_regclass($1)",
  sqlite: `SELECT name, "notnull" FROM pragma_table_xinfo(?)`
}

/** Gives these columns NOT NULL, or takes it away. Those that are missing, or are so already, are passed over. */
const setRequired = Effect.fnUntraced(
  function*(dialect: ColumnDialect, place: string, names: ReadonlyArray<string>, isRequired: boolean) {
    if (names.length === 0) return
    const table = quoteTable(place)
    const wanted = new Set(names.map(dialect.comparableName))
    const all = yield* dialect.query<readonly [string, unknown]>(NULLABLE_COLUMNS[dialect.name], [
      dialect.name === "postgres" ? table : place
    ])
    const columns = all
      .filter(([name, isSet]) => wanted.has(dialect.comparableName(name)) && (Number(isSet) === 1) !== isRequired)
      .map(([name]) => name)
    if (columns.length === 0) return
    if (dialect.name === "postgres") {
      const actions = columns.map((name) => `ALTER ${quoteName(name)} ${isRequired ? "SET" : "DROP"} NOT NULL`)
      yield* dialect.query(`ALTER TABLE ${table} ${actions.join(", ")}`)
      return
    }
    // Making the table again would leave such a row out.
    for (const name of isRequired ? columns : []) {
      const rows = yield* dialect.query(`SELECT 1 FROM ${table} WHERE ${quoteName(name)} IS NULL LIMIT 1`)
      if (rows.length > 0) return yield* aboutCopy(place, `has NULL in ${quoted(name)}, where its source has none`)
    }
    yield* reshapeSqlite(
      dialect,
      place,
      (parts) => columns.reduce((edited, name) => withNotNull(edited, name, isRequired), parts)
    )
  }
)

/** Index names are shared by all tables, and an index that changes has to get another. */
const indexName = (place: string, index: StreamIndex) =>
  withHash(index.name.replace(/^sqlite_/i, ""), JSON.stringify([place, index]))

const dropIndex = (dialect: ColumnDialect, place: string, name: string) => {
  const schema = schemaOf(place)
  return dialect.query(`DROP INDEX IF EXISTS ${schema === undefined ? "" : `${quoteName(schema)}.`}${quoteName(name)}`)
}

/** Removes the indexes that this library has made, but for any that a foreign key needs. `tighten` makes them again. */
export const dropIndexes = (dialect: ColumnDialect, { description, place }: PlacedEntry) =>
  Effect.forEach(
    description.indexes,
    (index) => isAccepted(dialect, dropIndex(dialect, place, indexName(place, index)))
  )

/** Removes the NOT NULL and the indexes that a table's source has lost since `before`. */
export const relax = Effect.fnUntraced(function*(dialect: ColumnDialect, entry: PlacedEntry, before: StreamTable) {
  const { description, place } = entry
  const kept = new Set(description.indexes.map((index) => indexName(place, index)))
  for (const name of before.indexes.map((index) => indexName(place, index))) {
    if (!kept.has(name)) yield* dropIndex(dialect, place, name)
  }
  const required = requiredIn(description)
  yield* setRequired(dialect, place, requiredIn(before).filter((name) => !required.includes(name)), false)
})

const createIndex = Effect.fnUntraced(function*(dialect: ColumnDialect, place: string, index: StreamIndex) {
  const terms = index.columns.map(({ isDescending, name }) => quoteName(name) + (isDescending ? " DESC" : ""))
  const create = (kind: string) =>
    dialect.query(
      `CREATE ${kind} IF NOT EXISTS ${quoteName(indexName(place, index))} ON ${quoteTable(place)} (${terms.join(", ")})`
    )
  let cause = ""
  const isRefusal = (error: unknown) => {
    cause = printable(describe(error))
    return isRefusedBySql(error)
  }
  const made = yield* attempt(dialect, create(index.isUnique ? "UNIQUE INDEX" : "INDEX"), isRefusal)
  if (made._tag === "Some") return
  // The rows are right without it, so the copy goes on.
  const isPlain = index.isUnique && (yield* isAccepted(dialect, create("INDEX")))
  const outcome = isPlain ? "is not unique" : "is left out"
  yield* Effect.logWarning(`The index ${quoted(index.name)} of the table ${quoted(place)} ${outcome}: ${cause}`)
})

/** Adds the NOT NULL and the indexes that a table lacks. */
export const tighten = Effect.fnUntraced(function*(dialect: ColumnDialect, { description, place }: PlacedEntry) {
  yield* setRequired(dialect, place, requiredIn(description), true)
  for (const index of description.indexes) yield* createIndex(dialect, place, index)
})

/** Empties a table whose source has another key now, and removes its own. It refuses if the user would lose by that. */
export const dropKey = Effect.fnUntraced(
  function*(dialect: ColumnDialect, place: string, facts: TableFacts, ledger: Ledger | undefined) {
    const hasOwnColumns = facts.columns.some(({ isGenerated, name }) =>
      !isGenerated && !ledger?.columns.some((column) => column.name === name)
    )
    if (hasOwnColumns || facts.isReferenced) {
      return yield* aboutCopy(
        place,
        "has columns of yours or foreign keys that point at it, and its source has another key now; give it that key"
      )
    }
    yield* dialect.query(`DELETE FROM ${quoteTable(place)}`)
    if (dialect.name === "sqlite") {
      return yield* reshapeSqlite(dialect, place, (parts) => parts.filter((part) => !/^PRIMARY\s+KEY\b/i.test(part)))
    }
    const keys = yield* dialect.query<readonly [string]>(
      "SELECT conname::text FROM pg_catalog.pg_constraint WHERE conrelid = to_regclass($1) AND contype = 'p'",
      [quoteTable(place)]
    )
    for (const [name] of keys) {
      yield* dialect.query(`ALTER TABLE ${quoteTable(place)} DROP CONSTRAINT ${quoteName(name)}`)
    }
  }
)

/** Gives a table without a key its source's. */
export const addKey = (dialect: ColumnDialect, { description, place }: PlacedEntry) =>
  dialect.name === "sqlite"
    ? reshapeSqlite(dialect, place, (parts) => [...parts, primaryKey(description)])
    : Effect.asVoid(dialect.query(`ALTER TABLE ${quoteTable(place)} ADD ${primaryKey(description)}`))

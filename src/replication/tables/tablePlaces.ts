// Which real table a stream's table goes to, and whether it may.
import * as Effect from "effect/Effect"
import { matchesParts } from "../../database/namePatterns.js"
import { cutName, POSTGRES_NAME_BYTES, quoteName, quoteTable } from "../../database/names.js"
import { quoted } from "../../internal/safeText.js"
import type { StreamTable } from "../../model/TableDescription.js"
import { aboutCopy } from "../columns/copyTypes.js"
import type { ColumnDialect } from "../columns/dialects/ColumnDialect.js"
import { hashOf } from "../sql/bookkeeping.js"
import { findBookkeeping, tableExists } from "../sql/sinkFormats.js"
import { ownerOfPlace } from "./tableEntries.js"

/** Whether an entry of a list names a table, as it would in `capture --tables`. */
export const matches = (entry: string, { database, name, schema, table }: StreamTable): boolean =>
  matchesParts(entry, [schema, table], database === "sqlite")
  || (name === table && matchesParts(entry, [table], database === "sqlite"))

/** A name that both databases keep whole, and that `distinction` tells from others with the same start. */
export const withHash = (name: string, distinction: string): string => {
  const ending = `_${hashOf(distinction).slice(-8)}`
  return cutName(name, POSTGRES_NAME_BYTES - ending.length) + ending
}

const RESERVED = { postgres: /^(pg_|datareplication_)/i, sqlite: /^(sqlite_|datareplication_)/i }

/** One part of a real table's name. A dot in it would be taken for the end of a schema. */
const safeName = (dialect: ColumnDialect, name: string) => {
  const plain = (RESERVED[dialect.name].test(name) ? `copy_${name}` : name).replaceAll(".", "_")
  return dialect.name === "postgres" && cutName(plain) !== plain ? withHash(plain, name) : plain
}

/** The real table's name, unless another table of the stream has that. */
export const usualPlace = (dialect: ColumnDialect, { name, schema, table }: StreamTable): string =>
  dialect.name === "postgres" && name !== table
    ? `${safeName(dialect, schema)}.${safeName(dialect, table)}`
    : safeName(dialect, name)

/** The schema of a real table, unless that is the connection's own. */
export const schemaOf = (place: string): string | undefined => place.split(".").at(-2)

/** Makes a schema. It looks first, since even `IF NOT EXISTS` needs the right to make one. */
export const ensureSchema = Effect.fnUntraced(function*({ query }: ColumnDialect, schema: string | undefined) {
  if (schema === undefined) return
  const found = yield* query("SELECT 1 FROM pg_catalog.pg_namespace WHERE nspname = $1", [schema])
  if (found.length === 0) yield* query(`CREATE SCHEMA ${quoteName(schema)}`)
})

/** Chooses the real table for a table that has none yet. It refuses one that holds somebody else's rows. */
export const choosePlace = Effect.fnUntraced(
  function*(dialect: ColumnDialect, stream: string, description: StreamTable, rebind: boolean) {
    let place = usualPlace(dialect, description)
    if ((yield* ownerOfPlace(dialect, place))?.stream === stream) {
      place = place.replace(/[^.]*$/, (table) => withHash(table, description.name))
    }
    if (!(yield* tableExists(dialect, place))) return place
    const refusal = (detail: string) =>
      aboutCopy(place, `${detail}; drop or rename it, or leave ${quoted(description.name)} out (--tables)`)
    if (yield* findBookkeeping(dialect, place)) return yield* refusal("is a replica of its own")
    if (rebind) return place
    const unlessRebound = "which only the rebind option (--rebind) replaces"
    const owner = yield* ownerOfPlace(dialect, place)
    if (owner) return yield* refusal(`belongs to the copy of ${quoted(owner.stream)}, ${unlessRebound}`)
    // The rows of tables that inherit from it are left alone.
    const only = (yield* dialect.inspect(place))?.hasHeirs ? "ONLY " : ""
    const rows = yield* dialect.query(`SELECT 1 FROM ${only}${quoteTable(place)} LIMIT 1`)
    return rows.length === 0 ? place : yield* refusal(`has rows of yours, ${unlessRebound}`)
  }
)

/** Keeps a replica of one table out of a table that belongs to a copy of many. */
export const refuseTableOfMany = Effect.fnUntraced(function*(dialect: ColumnDialect, place: string) {
  const owner = yield* ownerOfPlace(dialect, place)
  if (!owner || !(yield* tableExists(dialect, place))) return
  return yield* aboutCopy(place, `belongs to the copy of ${quoted(owner.stream)}; use another table, or drop it`)
})

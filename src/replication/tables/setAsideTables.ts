// A table that is no longer copied stays in the database, and its user may drop it and use its name. So it is taken up
// again only if it is still the same table.
import * as Effect from "effect/Effect"
import { quoteName, quoteTable } from "../../database/names.js"
import { quoted } from "../../internal/safeText.js"
import { aboutCopy } from "../columns/copyTypes.js"
import type { ColumnDialect } from "../columns/dialects/ColumnDialect.js"
import type { TableCopy } from "../columns/TableCopy.js"
import { hashOf } from "../sql/bookkeeping.js"
import { tableExists } from "../sql/sinkFormats.js"

/** SQLite's catalog cannot tell a table from another of the same name, but an empty index goes with its table. */
const markOf = (place: string) => `datareplication_aside_${hashOf(place)}`

/** Marks a table that is no longer copied. */
export const markSetAside = Effect.fnUntraced(function*(dialect: ColumnDialect, place: string) {
  if (dialect.name !== "sqlite" || !(yield* tableExists(dialect, place))) return
  yield* dialect.query(`CREATE INDEX IF NOT EXISTS ${quoteName(markOf(place))} ON ${quoteTable(place)} (1 + 1) WHERE 0`)
})

/** Removes that mark. */
export const unmarkSetAside = (dialect: ColumnDialect, place: string) =>
  dialect.name === "sqlite" ? dialect.query(`DROP INDEX IF EXISTS ${quoteName(markOf(place))}`) : Effect.void

/** Refuses to take up a table that has rows and is not the one that was set aside. */
export const refuseIfReplaced = Effect.fnUntraced(function*(copy: TableCopy<never>, name: string) {
  const { dialect, options: { table } } = copy
  const facts = yield* dialect.inspect(table)
  if (!facts) return
  const findMark = "SELECT 1 FROM sqlite_master WHERE name = ? AND tbl_name = ? COLLATE NOCASE"
  const isSame = dialect.name === "sqlite"
    ? (yield* dialect.query(findMark, [markOf(table), table])).length > 0
    : (yield* copy.stored)?.ledger.seen?.identity === facts.identity
  if (isSame || (yield* dialect.query(`SELECT 1 FROM ${quoteTable(table)} LIMIT 1`)).length === 0) return
  return yield* aboutCopy(
    table,
    `is no longer the one that ${quoted(name)} was copied to, and has rows of yours, which only the rebind option `
      + `(--rebind) replaces; drop or rename it, or leave ${quoted(name)} out (--tables)`
  )
})

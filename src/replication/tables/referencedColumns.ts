// A foreign key of the user's needs its columns to keep their values and their unique index. When the source takes either
// away, the databases say little of use, or follow the values to NULL. So that is refused first, with what to do.
import * as Effect from "effect/Effect"
import { printable, quoted } from "../../internal/safeText.js"
import type { StreamIndex, StreamTable } from "../../model/TableDescription.js"
import { aboutCopy } from "../columns/copyTypes.js"
import type { ColumnDialect } from "../columns/dialects/ColumnDialect.js"
import { readForeignKeys } from "../columns/foreignKeys.js"
import type { PlacedEntry } from "./tableEntries.js"

/** Refuses a new description of a table if that takes away what a foreign key points at. */
export const checkReferencedColumns = Effect.fnUntraced(
  function*(dialect: ColumnDialect, { description, isMade, place }: PlacedEntry, before: StreamTable) {
    const has = ({ columns }: StreamTable, column: string) =>
      columns.some(({ name }) => dialect.comparableName(name) === dialect.comparableName(column))
    const setOf = (names: ReadonlyArray<string>) => JSON.stringify(names.map(dialect.comparableName).toSorted())
    const columnsOf = ({ columns }: StreamIndex) => setOf(columns.map(({ name }) => name))
    // PostgreSQL ties a foreign key to one index, and SQLite takes any on the same columns.
    const identityOf = (index: StreamIndex) => dialect.name === "postgres" ? JSON.stringify(index) : columnsOf(index)
    const kept = new Set(description.indexes.filter(({ isUnique }) => isUnique).map(identityOf))
    const dropped = isMade ? before.indexes.filter((index) => index.isUnique && !kept.has(identityOf(index))) : []
    if (dropped.length === 0 && before.columns.every(({ name }) => has(description, name))) return
    const facts = yield* dialect.inspect(place)
    if (!facts?.isReferenced) return

    const { keys, spellings } = yield* readForeignKeys(dialect, [place])
    for (const { child, to } of keys.filter(({ parent }) => parent === spellings[0])) {
      const refusal = (what: string, remedy: string) =>
        aboutCopy(
          place,
          `has a foreign key of ${printable(child)} pointing at ${to.map((name) => quoted(name)).join(", ")}, `
            + `and its source has ${what}; drop that foreign key, let the copy catch up, and ${remedy}`
        )
      const lost = to.find((name) => has(before, name) && !has(description, name))
      if (lost !== undefined) {
        return yield* refusal(`renamed or dropped the column ${quoted(lost)}`, "add it again with the new name")
      }
      const going = dropped.filter((index) => columnsOf(index) === setOf(to))
      const present = facts.uniqueIndexes.filter((columns) => setOf(columns) === setOf(to))
      if (going.length > 0 && going.length >= present.length) {
        return yield* refusal(
          `changed or dropped the unique index ${quoted(going[0]!.name)}`,
          "add it again if it holds"
        )
      }
    }
  }
)

// Two rows that swap a unique value wait for each other for ever: whichever is written first meets the other's old value.
// These are the two ways to get such rows out of each other's way. Both last only until the rows have been written, within
// the same transaction.
import * as Effect from "effect/Effect"
import type { TableColumn } from "../../database/catalog.js"
import { randomToken } from "../../internal/bytes.js"
import { temporaryTable } from "../sql/replicaTables.js"
import { isAccepted } from "../sql/sqlAttempts.js"
import { ColumnTable, namesOf } from "./columnTable.js"
import type { CopySession } from "./CopySession.js"
import type { Cells } from "./dialects/ColumnDialect.js"
import { makeKeySet } from "./keySet.js"

/** Gives a different value for each number. */
type MakeValue = (serial: number) => string | undefined

const DAY_MILLIS = 86_400_000

/** Kinds of value that no real row is likely to have, for a column's constraints to choose from. */
export const placeholdersFor = ({ isArray, kind, type }: TableColumn): ReadonlyArray<MakeValue> => {
  const random = randomToken().slice(-6)
  const large = 1e9 + Math.floor(Math.random() * 5e8)
  const numbers: ReadonlyArray<MakeValue> = [(serial) => String(large + serial), (serial) => String(-serial - 1)]
  if (isArray || kind === "json" || kind === "boolean") return []
  if (["integer", "bigint", "numeric", "float", "any"].includes(kind)) return numbers
  if (/^(date|timestamp)/.test(type)) {
    return [(serial) => `"${new Date(Date.UTC(5000, 0) + serial * DAY_MILLIS).toISOString().slice(0, 10)}"`]
  }
  if (type === "uuid" || kind === "bytes") return [() => `"${randomToken()}"`]
  return [(serial) => `"${random}${serial.toString(36)}"`, (serial) => `"~${serial.toString(36)}"`]
}

/** The filled columns that a unique index covers, other than the key's. An index on an expression may cover any. */
const uniqueColumns = ({ columns, facts, key }: ColumnTable) => {
  const indexed = new Set(facts.uniqueIndexes.flat())
  const mayBeAny = indexed.has("") || facts.columns.some(({ isGenerated, name }) => isGenerated && indexed.has(name))
  return columns.filter((column) => !key.includes(column) && (mayBeAny || indexed.has(column.name)))
}

/** A stored row that is in the way, and those of its columns whose values it is going to give up. */
export interface Obstacle {
  readonly keyCells: Cells
  readonly givesUp: ReadonlyArray<TableColumn>
}

/** Gives placeholders to the unique columns of these rows. `firstSerial` keeps them apart from those of other calls. */
export const park = Effect.fnUntraced(
  function*(table: ColumnTable, obstacles: ReadonlyArray<Obstacle>, firstSerial: number) {
    for (const column of uniqueColumns(table)) {
      const keys = obstacles.filter(({ givesUp }) => givesUp.includes(column)).map(({ keyCells }) => keyCells)
      if (keys.length === 0) continue
      // A foreign key that follows a column's value would follow it to NULL, and never come back.
      const asNull: ReadonlyArray<MakeValue> = table.facts.isReferenced ? [] : [() => undefined]
      for (const makeValue of [...asNull, ...placeholdersFor(column)]) {
        const rows = keys.map((keyCells, index) => [...keyCells, makeValue(firstSerial + index)])
        if (yield* isAccepted(table.dialect, table.updateColumns([column], rows))) break
      }
    }
  }
)

/**
 * Takes rows out of the table, changes them there and puts them back, with the columns of the user's. This is for columns
 * that refuse every placeholder. It must not be used where a foreign key or a trigger acts on a deletion or an insertion.
 */
export const rewriteOutside = Effect.fnUntraced(
  function*<E>({ facts, ledger, table }: CopySession<E>, rows: ReadonlyArray<Cells>) {
    const { dialect, sql } = table
    const columns = facts.columns.filter(({ isGenerated }) => !isGenerated)
    const names = namesOf(columns)
    const found = yield* table.find(rows.map((cells) => table.keyCells(cells)), table.key)
    const taken = yield* makeKeySet(table)
    yield* taken.add(found.map(({ cells }) => cells))
    const aside = yield* temporaryTable(dialect, `AS SELECT ${names} FROM ${sql} AS t WHERE ${taken.inside}`)
    const takeOut = `DELETE FROM ${sql} AS t WHERE ${taken.inside}`
    const putBack = `${table.insertInto(columns)} SELECT * FROM ${aside}`
    // PostgreSQL checks a foreign key at the end of each statement, so there the rows have to be back by then.
    const statements = dialect.name === "postgres"
      ? [`WITH gone AS (${takeOut} RETURNING 1) ${putBack} WHERE (SELECT count(*) FROM gone) > 0`]
      : [takeOut, putBack]
    const change = new ColumnTable(dialect, aside, facts, ledger).update(rows)
    yield* isAccepted(dialect, Effect.all([change, ...statements.map((statement) => dialect.query(statement))]))
  }
)

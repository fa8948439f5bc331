import * as Effect from "effect/Effect"
import { temporaryTable } from "../sql/replicaTables.js"
import { collate, type ColumnTable, stored } from "./columnTable.js"
import type { Cells } from "./dialects/ColumnDialect.js"

/** A set of a table's keys that is kept in the database, so that it may be as large as the table. */
export const makeKeySet = Effect.fnUntraced(function*(table: ColumnTable) {
  const { dialect, key } = table
  const names = key.map((_, index) => `c${index}`)
  const aliased = key.map((column, index) => `${stored(column)} AS ${names[index]}`).join(", ")
  const set = yield* temporaryTable(dialect, `AS SELECT ${aliased} FROM ${table.sql} AS t WHERE 1 = 0`)
  const collated = key.map((column, index) => names[index] + collate(column))
  return {
    add: (keys: ReadonlyArray<Cells>) =>
      table.run(key, keys, (v) => `INSERT INTO ${set} SELECT ${names.join(", ")} FROM ${v}`),
    /** Call it once all keys have been added. */
    seal: dialect.query(
      dialect.name === "postgres" ? `ANALYZE ${set}` : `CREATE INDEX ${set}_key ON ${set} (${collated.join(", ")})`
    ),
    /** SQL for whether the row `t` has one of the keys. They have to be spelt as the table spells them. */
    inside: table.keyIsIn(`SELECT * FROM ${set}`),
    /** SQL for whether the row `t` has none of the keys. */
    outside: `NOT EXISTS (SELECT 1 FROM ${set} AS v WHERE ${table.sameKey()})`
  }
})

/** A set of a table's keys. */
export type KeySet = Effect.Effect.Success<ReturnType<typeof makeKeySet>>

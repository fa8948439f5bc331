// Rows that point at each other in a circle cannot be written one table at a time while their foreign keys are checked
// after each statement. SQLite can put off any check. PostgreSQL puts off only those of a deferrable key, so the others
// are made deferrable for the length of the write, within its transaction.
import * as Effect from "effect/Effect"
import { quoteTable } from "../../database/names.js"
import type { ColumnDialect } from "../columns/dialects/ColumnDialect.js"

const IMMEDIATE_KEYS = `SELECT format('ALTER TABLE %s ALTER CONSTRAINT %I', conrelid::regclass, conname)
  FROM pg_catalog.pg_constraint JOIN pg_catalog.pg_class c ON c.oid = conrelid
  WHERE contype = 'f' AND NOT condeferrable AND conparentid = 0 AND pg_has_role(relowner, 'USAGE')
    AND conrelid IN (SELECT to_regclass(name) FROM json_array_elements_text($1::text::json) AS name)
    AND confrelid IN (SELECT to_regclass(name) FROM json_array_elements_text($2::text::json) AS name)
  ORDER BY conrelid, conname`

/** Makes the checks that have been put off. PostgreSQL alters no table that has any. */
export const checkDeferred = (dialect: ColumnDialect) =>
  dialect.name === "postgres" ? Effect.asVoid(dialect.query("SET CONSTRAINTS ALL IMMEDIATE")) : Effect.void

/** Runs a write with the foreign keys from `children` to `places` checked at its end. It keeps their readers waiting. */
export const withKeysDeferred = Effect.fnUntraced(
  function*<E>(
    dialect: ColumnDialect,
    places: ReadonlyArray<string>,
    write: Effect.Effect<void, E>,
    children = places
  ) {
    const keys = dialect.name === "postgres"
      ? yield* dialect.query<readonly [string]>(
        IMMEDIATE_KEYS,
        [children, places].map((tables) => JSON.stringify(tables.map(quoteTable)))
      )
      : []
    if (keys.length === 0) return yield* write
    yield* checkDeferred(dialect)
    for (const [alter] of keys) yield* dialect.query(`${alter} DEFERRABLE`)
    yield* dialect.prepareTransaction([])
    yield* write
    yield* checkDeferred(dialect)
    for (const [alter] of keys) yield* dialect.query(`${alter} NOT DEFERRABLE`)
  }
)

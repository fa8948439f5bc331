// Gives a column of a copy its source's new type. The copy's rows may be older than the source's, and hold values that
// the new type refuses. Values need only last until the reconcile that follows in the same transaction. Rows have to keep
// their keys, or they would lose the user's columns and the rows that point at them.
import * as Effect from "effect/Effect"
import type { SinkDatabase } from "../../../database/Database.js"
import { quoteName, quoteTable, quoteText } from "../../../database/names.js"
import { quoted } from "../../../internal/safeText.js"
import { explained, isAccepted } from "../../sql/sqlAttempts.js"
import type { TypeChange } from "./ColumnDialect.js"

/** For a column that refuses NULL. Nearly every type takes one of these. */
const PLACEHOLDERS = ["'0'", "'epoch'", "'00:00'", "'{}'", "gen_random_uuid()"]

/** SQL that deletes the rows whose key the new type refuses or spells in another way. The source has no such key. */
const deleteUnfitKeys = (table: string, column: string, type: string) =>
  `DO ${
    quoteText(`#variable_conflict use_variable
    DECLARE old_key text; unfit text[] := '{}';
    BEGIN
      FOR old_key IN SELECT DISTINCT t.${column}::text FROM ${table} AS t LOOP
        BEGIN
          IF old_key::${type}::text <> old_key THEN unfit := unfit || old_key; END IF;
        EXCEPTION WHEN data_exception THEN unfit := unfit || old_key;
        END;
      END LOOP;
      DELETE FROM ${table} AS t WHERE t.${column}::text IN (SELECT unnest(unfit));
    END`)
  }`

/** Tries ever cruder conversions. If none works, the database's error says why. */
export const changePostgresType = Effect.fnUntraced(
  function*(database: SinkDatabase, name: string, { column: { name: columnName }, isKey, type }: TypeChange) {
    const table = quoteTable(name)
    const column = quoteName(columnName)
    const alter = (value: string) =>
      database.query(`ALTER TABLE ${table} ALTER ${column} TYPE ${type} USING ${value}::${type}`)
    const asText = `${column}::text`
    for (const value of isKey ? [column, asText] : [column, asText, "NULL", ...PLACEHOLDERS]) {
      if (yield* isAccepted(database, alter(value))) return
    }
    if (isKey) yield* database.query(deleteUnfitKeys(table, column, type))
    const what =
      `the column ${quoted(columnName)} of the table ${quoted(name)} has to become ${type}, as at its source; `
      + "alter it yourself, or drop what is in the way"
    yield* Effect.mapError(alter(isKey ? asText : "NULL"), (error) => explained(what, error))
  }
)

// The functions that record a table's changes. They decide nothing (carry/settle.ts), and never fail the user's write:
//
// - They run as their owner, so that a writer needs no right on the pending table, and with a search path that nobody
//   can add to.
// - They do nothing once the pending table is gone, even if someone else's table has taken its name.
// - What can fail runs in a block that turns the failure into a pending row. For a row, that block writes nothing, since
//   a subtransaction that writes costs all of the database's readers.
// - They send no NOTIFY, which would make commits take turns and prepared transactions fail.

import { quoteName, quoteText } from "../../database/names.js"
import type { FittedTable } from "../internal/Capture.js"
import { gapLayoutOf } from "../internal/CaptureDialect.js"
import { mentionedIn } from "../internal/sqlText.js"
import {
  andHasTenant,
  hasOtherTenant,
  isRowCaptured,
  quoteAnyText,
  recordedKeyTexts,
  rowText,
  triggerSettings
} from "./postgresSql.js"

/** TRUNCATE records a deletion for each of up to so many rows. Past that, comparing with the table is cheaper. */
const MOST_TRUNCATED_ROWS = 100_000

/** The image of a pending row whose row has left its tenant and is now in no stream. No row has this text. */
export const LEFT_IMAGE = ""

/** A trigger function, as the catalog has it. */
export interface TriggerFunction {
  readonly settings: ReadonlyArray<string>
  readonly body: string
}

/** A pending table's name as SQL, and its number in the catalog. */
export interface PendingTable {
  readonly name: string
  readonly oid: string
}

/** The statements that make a pending table. A publication of all tables needs its replica identity. */
export const pendingTableStatements = (pending: string): ReadonlyArray<string> => [
  `CREATE TABLE ${pending} (
     id bigint GENERATED ALWAYS AS IDENTITY, layout integer NOT NULL, old_key text[], new_key text[], image text)
   WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, vacuum_truncate = false)`,
  `CREATE INDEX ON ${pending} (id)`,
  `ALTER TABLE ${pending} REPLICA IDENTITY FULL`
]

/** `allColumns` are the table's, captured or not. */
export const rowFunction = (
  table: FittedTable,
  allColumns: ReadonlyArray<{ readonly name: string }>,
  { name: pending, oid }: PendingTable
): TriggerFunction => {
  const { filter, layout } = table
  const andPasses = (row: string) => {
    if (filter === undefined) return ""
    const columns = mentionedIn(filter, allColumns).map(({ name }) => `${row}.${quoteName(name)} AS ${quoteName(name)}`)
    return ` AND (SELECT ${filter} FROM (SELECT ${columns.join(", ")}) AS t)`
  }
  const markIfLeft = table.tenantColumn === undefined ? "" : `
    ELSIF TG_OP = 'UPDATE' AND old_row IS NOT NULL AND ${hasOtherTenant("NEW", table, "old_key")} THEN
      new_row := ${quoteText(LEFT_IMAGE)};`
  const body = `${filter === undefined ? "" : "\n#variable_conflict use_column"}
DECLARE old_row text; new_row text; old_key text[]; new_key text[];
BEGIN
  IF to_regclass(${quoteText(pending)}) IS DISTINCT FROM ${oid}::oid THEN RETURN NULL; END IF;
  BEGIN
    IF TG_OP <> 'INSERT'${andHasTenant("OLD", table)}${andPasses("OLD")} THEN
      old_row := ${rowText("OLD", table)};
      old_key := ${recordedKeyTexts("OLD", table)};
    END IF;
    IF TG_OP <> 'DELETE'${andHasTenant("NEW", table)}${andPasses("NEW")} THEN
      new_row := ${rowText("NEW", table)};
      new_key := ${recordedKeyTexts("NEW", table)};${markIfLeft}
    END IF;
  EXCEPTION WHEN OTHERS THEN
    INSERT INTO ${pending} (layout, image) VALUES (${gapLayoutOf(table)}, left(SQLERRM, 500));
    RETURN NULL;
  END;
  IF old_row IS DISTINCT FROM new_row THEN
    INSERT INTO ${pending} (layout, old_key, new_key, image)
    VALUES (${layout}, nullif(old_key, new_key), new_key, new_row);
  END IF;
  RETURN NULL;
END
`
  return { settings: triggerSettings(table), body }
}

/** Above READ COMMITTED, the transaction cannot see all the rows that it is about to remove. */
export const truncateFunction = (table: FittedTable, { name: pending, oid }: PendingTable): TriggerFunction => {
  const start = `INSERT INTO ${pending} (layout, old_key) SELECT ${table.layout}, ${
    recordedKeyTexts("t", table)
  } FROM ONLY `
  const end = ` AS t WHERE ${isRowCaptured(table)} LIMIT ${MOST_TRUNCATED_ROWS + 1}`
  const body = `
DECLARE listed bigint;
BEGIN
  IF to_regclass(${quoteText(pending)}) IS DISTINCT FROM ${oid}::oid THEN RETURN NULL; END IF;
  BEGIN
    IF current_setting('transaction_isolation') <> 'read committed' THEN RAISE 'it was truncated'; END IF;
    EXECUTE ${quoteAnyText(start)}
      || TG_RELID::regclass::text || ${quoteAnyText(end)};
    GET DIAGNOSTICS listed = ROW_COUNT;
    IF listed > ${MOST_TRUNCATED_ROWS} THEN RAISE 'it was truncated'; END IF;
  EXCEPTION WHEN OTHERS THEN
    INSERT INTO ${pending} (layout, image) VALUES (${gapLayoutOf(table)}, left(SQLERRM, 500));
  END;
  RETURN NULL;
END
`
  return { settings: [...triggerSettings(table), "row_security = off"], body }
}

/** The statement that makes or replaces a trigger function. */
export const createFunction = (
  name: string,
  { body, settings }: TriggerFunction
): string => `CREATE OR REPLACE FUNCTION ${name} RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
   ${settings.map((setting) => `SET ${setting}`).join(" ")} AS ${quoteAnyText(body)}`

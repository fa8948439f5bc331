import { quoteName, quoteText } from "../../database/names.js"
import type { TableDescription } from "../../model/TableDescription.js"
import { type ChosenColumns, filterOf, MOST_ROW_BYTES } from "../internal/capturedRows.js"
import type { CaptureDefinition } from "../internal/CaptureSource.js"

/** TRUNCATE records a deletion for each of up to so many rows. Past that, reading the table again is cheaper. */
const MOST_TRUNCATED_ROWS = 100_000

/** Other names for OLD and NEW, which a table may be called too. */
const BEFORE = '"row before"'
const AFTER = '"row after"'

/** The settings that a value's text depends on, each with the built-in types that it matters to. */
const SETTINGS: ReadonlyArray<readonly [setting: string, types: RegExp]> = [
  ["TimeZone = 'UTC'", /^timestamptz$/],
  ["DateStyle = 'ISO, YMD'", /^(date|timestamp(tz)?)$/],
  ["extra_float_digits = 3", /^float[48]$/],
  ["bytea_output = 'hex'", /^bytea$/],
  ["IntervalStyle = 'iso_8601'", /^interval$/],
  ["lc_monetary = 'C'", /^money$/],
  ["standard_conforming_strings = on", /^$/]
]
const PLAIN_TYPE = /^(int[248]|numeric|bool|text|varchar|bpchar|uuid|jsonb?)$/

/** The settings that a capture's statements run with. Each costs every write a little, so needless ones are left out. */
export const settingsFor = ({ columns }: TableDescription, { where }: CaptureDefinition): ReadonlyArray<string> => {
  const types = columns.map(({ type }) => type).filter((type) => !PLAIN_TYPE.test(type))
  const needsAll = where !== undefined || types.some((type) => !SETTINGS.some(([, known]) => known.test(type)))
  const needed = SETTINGS.filter(([, known]) => needsAll || types.some((type) => known.test(type)))
  // With row security off, a policy gives an error instead of hiding rows.
  return [...needed.map(([setting]) => setting), "row_security = off"]
}

/** A captured table's name as SQL. */
export const qualifiedName = ({ schema, table }: CaptureDefinition): string =>
  `${quoteName(schema)}.${quoteName(table)}`

/** SQL for the text of a row of these columns. They are named, because a partition may have them in another order. */
export const rowText = (row: string, columns: ReadonlyArray<{ readonly name: string }>): string =>
  `ROW(${columns.map(({ name }) => `${row}.${quoteName(name)}`).join(", ")})::text`

/**
 * The body of a capture's trigger function. All that can fail runs in a block that turns the failure into a pending row,
 * so the user's write goes on. It sends no NOTIFY, which would make commits take turns and prepared transactions fail.
 *
 * A trigger may run after a later change to its row has been recorded, as when another trigger updates that row. Such a
 * row has an `xmax`, and is then read again. A key counts as gone only if the table says so.
 */
export const triggerBody = (
  definition: CaptureDefinition,
  { columns, filtered, key }: ChosenColumns,
  pending: string,
  isKeyDeferrable: boolean
): string => {
  const alias = quoteName(definition.table)
  const filter = filterOf(definition)
  const passes = (row: string) =>
    definition.where === undefined
      ? ""
      : `AND (SELECT ${filter} FROM (SELECT ${
        filtered.map(({ name }) => `${row}.${quoteName(name)} AS ${quoteName(name)}`).join(", ")
      }) AS ${alias})`
  const atKeyOf = (
    row: string
  ) => `FROM ${qualifiedName(definition)} WHERE ${
    key.map(({ name }) => `${alias}.${quoteName(name)} = ${row}.${quoteName(name)}`).join(" AND ")
  }
      AND ${rowText(alias, key)} = ${rowText(row, key)} AND ${filter}`
  const truncated = ` AS ${alias} WHERE ${filter} LIMIT ${MOST_TRUNCATED_ROWS + 1}`
  return `#variable_conflict use_column
DECLARE ${BEFORE} ALIAS FOR OLD; ${AFTER} ALIAS FOR NEW; "old row" text; "new row" text; "gone key" text; "gone keys" text[];
BEGIN
  BEGIN
    IF TG_OP = 'TRUNCATE' THEN
      IF current_setting('transaction_isolation') <> 'read committed' THEN RAISE 'it was truncated'; END IF;
      EXECUTE ${quoteAnyText(`SELECT ARRAY(SELECT ${rowText(alias, key)} FROM ONLY `)} || TG_RELID::regclass || ${
        quoteAnyText(`${truncated})`)
      } INTO "gone keys";
      IF cardinality("gone keys") > ${MOST_TRUNCATED_ROWS} THEN RAISE 'it was truncated'; END IF;
      INSERT INTO ${pending} (gone) SELECT unnest("gone keys");
      RETURN NULL;
    END IF;
    IF TG_OP <> 'INSERT' ${passes(BEFORE)} THEN "old row" := ${rowText(BEFORE, columns)}; END IF;
    IF TG_OP <> 'DELETE' ${passes(AFTER)} THEN "new row" := ${rowText(AFTER, columns)}; END IF;
    IF "old row" IS NOT DISTINCT FROM "new row" THEN RETURN NULL; END IF;
    IF "old row" IS NOT NULL AND ("new row" IS NULL OR ${rowText(BEFORE, key)} <> ${rowText(AFTER, key)}) THEN
      IF NOT EXISTS (SELECT ${atKeyOf(BEFORE)}) THEN "gone key" := ${rowText(BEFORE, key)}; END IF;
    END IF;
    IF "new row" IS NOT NULL THEN
      IF ${isKeyDeferrable ? "true" : `${AFTER}.xmax <> '0'::xid`} THEN "new row" := (SELECT ${
        rowText(alias, columns)
      } ${atKeyOf(AFTER)}); END IF;
    END IF;
    IF octet_length("new row") > ${MOST_ROW_BYTES} THEN RAISE 'a row is too large'; END IF;
  EXCEPTION
    WHEN transaction_rollback THEN RAISE;
    WHEN OTHERS THEN INSERT INTO ${pending} (problem) VALUES (left(SQLERRM, 500)); RETURN NULL;
  END;
  INSERT INTO ${pending} (gone, image) VALUES ("gone key", "new row");
  RETURN NULL;
END`
}

/** Text as SQL, whatever the session makes of a backslash. */
export const quoteAnyText = (text: string): string => `E${quoteText(text).replaceAll("\\", "\\\\")}`

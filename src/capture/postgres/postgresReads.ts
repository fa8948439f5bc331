// Reads a captured table's rows by key, or all of them in short statements. Rows may be of any size, so each statement
// gives only as many as fit in a batch, and the next asks for about as many.

import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { reading } from "../../database/postgres/localSettings.js"
import { fieldsOfRow, postgresOfJson } from "../../database/postgres/postgresValues.js"
import { describe, printable } from "../../internal/safeText.js"
import type { ColumnDescription } from "../../model/TableDescription.js"
import type { FittedTable } from "../internal/Capture.js"
import type { Call, CaptureDialect, CaptureFailure } from "../internal/CaptureDialect.js"
import {
  BATCH_BYTES,
  changeMaker,
  converting,
  flawed,
  keyColumnsOf,
  MOST_ROW_BYTES,
  readingsOf,
  type RowChange,
  rowNotUtf8,
  rowTooLarge,
  type Spelling
} from "../internal/capturedRows.js"
import { imageReader } from "./postgresImages.js"
import { explainRefusal } from "./postgresInstall.js"
import { SHORT_READ_SETTINGS } from "./postgresPending.js"
import {
  codeOf,
  compareKey,
  isRowCaptured,
  keyColumn,
  keyTexts,
  POSTGRES_VALUES,
  qualifiedName,
  quoteAnyText,
  READ_SETTINGS,
  rowText,
  TOO_LARGE,
  tooLargeText
} from "./postgresSql.js"

const FIRST_ROWS = 64
const MOST_ROWS = 4096

/** The first rows of a query with the columns `place`, `key` and `image`, as many as fit. A row past the limit is `""`. */
const withinBatch = (
  select: string
) => `SELECT key, CASE WHEN octet_length(image) > ${MOST_ROW_BYTES} THEN '' ELSE image END
   FROM (SELECT *, sum(octet_length(image)) OVER (ORDER BY place ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS before
     FROM (${select} OFFSET 0) AS found) AS summed
   WHERE coalesce(before, 0) < ${BATCH_BYTES} ORDER BY place`

const nextCount = (asked: number, got: number) => got < asked ? got : Math.min(asked * 4, MOST_ROWS)

const spellingOf = ({ isArray, kind }: ColumnDescription): Spelling => {
  if (kind === "json" && !isArray) return "Either"
  return isArray || kind === "integer" || kind === "float" || kind === "boolean" ? "Bare" : "Quoted"
}

/** The text of the row `t`, or in a partitioned table what stands for it if it is too large. */
const imageOf = (table: FittedTable) =>
  table.tenantColumn
    ? `(SELECT CASE WHEN octet_length(whole.image) > ${MOST_ROW_BYTES} THEN ${
      tooLargeText("t", table)
    } ELSE whole.image END
        FROM (SELECT ${rowText("t", table)} AS image OFFSET 0) AS whole)`
    : rowText("t", table)

/** Gives the function that turns a row's text, or what stands for it, into a change. */
export const putOf = (table: FittedTable) => {
  const { remove } = changeMaker(table, POSTGRES_VALUES)
  const put = imageReader(table)
  return (image: string) => {
    if (image === "") throw rowTooLarge(table)
    return image[0] === TOO_LARGE ? flawed(remove(fieldsOfRow(image.slice(1))), "Size") : put(image)
  }
}

/** PostgreSQL does not say in which row it has met a byte that it cannot send, so the table is searched for that. */
export const nameBadRow = (database: Database, table: FittedTable) => (error: CaptureFailure): Call<never> => {
  if (codeOf(error) !== "22P05" && codeOf(error) !== "22021") return Effect.fail(explainRefusal(error))
  const rows = `SELECT ${rowText("t", table)}, array_to_string(${keyTexts("t", table)}, ', ')
    FROM ${qualifiedName(table)} AS t WHERE ${isRowCaptured(table)}`
  const search = `DECLARE image text; key text;
    BEGIN
      FOR image, key IN EXECUTE ${quoteAnyText(rows)} LOOP PERFORM convert_to(image, 'UTF8'); END LOOP;
    EXCEPTION WHEN untranslatable_character OR character_not_in_repertoire THEN
      RAISE '(%)', left(encode(convert_to(key, getdatabaseencoding()), 'escape'), 200);
    END`
  return reading(database, READ_SETTINGS, database.query(`DO ${quoteAnyText(search)}`)).pipe(
    Effect.matchEffect({
      onSuccess: () => Effect.fail(error),
      onFailure: (raised) =>
        Effect.fail(codeOf(raised) === "P0001" ? rowNotUtf8(table, printable(describe(raised.cause))) : error)
    })
  )
}

/** A branch for each column of the key, because one comparison of rows cannot have operators from several schemas. */
const rowsAfterKey = (table: FittedTable, isFirst: boolean) => {
  const { keyTerms } = table
  const sorted = keyTerms.map((term, index) => `${keyColumn(term)} AS k${index}`).join(", ")
  const order = keyTerms.map((_, index) => `k${index}`).join(", ")
  const image = `CASE WHEN ${isRowCaptured(table)} THEN ${imageOf(table)} END`
  const branch = (
    condition: string
  ) => `(SELECT ${sorted}, ${keyTexts("t", table)} AS key, ${image} AS image FROM ${qualifiedName(table)} AS t
      WHERE ${condition} ORDER BY ${keyTerms.map((_, index) => index + 1).join(", ")} LIMIT $1)`
  const laterAt = (last: number) =>
    keyTerms.slice(0, last + 1).map((term, index) => compareKey(term, index === last ? ">" : "=", "$2::text[]", index))
  const branches = isFirst ? [branch("true")] : keyTerms.map((_, last) => branch(laterAt(last).join(" AND ")))
  // As text, since the driver would take each row's array apart, and only the last is needed.
  return `SELECT row_number() OVER (ORDER BY ${order}) AS place, key::text, image
    FROM (${branches.join(" UNION ALL ")}) AS later ORDER BY ${order} LIMIT $1`
}

/** The operations of `CaptureDialect` that read a table with no snapshot of their own. */
export const postgresReads = (database: Database): Pick<CaptureDialect, "lookUp" | "scan"> => {
  const read = (select: string, parameters: ReadonlyArray<unknown>) =>
    reading(
      database,
      SHORT_READ_SETTINGS,
      database.query<readonly [string, string | null]>(withinBatch(select), parameters)
    )

  const lookUp = Effect.fnUntraced(function*(table: FittedTable, keys: ReadonlyArray<string>) {
    const keyColumns = keyColumnsOf(table.description)
    const { removeReadings } = changeMaker(table, POSTGRES_VALUES)
    const put = putOf(table)
    // The key's text here may differ from the database's, as for a time, so its record's key is compared instead.
    const terms = table.keyTerms.map((term, index) => compareKey(term, "=", "wanted.texts", index))
    const select = `SELECT place, place::text AS key, (
        SELECT ${imageOf(table)} FROM json_array_elements(readings) AS reading,
          LATERAL (SELECT ARRAY(SELECT json_array_elements_text(reading)) AS texts) AS wanted, LATERAL (
          SELECT * FROM ${qualifiedName(table)} AS t WHERE ${terms.join(" AND ")} AND ${
            isRowCaptured(table)
          } OFFSET 0) AS t LIMIT 1) AS image
      FROM json_array_elements($1::json) WITH ORDINALITY AS keys(readings, place)`
    const changes: Array<RowChange> = []
    let bytes = 0
    for (let at = 0, count = FIRST_ROWS; at < keys.length && bytes < BATCH_BYTES;) {
      const some = keys.slice(at, at + count)
      const readings = yield* converting(() => some.map((key) => readingsOf(table, key, spellingOf)))
      const texts = yield* converting(() =>
        readings.map((each) =>
          each.map((values) => values.map((json, index) => postgresOfJson(keyColumns[index]!, json)))
        )
      )
      const rows = yield* read(select, [JSON.stringify(texts)])
      yield* converting(() => {
        for (const [index, [, image]] of rows.entries()) {
          const row = image === null ? undefined : put(image)
          const isAtKey = row !== undefined && row.key === some[index]
          changes.push(...isAtKey ? [row] : removeReadings(some[index]!, readings[index]!))
        }
      })
      for (const [, image] of rows) bytes += image?.length ?? 0
      at += rows.length
      count = nextCount(count, rows.length)
    }
    return changes
  }, Effect.mapError(explainRefusal))

  const scan: CaptureDialect["scan"] = Effect.fnUntraced(function*(table, emit) {
    const put = putOf(table)
    let after: string | undefined
    for (let count = FIRST_ROWS; count > 0;) {
      const batch = read(rowsAfterKey(table, after === undefined), after === undefined ? [count] : [count, after])
      const rows = yield* Effect.catchAll(batch, nameBadRow(database, table))
      yield* emit(yield* converting(() => rows.flatMap(([, image]) => image === null ? [] : put(image))))
      after = rows.at(-1)?.[0]
      count = nextCount(count, rows.length)
    }
  })

  return { lookUp, scan }
}

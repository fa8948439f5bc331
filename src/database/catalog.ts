import type { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import type { ColumnDescription, ColumnKind } from "../model/TableDescription.js"
import type { Query, SinkDatabase } from "./Database.js"
import { quoteTable, sqliteTableName } from "./names.js"

/** A column of a user's table. */
export interface TableColumn extends ColumnDescription {
  /** SQL for its type without a length, since a cast to that would cut a value short in silence. */
  readonly cast: string
  /** SQL for its type as it was declared, with any length or precision. */
  readonly fullType: string
  /** The catalog's number for it. On PostgreSQL, a column that is dropped and added again gets a new one. */
  readonly position: number
  readonly isComposite: boolean
  /** On SQLite, how its key's index compares text, if that has been looked up. */
  readonly collation?: string | undefined
  readonly isGenerated: boolean
  /** On PostgreSQL, whether it is `GENERATED ALWAYS AS IDENTITY`, so that only an INSERT can give it a value. */
  readonly isInsertOnly?: boolean
  readonly hasDefault: boolean
  /** Its place in the primary key, from 1, or 0. */
  readonly keyPlace: number
}

/** The primary key's columns, in order. */
export const primaryKeyOf = (columns: ReadonlyArray<TableColumn>): ReadonlyArray<TableColumn> =>
  columns.filter(({ keyPlace }) => keyPlace > 0).toSorted((a, b) => a.keyPlace - b.keyPlace)

const POSTGRES_KINDS: ReadonlyMap<string, ColumnKind> = new Map([
  ["int2", "integer"],
  ["int4", "integer"],
  ["int8", "bigint"],
  ["numeric", "numeric"],
  ["float4", "float"],
  ["float8", "float"],
  ["bool", "boolean"],
  ["bytea", "bytes"],
  ["json", "json"],
  ["jsonb", "json"],
  ["timestamp", "timestamp"],
  ["timestamptz", "timestamptz"]
])

// A domain counts as its base type, also as an array's element. An array of boxes has another delimiter, so is text.
const POSTGRES_COLUMNS = `WITH RECURSIVE walk(attnum, type, is_array, depth) AS (
    SELECT attnum, atttypid, false, 0 FROM pg_catalog.pg_attribute
    WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT attnum, CASE WHEN t.typtype = 'd' THEN t.typbasetype ELSE t.typelem END, is_array OR t.typtype <> 'd', depth + 1
    FROM walk JOIN pg_catalog.pg_type t ON t.oid = type
    WHERE t.typtype = 'd' OR (NOT is_array AND t.typcategory = 'A' AND t.typdelim = ',' AND t.typname LIKE '\\_%'))
  SELECT DISTINCT ON (attnum) attname::text, t.typname::text, t.typnamespace = 'pg_catalog'::regnamespace, is_array,
    format_type(atttypid, -1), attgenerated <> '',
    coalesce((SELECT array_position(conkey, attnum) FROM pg_catalog.pg_constraint WHERE conrelid = attrelid AND contype = 'p'), 0),
    format_type(atttypid, atttypmod), attnum, t.typtype = 'c', attidentity = 'a', atthasdef
  FROM walk JOIN pg_catalog.pg_attribute USING (attnum) JOIN pg_catalog.pg_type t ON t.oid = type
  WHERE attrelid = to_regclass($1) ORDER BY attnum, depth DESC`

/** The columns of a PostgreSQL table, whose name is given as SQL. There are none if it does not exist. */
export const postgresColumns = <E>(query: Query<E>, table: string): Effect.Effect<ReadonlyArray<TableColumn>, E> =>
  Effect.map(
    query(POSTGRES_COLUMNS, [table]),
    (rows) =>
      rows.map((
        [
          name,
          type,
          isBuiltIn,
          isArray,
          cast,
          isGenerated,
          keyPlace,
          fullType,
          position,
          isComposite,
          isInsertOnly,
          hasDefault
        ]
      ) => ({
        name: String(name),
        type: String(type),
        kind: (isBuiltIn ? POSTGRES_KINDS.get(String(type)) : undefined) ?? "text",
        isArray: isArray === true,
        cast: String(cast),
        fullType: String(fullType),
        position: Number(position),
        isComposite: isComposite === true,
        isGenerated: isGenerated === true,
        isInsertOnly: isInsertOnly === true,
        hasDefault: hasDefault === true,
        keyPlace: Number(keyPlace)
      }))
  )

const SQLITE_KINDS: ReadonlyArray<readonly [RegExp, ColumnKind]> = [
  [/BOOL/i, "boolean"],
  [/JSON/i, "json"],
  [/BIGINT|INT8/i, "bigint"],
  [/INT/i, "integer"],
  [/CHAR|CLOB|TEXT/i, "text"],
  [/BLOB/i, "bytes"],
  [/REAL|FLOA|DOUB/i, "float"]
]

/** The columns of a SQLite table. There are none if it does not exist. */
export const sqliteColumns = <E>(
  query: Query<E>,
  table: string,
  schema = "main"
): Effect.Effect<ReadonlyArray<TableColumn>, E> =>
  Effect.map(
    query("SELECT name, type, hidden, pk, cid, dflt_value FROM pragma_table_xinfo(?, ?) ORDER BY cid", [table, schema]),
    (rows) =>
      rows.map(([name, type, hidden, keyPlace, position, byDefault]) => ({
        name: String(name),
        type: String(type),
        kind: SQLITE_KINDS.find(([pattern]) => pattern.test(String(type)))?.[1] ?? "any",
        isArray: false,
        cast: "",
        fullType: String(type),
        position: Number(position),
        isComposite: false,
        isGenerated: Number(hidden) > 1,
        hasDefault: byDefault !== null,
        keyPlace: Number(keyPlace)
      }))
  )

/** The columns of a table on either database, by the name that its user gives it. */
export const columnsOfTable = (
  { query, sql }: SinkDatabase,
  table: string
): Effect.Effect<ReadonlyArray<TableColumn>, SqlError> => {
  const { name, schema } = sqliteTableName(table)
  return sql.onDialectOrElse({
    pg: () => postgresColumns(query, quoteTable(table)),
    orElse: () => sqliteColumns(query, name, schema)
  })
}

import type { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import { postgresColumns, sqliteColumns, type TableColumn } from "../../database/catalog.js"
import type { Query, SinkDatabase } from "../../database/Database.js"
import { quoteTable } from "../../database/names.js"
import { jsonOfPostgres, postgresOfJson } from "../../database/postgres/postgresValues.js"
import { jsonOfSqlite, sqliteOfJson, taggedValue } from "../../database/sqlite/sqliteValues.js"
import { InvalidInput } from "../../model/errors.js"
import type { ColumnDescription, ColumnKind, TableDescription } from "../../model/TableDescription.js"

type Values = ReadonlyArray<string | undefined>

/** What differs between SQLite and PostgreSQL for a replica in real columns. */
export interface ColumnDialect {
  readonly query: Query<SqlError>
  readonly columnsOf: (table: string) => Effect.Effect<ReadonlyArray<TableColumn>, SqlError>
  /** A clause that defines `v(c0, c1, …)` as these rows of JSON values, and its parameters. Throws on a bad value. */
  readonly withRows: (
    columns: ReadonlyArray<TableColumn>,
    rows: ReadonlyArray<Values>
  ) => readonly [string, ReadonlyArray<unknown>]
  /** Selects a column as the text that `jsonOf` takes. */
  readonly select: (column: TableColumn, value: string) => string
  readonly jsonOf: (column: ColumnDescription, text: string) => string
  readonly differs: (stored: string, given: string) => string
  /** Lets an INSERT give an identity column its value. */
  readonly overriding: string
  /** Checks foreign keys at the commit, where the database allows that. */
  readonly deferConstraints: string
  /** The type to create a described column with. */
  readonly typeFor: (column: ColumnDescription, from: TableDescription["database"]) => Effect.Effect<string, SqlError>
}

const namesOf = (columns: ReadonlyArray<unknown>) => columns.map((_, index) => `c${index}`).join(", ")

const IN_POSTGRES: Partial<Record<ColumnKind, string>> = {
  integer: "int8",
  bigint: "int8",
  float: "float8",
  boolean: "bool",
  bytes: "bytea",
  json: "json"
}

const postgres = (query: Query<SqlError>): ColumnDialect => ({
  query,
  columnsOf: (table) => postgresColumns(query, quoteTable(table)),
  withRows: (columns, rows) => [
    `WITH v AS (SELECT ${columns.map(({ cast }, index) => `c${index}::${cast} AS c${index}`).join(", ")}
      FROM unnest(${columns.map((_, index) => `$${index + 1}::text[]`).join(", ")}) AS given(${namesOf(columns)}))`,
    columns.map((column, index) => rows.map((row) => postgresOfJson(column, row[index])))
  ],
  // Unlike a cast, concat gives the type's own output.
  select: ({ isArray, kind }, value) =>
    kind === "bytes" && !isArray
      ? `'\\x' || encode(${value}, 'hex')`
      : `CASE WHEN num_nulls(${value}) = 0 THEN concat(${value}) END`,
  jsonOf: jsonOfPostgres,
  // As text, because some types have no equality and others call 1.0 and 1.00 equal.
  differs: (stored, given) => `${stored}::text COLLATE "C" IS DISTINCT FROM ${given}::text COLLATE "C"`,
  overriding: "OVERRIDING SYSTEM VALUE",
  deferConstraints: "SET CONSTRAINTS ALL DEFERRED",
  typeFor: ({ isArray, kind, type }, from) =>
    Effect.map(
      // An enum, or a reference into the source's catalog, arrives as its text.
      query(
        `SELECT format_type(oid, -1) FROM pg_catalog.pg_type
         WHERE typnamespace = 'pg_catalog'::regnamespace AND typname = $1 AND typtype IN ('b', 'r', 'm') AND typname NOT LIKE 'reg%'`,
        [from === "postgres" ? type : IN_POSTGRES[kind] ?? "text"]
      ),
      (found) => `${String(found[0]?.[0] ?? "text")}${isArray ? "[]" : ""}`
    )
})

// A numeric is text, since SQLite would round it. So is JSON, which a column without TEXT in its type would convert.
const IN_SQLITE: Partial<Record<ColumnKind, string>> = {
  integer: "INTEGER",
  bigint: "BIGINT",
  float: "REAL",
  boolean: "BOOLEAN",
  bytes: "BLOB",
  json: "JSON TEXT",
  any: ""
}

const sqlite = (query: Query<SqlError>): ColumnDialect => ({
  query,
  columnsOf: (table) => sqliteColumns(query, table.split(".").at(-1)!, table.split(".").at(-2)),
  withRows: (columns, rows) => {
    const row = `(${columns.map(() => "?").join(",")})`
    return [
      `WITH v(${namesOf(columns)}) AS (VALUES ${rows.map(() => row).join(",")})`,
      rows.flatMap((values) => columns.map((column, index) => sqliteOfJson(column, values[index])))
    ]
  },
  select: (_, value) => taggedValue(value),
  jsonOf: jsonOfSqlite,
  differs: (stored, given) =>
    `(${stored} IS NOT ${given} COLLATE BINARY OR typeof(${stored}) || typeof(${given}) IN ('integerreal', 'realinteger'))`,
  overriding: "",
  deferConstraints: "PRAGMA defer_foreign_keys = ON",
  typeFor: ({ isArray, kind }) => Effect.succeed(isArray ? "TEXT" : IN_SQLITE[kind] ?? "TEXT")
})

/** The dialect of a client. */
export const columnDialect = ({ query, sql }: SinkDatabase): Effect.Effect<ColumnDialect, InvalidInput> =>
  sql.onDialectOrElse({
    pg: () => Effect.succeed(postgres(query)),
    sqlite: () => Effect.succeed(sqlite(query)),
    orElse: () => Effect.fail(new InvalidInput({ detail: "a replica in columns needs SQLite or PostgreSQL" }))
  })

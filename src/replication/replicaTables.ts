import type { SqlClient } from "@effect/sql/SqlClient"
import type { SqlError } from "@effect/sql/SqlError"
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import { type MemoryBody, wrapBytes } from "../model/bodyMemory.js"

/** Three parameters a row stays below the lowest limit of any database, which is 2,100. */
const ROWS_PER_STATEMENT = 500

type Row = readonly [key: string, contentType: string, body: Uint8Array]

// The driver's rows are untyped; both callers select these three columns.
const recordsOf = (rows: ReadonlyArray<ReadonlyArray<unknown>>) =>
  (rows as ReadonlyArray<Row>).map(([key, contentType, body]) => [key, wrapBytes(body, contentType)] as const)

/** The statements on one table of records. */
export const recordTable = (sql: SqlClient, name: string) => {
  const table = sql(name), key = sql("key")
  const canUpsert = sql.onDialectOrElse({ sqlite: () => true, pg: () => true, orElse: () => false })
  const inChunks = <A, B>(items: ReadonlyArray<A>, run: (chunk: Array<A>) => Effect.Effect<B, SqlError>) =>
    Effect.forEach(Arr.chunksOf(items, ROWS_PER_STATEMENT), run)

  const remove = (keys: ReadonlyArray<string>) =>
    inChunks(keys, (chunk) => sql`DELETE FROM ${table} WHERE ${key} IN ${sql.in(chunk)}`)

  const onConflict = sql.literal(
    canUpsert ? "ON CONFLICT (key) DO UPDATE SET content_type = excluded.content_type, body = excluded.body" : ""
  )

  return {
    clear: sql`DELETE FROM ${table}`,
    copyFrom: (other: string) => sql`INSERT INTO ${table} (${key}, content_type, body) SELECT * FROM ${sql(other)}`,

    /** Writes each record, or deletes it if it is undefined. */
    write: Effect.fnUntraced(function*(records: ReadonlyMap<string, MemoryBody | undefined>) {
      const removed: Array<string> = [], rows: Array<{ key: string; content_type: string; body: Uint8Array }> = []
      for (const [id, body] of records) {
        if (body) rows.push({ key: id, content_type: body.contentType, body: body.bytes() })
        if (!body || !canUpsert) removed.push(id)
      }
      yield* remove(removed)
      yield* inChunks(rows, (chunk) => sql`INSERT INTO ${table} ${sql.insert(chunk)} ${onConflict}`)
    }),

    load: (keys: ReadonlyArray<string>) =>
      inChunks(
        keys,
        (chunk) => sql`SELECT ${key}, content_type, body FROM ${table} WHERE ${key} IN ${sql.in(chunk)}`.values
      )
        .pipe(Effect.map((chunks) => new Map(recordsOf(chunks.flat())))),

    /** The next records in the order of their keys. */
    page: (after: string | undefined) =>
      sql`SELECT ${key}, content_type, body FROM ${table} ${
        after === undefined ? sql.literal("") : sql`WHERE ${key} > ${after}`
      }
          ORDER BY ${key} ${
            sql.literal(sql.onDialectOrElse({
              mssql: () => `OFFSET 0 ROWS FETCH NEXT ${ROWS_PER_STATEMENT} ROWS ONLY`,
              orElse: () => `LIMIT ${ROWS_PER_STATEMENT}`
            }))
          }`.values.pipe(Effect.map(recordsOf))
  }
}

/** Creates the tables on SQLite and PostgreSQL. Other databases' types differ, so their users do it themselves. */
export const createTables = (
  sql: SqlClient,
  records: ReadonlyArray<string>,
  state: string
): Effect.Effect<void, SqlError> => {
  const bytes = sql.onDialectOrElse({ sqlite: () => "BLOB", pg: () => "BYTEA", orElse: () => undefined })
  if (bytes === undefined) return Effect.void
  return Effect.all([
    ...records.map((name) => sql`CREATE TABLE IF NOT EXISTS ${sql(name)} (
        key TEXT NOT NULL PRIMARY KEY, content_type TEXT NOT NULL, body ${sql.literal(bytes)} NOT NULL)`),
    sql`CREATE TABLE IF NOT EXISTS ${sql(state)} (
      id INTEGER PRIMARY KEY, version INTEGER NOT NULL, owner TEXT NOT NULL, checkpoint TEXT)`
  ], { discard: true })
}

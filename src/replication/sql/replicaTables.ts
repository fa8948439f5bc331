import type { SqlError } from "@effect/sql/SqlError"
import * as Arr from "effect/Array"
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { SinkDatabase } from "../../database/Database.js"
import { quoteTable } from "../../database/names.js"
import { randomToken } from "../../internal/bytes.js"
import { type MemoryBody, wrapBytes } from "../../model/internal/bodyMemory.js"

/** Three parameters a row stays below the lowest limit of any database, which is 2,100. */
const ROWS_PER_STATEMENT = 500

/** Records by key; undefined for one that is deleted. */
export type Records = ReadonlyMap<string, MemoryBody | undefined>

type Row = readonly [key: string, contentType: string, body: Uint8Array]

const recordsOf = (rows: ReadonlyArray<Row>) =>
  rows.map(([key, contentType, body]) => [key, wrapBytes(body, contentType)] as const)

/** The statements on one table of records. */
export const recordTable = ({ query, sql }: SinkDatabase, name: string) => {
  const table = sql(name)
  const key = sql("key")
  const canUpsert = sql.onDialectOrElse({ sqlite: () => true, pg: () => true, orElse: () => false })
  const inChunks = <A, B>(items: ReadonlyArray<A>, run: (chunk: Array<A>) => Effect.Effect<B, SqlError>) =>
    Effect.forEach(Arr.chunksOf(items, ROWS_PER_STATEMENT), run)

  const remove = (keys: ReadonlyArray<string>) =>
    inChunks(keys, (chunk) => query(sql`DELETE FROM ${table} WHERE ${key} IN ${sql.in(chunk)}`))

  const onConflict = sql.literal(
    canUpsert ? "ON CONFLICT (key) DO UPDATE SET content_type = excluded.content_type, body = excluded.body" : ""
  )

  const limit = sql.literal(sql.onDialectOrElse({
    mssql: () => `OFFSET 0 ROWS FETCH NEXT ${ROWS_PER_STATEMENT} ROWS ONLY`,
    orElse: () => `LIMIT ${ROWS_PER_STATEMENT}`
  }))
  const page = (after: string | undefined) => {
    const where = after === undefined ? sql.literal("") : sql`WHERE ${key} > ${after}`
    return Effect.map(
      query<Row>(sql`SELECT ${key}, content_type, body FROM ${table} ${where} ORDER BY ${key} ${limit}`),
      recordsOf
    )
  }

  const after = (first: string | undefined) =>
    Stream.paginateChunkEffect(
      first,
      (last) =>
        Effect.map(page(last), (records) => [Chunk.unsafeFromArray(records), Option.fromNullable(records.at(-1)?.[0])])
    )

  return {
    name,
    isEmpty: Effect.map(query(sql`SELECT 1 FROM ${table} LIMIT 1`), (rows) => rows.length === 0),
    clear: query(sql`DELETE FROM ${table}`),
    copyFrom: (other: string) =>
      query(sql`INSERT INTO ${table} (${key}, content_type, body) SELECT * FROM ${sql(other)}`),

    /** Writes each record, or deletes it if it is undefined. */
    write: Effect.fnUntraced(function*(records: Records) {
      const removed: Array<string> = []
      const rows: Array<{ key: string; content_type: string; body: Uint8Array }> = []
      for (const [id, body] of records) {
        if (body) rows.push({ key: id, content_type: body.contentType, body: body.bytes() })
        if (!body || !canUpsert) removed.push(id)
      }
      yield* remove(removed)
      yield* inChunks(rows, (chunk) => query(sql`INSERT INTO ${table} ${sql.insert(chunk)} ${onConflict}`))
    }),

    load: (keys: ReadonlyArray<string>) =>
      inChunks(
        keys,
        (chunk) => query<Row>(sql`SELECT ${key}, content_type, body FROM ${table} WHERE ${key} IN ${sql.in(chunk)}`)
      )
        .pipe(Effect.map((chunks) => new Map(recordsOf(chunks.flat())))),

    /** Every record, a page at a time, in no order that may be relied on. */
    get pages(): Stream.Stream<ReadonlyMap<string, MemoryBody>, SqlError> {
      return Stream.filter(Stream.map(Stream.chunks(this.all), (records) => new Map(records)), ({ size }) => size > 0)
    },

    /** Every record, in the order of the keys. */
    all: after(undefined),
    /** The records after a key, in the same order. */
    after
  }
}

/** The statements on one table of records. */
export type RecordTable = ReturnType<typeof recordTable>

/** SQL for the type of a record's body, on SQLite or PostgreSQL. */
export const bodyType = ({ sql }: SinkDatabase): string =>
  sql.onDialectOrElse({ pg: () => "BYTEA", orElse: () => "BLOB" })

const recordColumns = (database: SinkDatabase) =>
  `key TEXT NOT NULL PRIMARY KEY, content_type TEXT NOT NULL, body ${bodyType(database)} NOT NULL`

/** Makes a table of records on SQLite or PostgreSQL, unless it exists. */
export const createRecordTable = (database: SinkDatabase, name: string): Effect.Effect<void, SqlError> =>
  Effect.asVoid(database.query(`CREATE TABLE IF NOT EXISTS ${quoteTable(name)} (${recordColumns(database)})`))

/**
 * Makes a temporary table that lasts until the scope closes, and gives its name. `definition` is what follows the name.
 * On PostgreSQL the scope has to lie within one transaction, since only that keeps to one connection.
 */
export const temporaryTable = (
  { query }: SinkDatabase,
  definition: string
): Effect.Effect<string, SqlError, Scope.Scope> =>
  Effect.suspend(() => {
    const name = `datareplication_${randomToken()}`
    return Effect.acquireRelease(
      Effect.as(query(`CREATE TEMPORARY TABLE ${name} ${definition}`), name),
      // A transaction that has failed takes the table with it.
      () => Effect.ignore(query(`DROP TABLE ${name}`))
    )
  })

/** A temporary table of records. */
export const temporaryRecords = (database: SinkDatabase): Effect.Effect<RecordTable, SqlError, Scope.Scope> =>
  Effect.map(temporaryTable(database, `(${recordColumns(database)})`), (name) => recordTable(database, name))

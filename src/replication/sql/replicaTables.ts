import type { SqlError } from "@effect/sql/SqlError"
import * as Arr from "effect/Array"
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import type { SinkDatabase } from "../../database/Database.js"
import { type MemoryBody, wrapBytes } from "../../model/internal/bodyMemory.js"

/** Three parameters a row stays below the lowest limit of any database, which is 2,100. */
const ROWS_PER_STATEMENT = 500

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

  return {
    clear: query(sql`DELETE FROM ${table}`),
    copyFrom: (other: string) =>
      query(sql`INSERT INTO ${table} (${key}, content_type, body) SELECT * FROM ${sql(other)}`),

    /** Writes each record, or deletes it if it is undefined. */
    write: Effect.fnUntraced(function*(records: ReadonlyMap<string, MemoryBody | undefined>) {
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
    get pages() {
      return Stream.map(Stream.chunks(this.all), Chunk.toReadonlyArray).pipe(Stream.filter(({ length }) => length > 0))
    },

    /** Every record, in the order of the keys. */
    all: Stream.paginateChunkEffect(
      undefined,
      (after: string | undefined) =>
        Effect.map(page(after), (records) => [Chunk.unsafeFromArray(records), Option.fromNullable(records.at(-1)?.[0])])
    )
  }
}

/** Creates the tables on SQLite and PostgreSQL. Other databases' types differ, so their users do it themselves. */
export const createTables = (
  database: SinkDatabase,
  records: ReadonlyArray<string>,
  state: string
): Effect.Effect<void, SqlError> => {
  const { query, sql } = database
  const bytes = sql.onDialectOrElse({ sqlite: () => "BLOB", pg: () => "BYTEA", orElse: () => undefined })
  if (bytes === undefined) return Effect.void
  const statements = [
    ...records.map((name) => sql`CREATE TABLE IF NOT EXISTS ${sql(name)} (
        key TEXT NOT NULL PRIMARY KEY, content_type TEXT NOT NULL, body ${sql.literal(bytes)} NOT NULL)`),
    sql`CREATE TABLE IF NOT EXISTS ${sql(state)} (
      id INTEGER PRIMARY KEY, version INTEGER NOT NULL, owner TEXT NOT NULL, checkpoint TEXT)`
  ]
  return changingTables(database, Effect.forEach(statements, (statement) => query(statement), { discard: true }))
}

/**
 * On PostgreSQL, two sessions that both find a table missing collide in the catalog, so they take turns. SQLite gets no
 * transaction, which would wait for the write lock even when there is nothing to change.
 */
export const changingTables = <A, E, R>(
  { query, sql, transaction }: SinkDatabase,
  change: Effect.Effect<A, E, R>
): Effect.Effect<A, E | SqlError, R> => {
  const takeTurn = query("SELECT pg_advisory_xact_lock(hashtextextended('datareplication tables', 0))")
  return sql.onDialectOrElse({ pg: () => transaction(Effect.zipRight(takeTurn, change)), orElse: () => change })
}

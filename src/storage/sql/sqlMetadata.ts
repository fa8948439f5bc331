import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as ParseResult from "effect/ParseResult"
import type * as Schema from "effect/Schema"
import type { Database, Row } from "../../database/Database.js"
import { RepositoryError } from "../../model/errors.js"
import { PageId } from "../../model/ids.js"
import { describeIssue } from "../../model/internal/bodyJson.js"
import { type MarkShortCuts, type StreamShortCuts, withShortCuts } from "../internal/shortCuts.js"
import type { Repositories } from "../internal/storeServices.js"
import { type PageRecord, StreamRecord } from "../storedRecords.js"
import { bulkStatement } from "./bulkStatement.js"
import type { Dialect } from "./Dialect.js"
import { MIGRATIONS } from "./migrations.js"

const rowOf = (columns: ReadonlyArray<string>) => `(${columns.map(() => "?").join(", ")})`

/** An INSERT that replaces the rows with the same first `keys` columns. */
export const upsert = (
  table: string,
  keys: number,
  columns: ReadonlyArray<string>,
  values = rowOf(columns)
) => `INSERT INTO ${table} (${columns.join(", ")}) VALUES ${values}
   ON CONFLICT (${columns.slice(0, keys).join(", ")})
   DO UPDATE SET ${columns.slice(keys).map((column) => `${column} = excluded.${column}`).join(", ")}`

/** Decodes the JSON in a table's `record` column. */
export const recordDecoder = <A>(table: string, schema: Schema.Schema<A, string>) => {
  const decode = ParseResult.decodeUnknownEither(schema)
  const damaged = (issue: ParseResult.ParseIssue) =>
    new RepositoryError({ reason: "Failed", detail: `a record in ${table} is damaged: ${describeIssue(issue)}` })
  return (record: unknown): Effect.Effect<A, RepositoryError> => Effect.mapError(decode(record), damaged)
}

/** Selects from a table whose `record` column holds JSON. */
export const recordsOf = <A>(database: Database, table: string, schema: Schema.Schema<A, string>) => {
  const decode = recordDecoder(table, schema)
  return (where: string, ...parameters: ReadonlyArray<unknown>) =>
    Effect.flatMap(
      database.rows(`SELECT record FROM ${table} WHERE ${where}`, parameters),
      Effect.forEach(([record]) => decode(record))
    )
}

const MARK_COLUMNS = ["stream", "end_offset", "mark"]
const STREAM_COLUMNS = ["id", "name", "sweep_at", "format", "record"]
const PAGE_COLUMNS = ["id", "first_offset", "count", "bytes", "last_modified", "boundary"]

const pageOf = ([id, firstOffset, count, bytes, lastModified, boundary]: Row): PageRecord => ({
  id: PageId(Number(id)),
  firstOffset: Number(firstOffset),
  count: Number(count),
  bytes: Number(bytes),
  lastModified: Number(lastModified),
  boundary: String(boundary)
})

/** The page repository, on SQL. */
export const makeSqlPages = (database: Database, dialect: Dialect): Repositories["pages"] => {
  const table = dialect.table("page")
  const marks = dialect.table("mark")
  const saveMark = upsert(marks, 2, MARK_COLUMNS)
  const saveEachMark = bulkStatement(rowOf(MARK_COLUMNS), (values) => upsert(marks, 2, MARK_COLUMNS, values))
  const save = upsert(table, 2, ["stream", ...PAGE_COLUMNS])
  const first = (rest: string) => (stream: number, value: number) =>
    database.rows(`SELECT ${PAGE_COLUMNS.join(", ")} FROM ${table} WHERE stream = ? AND ${rest} LIMIT 1`, [
      stream,
      value
    ])
      .pipe(Effect.map((rows) => Option.map(Arr.head(rows), pageOf)))
  const saveMarks: MarkShortCuts["saveMarks"] = (kept) =>
    saveEachMark(kept, ({ mark, offset, stream }, parameters) => parameters.push(stream, offset, mark), database.run)
  const repository: Repositories["pages"] = {
    get: first("id = ?"),
    findByOffset: first("first_offset <= ? ORDER BY first_offset DESC"),
    findByTime: first("last_modified >= ? ORDER BY last_modified"),
    save: (stream, pages) =>
      Effect.forEach(
        pages,
        (page) =>
          database.run(save, [
            stream,
            page.id,
            page.firstOffset,
            page.count,
            page.bytes,
            page.lastModified,
            page.boundary
          ]),
        {
          discard: true
        }
      ),
    remove: (stream, page) => database.run(`DELETE FROM ${table} WHERE stream = ? AND id = ?`, [stream, page]),
    saveMark: (stream, offset, mark) => database.run(saveMark, [stream, offset, mark]),
    getMark: (stream, offset) =>
      database.rows<readonly [string]>(`SELECT mark FROM ${marks} WHERE stream = ? AND end_offset = ?`, [
        stream,
        offset
      ])
        .pipe(Effect.map((rows) => Option.fromNullable(rows[0]?.[0]))),
    removeMarks: (stream, from, to) =>
      database.run(`DELETE FROM ${marks} WHERE stream = ? AND end_offset BETWEEN ? AND ?`, [stream, from, to])
  }
  return withShortCuts(repository, { saveMarks })
}

/** Takes a third of the schema's time, for thousands of records a batch. If it throws, the schema says what is wrong. */
const parseQuickly = (text: string): StreamRecord => {
  const stream: StreamRecord = JSON.parse(text)
  if (!Number.isFinite(stream.id + stream.revision + stream.timeFloor)) throw new Error("it is no stream's record")
  return stream
}

const streamRowOf = (stream: StreamRecord) => [
  stream.id,
  stream.deleted ? null : stream.name,
  stream.sweepAt ?? null,
  MIGRATIONS.length,
  JSON.stringify(stream)
]

/** The stream repository, on SQL. */
export const makeSqlStreams = (database: Database, dialect: Dialect): Repositories["streams"] => {
  const table = dialect.table("stream")
  const writers = dialect.table("writer")
  const select = recordsOf(database, table, StreamRecord)
  const save = upsert(table, 1, STREAM_COLUMNS)
  const decode = recordDecoder(table, StreamRecord)
  // It leaves the name alone, since SQLite rewrites the index of any column that is set.
  const saveEach = bulkStatement(
    rowOf(STREAM_COLUMNS),
    (values) => `INSERT INTO ${table} (${STREAM_COLUMNS.join(", ")}) VALUES ${values}
      ON CONFLICT (id) DO UPDATE SET sweep_at = excluded.sweep_at, record = excluded.record`
  )
  const saveWriter = upsert(writers, 2, ["stream", "id", "epoch", "seq"])
  const shortCuts: StreamShortCuts = {
    getMany: (names) =>
      Effect.flatMap(
        database.rows<readonly [string]>(`SELECT record FROM ${table} WHERE name ${dialect.inList}`, [
          JSON.stringify(names)
        ]),
        (rows) =>
          Effect.orElse(
            Effect.try(() => rows.map(([text]) => parseQuickly(text))),
            () => Effect.forEach(rows, ([text]) => decode(text))
          )
      ),
    saveCaptured: (streams) =>
      saveEach(streams, (stream, parameters) => parameters.push(...streamRowOf(stream)), database.run)
  }
  const repository: Repositories["streams"] = {
    get: (name) => Effect.map(select("name = ?", name), Arr.head),
    getById: (id) => Effect.map(select("id = ?", id), Arr.head),
    list: (after, limit) => select("id > ? ORDER BY id LIMIT ?", after, limit),
    listDue: (now, limit) => select("sweep_at <= ? ORDER BY sweep_at LIMIT ?", now, limit),
    save: (stream) => dialect.saveStream(stream, save, streamRowOf(stream)),
    remove: (id) =>
      Effect.zipRight(
        database.run(`DELETE FROM ${writers} WHERE stream = ?`, [id]),
        database.run(`DELETE FROM ${table} WHERE id = ?`, [id])
      ),
    getWriter: (stream, id) =>
      database.rows(`SELECT epoch, seq FROM ${writers} WHERE stream = ? AND id = ?`, [stream, id]).pipe(
        Effect.map((rows) =>
          Option.map(Arr.head(rows), ([epoch, seq]) => ({ id, epoch: Number(epoch), seq: Number(seq) }))
        )
      ),
    saveWriter: (stream, { epoch, id, seq }) => database.run(saveWriter, [stream, id, epoch, seq]),
    removeWriter: (stream, id) => database.run(`DELETE FROM ${writers} WHERE stream = ? AND id = ?`, [stream, id])
  }
  return withShortCuts(repository, shortCuts)
}

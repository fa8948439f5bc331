// The reads and removals on the table that has one row for each entity. Each dialect has its own writes.

import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type { Database } from "../../database/Database.js"
import { repositoryError } from "../../database/databaseErrors.js"
import type { Operation } from "../../model/Entity.js"
import type { ContentId, PageId, StreamId } from "../../model/ids.js"
import { wrapBytes } from "../../model/internal/bodyMemory.js"
import { NO_HEADERS } from "../../wire/entities/entityHeaders.js"
import { StoredHeaders } from "../runs/runContent.js"
import type { PageAssignment, StoredEntity } from "../storedRecords.js"
import { type Dialect, type Integer, pageColumn } from "./Dialect.js"

type EntityRow = readonly [ContentId, Integer, Operation, string, string | null, string | null, Uint8Array]

/** What `ASSIGNMENT_COLUMNS` select. */
export type AssignmentRow = readonly [ContentId, Integer, Integer | null, Integer]

/** The columns of a `PageAssignment`. */
export const ASSIGNMENT_COLUMNS = "content_id, last_modified, original_last_modified, content_length"

const decodeHeaders = Schema.decodeUnknownSync(Schema.parseJson(StoredHeaders))

const entityOf = ([contentId, time, operation, contentType, key, headers, body]: EntityRow): StoredEntity => ({
  header: {
    contentId,
    operation,
    lastModified: Number(time),
    key: key ?? undefined,
    extraHeaders: headers === null ? NO_HEADERS : decodeHeaders(headers)
  },
  body: wrapBytes(body, contentType)
})

/** The assignment in a row of this page, or of none. */
export const assignmentIn = (
  [contentId, time, original, length]: readonly [...AssignmentRow, ...ReadonlyArray<unknown>],
  pageId?: PageId
): PageAssignment => ({
  contentId,
  lastModified: Number(time),
  originalLastModified: original === null ? undefined : Number(original),
  contentLength: Number(length),
  pageId
})

/** The operations on the entities that are rows. */
export type EntityRows = ReturnType<typeof makeEntityRows>

/** Makes the operations on the entities that are rows. */
export const makeEntityRows = (database: Database, dialect: Dialect) => {
  const table = dialect.table("entity")
  const withIds = `FROM ${table} WHERE ${dialect.withIds}`
  // A page that was growing at an upgrade has rows under both of its numbers, the older ones under the lower.
  const inPage = `FROM ${table} WHERE page IN (?, ?) AND stream = ?`
  const pageOf = (stream: StreamId, page: PageId) => [page, pageColumn(page), stream]
  const inOrder = "ORDER BY page, last_modified"

  const entities = (rest: string, parameters: ReadonlyArray<unknown>) =>
    database.rows<EntityRow>(
      `SELECT content_id, last_modified, operation, content_type, entity_key, headers, body ${inPage} ${rest}`,
      parameters
    ).pipe(Effect.tryMap({ try: (rows) => rows.map(entityOf), catch: repositoryError }))

  return {
    /** The rows of a page between two times, both included. */
    between: (stream: StreamId, page: PageId, from: number, to: number) =>
      entities(`AND last_modified BETWEEN ? AND ? ${inOrder}, content_id`, [...pageOf(stream, page), from, to]),
    /** `count` rows of a page after the first `skip`, or none if the page has runs too. */
    rangeWithoutRuns: (stream: StreamId, page: PageId, skip: number, count: number) =>
      entities(
        // The subquery skips within the index, and loads none of the bodies that it passes.
        `AND last_modified >= (SELECT last_modified ${inPage}
           AND NOT EXISTS (SELECT 1 FROM ${
             dialect.table("run")
           } WHERE page = ? AND stream = ?) ${inOrder} LIMIT 1 OFFSET ?)
         ${inOrder} LIMIT ?`,
        [...pageOf(stream, page), ...pageOf(stream, page), page, stream, skip, count]
      ),
    /** The times of a page's rows, in any order. They come as one value, since there may be thousands. */
    times: (stream: StreamId, page: PageId) =>
      database.rows<readonly [string | null]>(`SELECT ${dialect.joinedTimes} ${inPage}`, pageOf(stream, page)).pipe(
        Effect.map(([row]) => row![0]?.split(",").map(Number) ?? [])
      ),
    assignments: (stream: StreamId, page: PageId) =>
      database.rows<AssignmentRow>(
        `SELECT ${ASSIGNMENT_COLUMNS} ${inPage} ${inOrder}, content_id`,
        pageOf(stream, page)
      )
        .pipe(Effect.map((rows) => rows.map((row) => assignmentIn(row, page)))),
    known: (stream: StreamId, ids: ReadonlyArray<ContentId>) =>
      database.rows<readonly [ContentId]>(`SELECT content_id ${withIds}`, [stream, JSON.stringify(ids)]).pipe(
        Effect.map((rows) => rows.map(([id]) => id))
      ),
    remove: (stream: StreamId, ids: ReadonlyArray<ContentId>) =>
      database.run(`DELETE ${withIds}`, [stream, JSON.stringify(ids)])
  }
}

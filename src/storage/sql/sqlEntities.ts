import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type { Database } from "../../database/Database.js"
import { repositoryError } from "../../database/databaseErrors.js"
import type { Operation } from "../../model/Entity.js"
import { type ContentId, type PageId, StreamId } from "../../model/ids.js"
import { loadBodies, wrapBytes } from "../../model/internal/bodyMemory.js"
import { NO_HEADERS } from "../../wire/entities/entityHeaders.js"
import type { Repositories } from "../internal/storeServices.js"
import type { PageAssignment, StoredEntity } from "../storedRecords.js"
import { type Dialect, UNASSIGNED } from "./Dialect.js"

/** PostgreSQL hands 64-bit integers over as strings. */
type Integer = number | string

type EntityRow = readonly [ContentId, Integer, Operation, string, string | null, string | null, Uint8Array]
type AssignmentRow = readonly [ContentId, Integer, Integer | null, Integer]

const decodeHeaders = Schema.decodeUnknownSync(
  Schema.parseJson(
    Schema.declare((value): value is Record<string, string> =>
      typeof value === "object" && value !== null && Object.values(value).every((text) => typeof text === "string")
    )
  )
)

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

const assignmentOf = (pageId?: PageId) => ([contentId, time, original, length]: AssignmentRow): PageAssignment => ({
  contentId,
  lastModified: Number(time),
  originalLastModified: original === null ? undefined : Number(original),
  contentLength: Number(length),
  pageId
})

/** The entity repository and its index, on SQL. */
export const makeSqlEntities = (database: Database, dialect: Dialect): Pick<Repositories, "entities" | "index"> => {
  const table = dialect.table("entity")
  const inPage = `FROM ${table} WHERE page = ? AND stream = ?`
  const withIds = `FROM ${table} WHERE ${dialect.withIds}`
  const inOrder = "ORDER BY last_modified, content_id"

  const entities = (rest: string, parameters: ReadonlyArray<unknown>) =>
    database.rows<EntityRow>(
      `SELECT content_id, last_modified, operation, content_type, entity_key, headers, body ${inPage} ${rest}`,
      parameters
    ).pipe(Effect.tryMap({ try: (rows) => rows.map(entityOf), catch: repositoryError }))

  const assignments = (stream: StreamId, page: PageId | undefined, limit: number) =>
    database.rows<AssignmentRow>(
      `SELECT content_id, last_modified, original_last_modified, content_length ${inPage}
       ${page === undefined ? `ORDER BY ${dialect.backlogOrder}` : inOrder} LIMIT ?`,
      [page ?? UNASSIGNED, stream, limit]
    ).pipe(Effect.map((rows) => rows.map(assignmentOf(page))))

  return {
    entities: {
      append: (stream, appended) =>
        loadBodies(appended).pipe(
          Effect.mapError(repositoryError),
          Effect.flatMap((loaded) => dialect.insertEntities(stream, loaded))
        ),
      get: (stream, page) => entities(inOrder, [page, stream]),
      getUnassigned: (stream, limit) => assignments(stream, undefined, limit),
      getPageAssignments: (stream, page) => assignments(stream, page, Number.MAX_SAFE_INTEGER),
      savePageAssignments: dialect.updateAssignments
    },
    index: {
      // The subquery skips within the index, and loads none of the bodies that it passes.
      getRange: (stream, page, skip, count) =>
        entities(
          `AND last_modified >= (SELECT last_modified ${inPage} ORDER BY last_modified LIMIT 1 OFFSET ?)
           ORDER BY last_modified LIMIT ?`,
          [page, stream, page, stream, skip, count]
        ),
      findKnown: (stream, ids) =>
        database.rows<readonly [ContentId]>(`SELECT content_id ${withIds}`, [stream, JSON.stringify(ids)]).pipe(
          Effect.map((rows) => rows.map(([id]) => id))
        ),
      newestUnassigned: (stream) =>
        database.rows(`SELECT last_modified ${inPage} ORDER BY last_modified DESC LIMIT 1`, [UNASSIGNED, stream]).pipe(
          Effect.map((rows) => Option.map(Arr.head(rows), ([time]) => Number(time)))
        ),
      streamsWithUnassigned: database.rows(`SELECT DISTINCT stream FROM ${table} WHERE page = ?`, [UNASSIGNED]).pipe(
        Effect.map((rows) => rows.map(([stream]) => StreamId(Number(stream))))
      ),
      remove: (stream, ids) => database.run(`DELETE ${withIds}`, [stream, JSON.stringify(ids)])
    }
  }
}

import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { bulkStatement } from "../sql/bulkStatement.js"
import { type Dialect, ENTITY_COLUMNS, headersColumn, pageColumn, WHOLE_BACKLOG } from "../sql/Dialect.js"
import type { PageAssignment } from "../storedRecords.js"

const ENTITY = "datareplication_entity"

// OR FAIL spares SQLite a journal for undoing each statement, since the transaction around them is undone as a whole.
// In a user's transaction only the statement may be undone, which takes that journal.
const inserting = (onError: "FAIL" | "ABORT") =>
  bulkStatement(
    "(?,?,?,?,?,?,?,?,?,?)",
    (values) => `INSERT OR ${onError} INTO ${ENTITY} (${ENTITY_COLUMNS}) VALUES ${values} ON CONFLICT DO NOTHING`
  )
const insertOwn = inserting("FAIL")
const insertShared = inserting("ABORT")

const update = bulkStatement(
  "(?,?,?,?,?)",
  (
    values
  ) => `UPDATE OR FAIL ${ENTITY} SET page = v.column3, last_modified = v.column4, original_last_modified = v.column5
   FROM (VALUES ${values}) AS v WHERE stream = v.column1 AND content_id = v.column2`
)

/** SQLite's SQL. Tables share the user's namespace, so they carry a prefix. */
export const sqliteDialect = (database: Database): Dialect => ({
  table: (name) => `datareplication_${name}`,
  index: (name) => `datareplication_${name}`,
  types: { integer: "INTEGER", text: "TEXT", bytes: "BLOB" },
  locksBlockThread: true,
  isInstalled: Effect.map(
    database.rows("SELECT 1 FROM sqlite_master WHERE name = 'datareplication_format'"),
    (rows) => rows.length > 0
  ),
  // The transaction holds the only write lock already.
  beginMigration: Effect.void,
  requireFormat: [
    `CREATE TRIGGER datareplication_stream_format BEFORE INSERT ON datareplication_stream WHEN NEW.format IS NULL
     BEGIN SELECT RAISE(ABORT, 'the store has a newer format; upgrade effect-datareplication'); END`
  ],
  requireFormat3: [
    "DROP TRIGGER IF EXISTS datareplication_stream_format",
    `CREATE TRIGGER datareplication_stream_format BEFORE INSERT ON datareplication_stream WHEN ifnull(NEW.format, 1) < 3
     BEGIN SELECT RAISE(ABORT, 'the store has a newer format; upgrade effect-datareplication'); END`
  ],
  withIds: "stream = ? AND content_id IN (SELECT value FROM json_each(?))",
  inList: "IN (SELECT value FROM json_each(?))",
  insertEntities: (stream, entities, places) =>
    Effect.flatMap(
      database.inUserTransaction,
      (isShared) =>
        (isShared ? insertShared : insertOwn)(entities, (entity, parameters, index) => {
          const { body, header } = entity
          parameters.push(
            typeof stream === "number" ? stream : stream[index],
            pageColumn(places?.[index]!.pageId),
            header.contentId,
            (places?.[index] ?? header).lastModified,
            body.contentLength,
            header.operation,
            body.contentType,
            header.key ?? null,
            headersColumn(entity),
            body.bytes()
          )
        }, database.run)
    ),
  saveStream: (_, statement, parameters) => database.run(statement, parameters),
  runTable: [],
  arrival: "NULL",
  nextArrival: "NULL",
  joinedTimes: "group_concat(last_modified)",
  isOrderedByTime: true,
  backlogOrder: "last_modified, content_id",
  readBacklog: (_, read) => read(WHOLE_BACKLOG),
  noteReturn: Effect.void,
  outboxTables: [],
  updateAssignments: (stream, assignments) =>
    update(assignments, ({ contentId, lastModified, originalLastModified, pageId }: PageAssignment, parameters) => {
      parameters.push(stream, contentId, pageColumn(pageId), lastModified, originalLastModified ?? null)
    }, database.run)
})

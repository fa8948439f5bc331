import * as Effect from "effect/Effect"
import type { Loaded } from "../../model/bodyMemory.js"
import type { StoredEntity } from "../records.js"
import type { Database } from "./Database.js"
import { type Dialect, ENTITY_COLUMNS, headersColumn, UNASSIGNED } from "./Dialect.js"

/** Keeps one statement's parameter far below the 1 GB that PostgreSQL takes. */
const MOST_BYTES_PER_STATEMENT = 32 * 1024 * 1024

/** Turns `?` into `$1`, `$2` and so on. No statement of ours has a question mark in a string. */
export const numberedPlaceholders = (statement: string): string => {
  let count = 0
  return statement.replaceAll("?", () => `$${++count}`)
}

/** SQL for the 64-bit key of an advisory lock with the given name. */
export const lockKey = (name: string): string => `hashtextextended(${name}, 0)`

function* bySize(entities: ReadonlyArray<Loaded<StoredEntity>>) {
  for (let start = 0, end = 0; start < entities.length; start = end) {
    for (let bytes = 0; end < entities.length && bytes < MOST_BYTES_PER_STATEMENT; end++) {
      bytes += entities[end]!.body.contentLength
    }
    yield entities.slice(start, end)
  }
}

/** An array literal of integers, which the driver would otherwise quote one by one. */
const integers = (values: ReadonlyArray<number>) => `{${values.join(",")}}`

/** PostgreSQL's SQL. `schema` is a plain lower-case name. */
export const postgresDialect = (database: Database, schema: string): Dialect => {
  const table = (name: string) => `"${schema}".datareplication_${name}`
  const entity = table("entity")
  // The bodies travel as one binary parameter; an array of them would be sent as hexadecimal text.
  const insert = `INSERT INTO ${entity} (${ENTITY_COLUMNS})
    SELECT ?::bigint, ${UNASSIGNED}, id, time, length, operation, type, key, headers, substring(?::bytea FROM start FOR length)
    FROM unnest(?::text[], ?::bigint[], ?::int[], ?::int[], ?::text[], ?::text[], ?::text[], ?::text[])
      AS v(id, time, start, length, operation, type, key, headers)
    ON CONFLICT DO NOTHING`
  // Without a join: the planner misjudges a young stream's size, and would then read all of it for every batch.
  const withIds = `ctid = ANY (ARRAY(
    SELECT (SELECT ctid FROM ${entity} WHERE stream = ? AND content_id = id) FROM json_array_elements_text(?::json) AS id))`
  const update = `UPDATE ${entity} SET (page, last_modified, original_last_modified) = (
      SELECT (place -> 0)::bigint, (place -> 1)::bigint, (place -> 2)::bigint
      FROM jsonb_extract_path(?::jsonb, content_id) AS place)
    WHERE ${withIds}`

  return {
    table,
    index: (name) => `datareplication_${name}`,
    types: { integer: "BIGINT", text: `TEXT COLLATE "C"`, bytes: "BYTEA" },
    // Reads the catalog itself: `to_regclass` may answer from a cache that is older than the migration lock.
    isInstalled: database.rows(
      "SELECT 1 FROM pg_catalog.pg_tables WHERE schemaname = ? AND tablename = 'datareplication_format'",
      [schema]
    ).pipe(Effect.map((rows) => rows.length > 0)),
    beginMigration: Effect.gen(function*() {
      yield* database.run(`SELECT pg_advisory_xact_lock(${lockKey("?")})`, [`${schema} migration`])
      // IF NOT EXISTS would ask for the right to create schemas even when an administrator has made this one.
      const existing = yield* database.rows("SELECT 1 FROM pg_catalog.pg_namespace WHERE nspname = ?", [schema])
      if (existing.length === 0) yield* database.run(`CREATE SCHEMA "${schema}"`)
    }),
    requireFormat: [
      `ALTER TABLE ${table("stream")} ADD CONSTRAINT "the store has a newer format; upgrade effect-datareplication"
       CHECK (format IS NOT NULL) NOT VALID`
    ],
    withIds,
    insertEntities: (stream, entities) =>
      Effect.forEach(bySize(entities), (batch) => {
        let next = 1
        return database.run(insert, [
          stream,
          Buffer.concat(batch.map(({ body }) => body.bytes())),
          batch.map(({ header }) => header.contentId),
          integers(batch.map(({ header }) => header.lastModified)),
          integers(batch.map(({ body }) => (next += body.contentLength) - body.contentLength)),
          integers(batch.map(({ body }) => body.contentLength)),
          `{${batch.map(({ header }) => header.operation).join(",")}}`,
          batch.map(({ body }) => body.contentType),
          batch.map(({ header }) => header.key ?? null),
          batch.map(headersColumn)
        ])
      }, { discard: true }),
    updateAssignments: (stream, assignments) => {
      const places = assignments.map((
        { contentId, lastModified, originalLastModified: original, pageId = UNASSIGNED }
      ) => `${JSON.stringify(contentId)}:[${pageId},${lastModified}${original === undefined ? "" : `,${original}`}]`)
      return database.run(update, [
        `{${places.join(",")}}`,
        stream,
        JSON.stringify(assignments.map((each) => each.contentId))
      ])
    }
  }
}

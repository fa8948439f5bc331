import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { Database } from "../../database/Database.js"
import type { Loaded } from "../../model/internal/bodyMemory.js"
import { type Dialect, ENTITY_COLUMNS, headersColumn, pageColumn, UNASSIGNED } from "../sql/Dialect.js"
import type { PageAssignment, StoredEntity } from "../storedRecords.js"
import { postgresBacklog } from "./postgresBacklog.js"

/** Keeps one statement's parameter far below the 1 GB that PostgreSQL takes. */
const MOST_BYTES_PER_STATEMENT = 32 * 1024 * 1024

/** A constraint whose name is the message that an older release shows. */
const NEWER_FORMAT = '"the store has a newer format; upgrade effect-datareplication"'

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
    yield [start, end] as const
  }
}

/** An array literal of integers, which the driver would otherwise quote one by one. */
const integers = (values: ReadonlyArray<number>) => `{${values.join(",")}}`

/**
 * Provided within a publisher's section, whose entities are ordered by their arrival and not by any node's clock. It is
 * no parameter of `append`, because a user's wrapper would not pass that on, and entities would change their order.
 */
export class PublishingSection
  extends Context.Tag("effect-datareplication/PublishingSection")<PublishingSection, true>()
{}

/** A table's name. `schema` is a plain lower-case name. */
export const tableIn = (schema: string, name: string): string => `"${schema}".datareplication_${name}`

/**
 * An INSERT of a batch, whose parameters come from `insertParameters`. `target` selects the `id` of the stream of
 * the batch's `v.n`th entity, or nothing. The bodies travel as one binary parameter; an array of them would be
 * sent as hexadecimal text.
 */
export const insertStatement = (
  schema: string,
  target: string,
  arrival: "next" | "none",
  onConflict = "DO NOTHING"
): string => `INSERT INTO ${tableIn(schema, "entity")} (${ENTITY_COLUMNS}, arrival)
    SELECT target.id, page, v.id, time, length, operation, type, key, headers,
      substring(?::bytea FROM start FOR length), ${
        arrival === "next" ? `nextval('${tableIn(schema, "arrival")}')` : "NULL"
      }
    FROM unnest(?::text[], ?::bigint[], ?::bigint[], ?::int[], ?::int[], ?::text[], ?::text[], ?::text[], ?::text[])
      WITH ORDINALITY AS v(id, page, time, start, length, operation, type, key, headers, n), ${target} AS target
    ON CONFLICT ${onConflict}`

/**
 * A publisher takes no turn at the stream's lock, so it may have stored a content ID since an append looked for that.
 * The page has counted the append's entity, which therefore replaces the one that waits.
 */
const REPLACE_WAITING =
  `(content_id, stream) DO UPDATE SET page = excluded.page, last_modified = excluded.last_modified,
    content_length = excluded.content_length, operation = excluded.operation, content_type = excluded.content_type,
    entity_key = excluded.entity_key, headers = excluded.headers, body = excluded.body
  WHERE datareplication_entity.page = ${UNASSIGNED}`

/** The parameters of each `insertStatement` that these entities take. With `streams`, the last is an array of those. */
export function* insertParameters(
  entities: ReadonlyArray<Loaded<StoredEntity>>,
  places?: ReadonlyArray<PageAssignment>,
  streams?: ReadonlyArray<number>
): Generator<Array<unknown>> {
  for (const [start, end] of bySize(entities)) {
    const batch = entities.slice(start, end)
    const placed = places?.slice(start, end)
    // Where each body starts among the joined bodies. SQL counts from 1.
    const starts: Array<number> = []
    let next = 1
    for (const { body } of batch) {
      starts.push(next)
      next += body.contentLength
    }
    yield [
      Buffer.concat(batch.map(({ body }) => body.bytes())),
      batch.map(({ header }) => header.contentId),
      integers(batch.map((_, index) => pageColumn(placed?.[index]!.pageId))),
      integers(batch.map(({ header }, index) => (placed?.[index] ?? header).lastModified)),
      integers(starts),
      integers(batch.map(({ body }) => body.contentLength)),
      `{${batch.map(({ header }) => header.operation).join(",")}}`,
      batch.map(({ body }) => body.contentType),
      batch.map(({ header }) => header.key ?? null),
      batch.map(headersColumn),
      ...streams ? [integers(streams.slice(start, end))] : []
    ]
  }
}

/** A statement that gives each role the rights to a new table that it has to an old one, as its owner too. */
const shareAccess = (old: string, added: string) => `DO $$ DECLARE granted record; BEGIN
    FOR granted IN SELECT acl.* FROM pg_catalog.pg_class, aclexplode(coalesce(relacl, acldefault('r', relowner))) AS acl
      WHERE oid = '${old}'::regclass
    LOOP
      EXECUTE format('GRANT %s ON ${added} TO %s', granted.privilege_type,
        CASE granted.grantee WHEN 0 THEN 'PUBLIC' ELSE granted.grantee::regrole::text END);
    END LOOP;
  END $$`

/** PostgreSQL's SQL. */
export const postgresDialect = (database: Database, schema: string): Dialect => {
  const table = (name: string) => tableIn(schema, name)
  const entity = table("entity")
  const open = table("open_stream")
  const oneStream = "(SELECT ?::bigint AS id)"
  const insertPublished = insertStatement(schema, oneStream, "next")
  const insertOther = insertStatement(schema, oneStream, "none")
  const insertPlaced = insertStatement(schema, oneStream, "none", REPLACE_WAITING)
  const insertInMany = insertStatement(schema, "LATERAL (SELECT (?::bigint[])[v.n] AS id)", "none")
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
    locksBlockThread: false,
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
      `ALTER TABLE ${table("stream")} ADD CONSTRAINT ${NEWER_FORMAT} CHECK (format IS NOT NULL) NOT VALID`
    ],
    requireFormat3: [
      `ALTER TABLE ${table("stream")} DROP CONSTRAINT IF EXISTS ${NEWER_FORMAT},
       ADD CONSTRAINT ${NEWER_FORMAT} CHECK (coalesce(format, 1) >= 3) NOT VALID`,
      // It has no key, so a publication of all tables would refuse its UPDATE.
      `ALTER TABLE ${table("format")} REPLICA IDENTITY FULL`
    ],
    withIds,
    inList: "= ANY (ARRAY(SELECT json_array_elements_text(?::json)))",
    outboxTables: [
      // A row for each stream that takes entities. It changes only when the stream is closed or deleted, so a publisher
      // can lock it at any isolation level without conflicting with assignment.
      `CREATE TABLE ${open} (id BIGINT PRIMARY KEY, name TEXT COLLATE "C" NOT NULL UNIQUE, expires BOOLEAN NOT NULL)`,
      `INSERT INTO ${open} SELECT id, name, record LIKE '%"expiresAt":%'
       FROM ${table("stream")} WHERE name IS NOT NULL AND record LIKE '%"closed":false%'`,
      // The default numbers what a publisher of format 1 stores, too.
      // A tool that has dropped the store's tables leaves it and the function behind.
      `CREATE SEQUENCE IF NOT EXISTS ${table("arrival")}`,
      `GRANT USAGE ON SEQUENCE ${table("arrival")} TO PUBLIC`,
      `ALTER TABLE ${entity} ADD COLUMN arrival BIGINT, ALTER COLUMN arrival SET DEFAULT nextval('${
        table("arrival")
      }')`,
      `CREATE INDEX datareplication_entity_backlog ON ${entity} (stream, arrival NULLS FIRST, last_modified)
       WHERE page = ${UNASSIGNED}`,
      // Most transactions publish one entity, and planning a statement costs more than running this. Its row lock fails
      // a transaction whose snapshot still shows a stream that has been closed since.
      `CREATE OR REPLACE FUNCTION ${tableIn(schema, "publish")}(
         lock_name text, channel text, payload text, stream_name text, id text, micros bigint, operation text, type text, key text, headers text, body bytea)
       RETURNS boolean LANGUAGE plpgsql AS $$
       DECLARE target bigint; ignored text;
       BEGIN
         ignored := pg_advisory_xact_lock_shared(${lockKey("lock_name")})::text || pg_notify(channel, payload)::text;
         IF current_setting('transaction_isolation') = 'read committed' THEN
           INSERT INTO ${entity} (${ENTITY_COLUMNS})
           SELECT open.id, ${UNASSIGNED}, $5, micros, length($11), $7, type, key, $10, $11 FROM ${open} AS open WHERE name = stream_name AND NOT expires
           ON CONFLICT DO NOTHING;
           IF FOUND THEN RETURN true; END IF;
         END IF;
         SELECT open.id INTO target FROM ${open} AS open WHERE name = stream_name AND NOT expires FOR KEY SHARE;
         IF NOT FOUND THEN RETURN false; END IF;
         INSERT INTO ${entity} (${ENTITY_COLUMNS}) VALUES (target, ${UNASSIGNED}, $5, micros, length($11), $7, type, key, $10, $11) ON CONFLICT DO NOTHING;
         RETURN true;
       END $$`
    ],
    runTable: [
      // Runs and the pages of snapshots are compressed already.
      `ALTER TABLE ${table("run")} ALTER COLUMN content SET STORAGE EXTERNAL`,
      `ALTER TABLE ${table("snapshot_part")} ALTER COLUMN bytes SET STORAGE EXTERNAL`,
      `CREATE INDEX datareplication_run_backlog ON ${table("run")} (stream, arrival NULLS FIRST, last_modified)
       WHERE page = ${UNASSIGNED}`,
      `CREATE SEQUENCE IF NOT EXISTS ${table("returns")}`,
      `GRANT USAGE ON SEQUENCE ${table("returns")} TO PUBLIC`,
      shareAccess(entity, table("run")),
      shareAccess(table("capture"), table("unsettled"))
    ],
    arrival: "arrival",
    nextArrival: `nextval('${table("arrival")}')`,
    joinedTimes: "string_agg(last_modified::text, ',')",
    isOrderedByTime: false,
    backlogOrder: "arrival NULLS FIRST, last_modified, content_id",
    ...postgresBacklog(database, table),
    saveStream: ({ closed, deleted, expiresAt, id, isCaptured, name }, statement, parameters) =>
      closed || deleted || isCaptured
        ? database.run(`WITH saved AS (${statement}) DELETE FROM ${open} WHERE id = ?`, [...parameters, id])
        : database.run(`WITH saved AS (${statement}) INSERT INTO ${open} VALUES (?, ?, ?) ON CONFLICT DO NOTHING`, [
          ...parameters,
          id,
          name,
          expiresAt !== undefined
        ]),
    insertEntities: Effect.fnUntraced(function*(stream, entities, places) {
      if (typeof stream !== "number") {
        for (const parameters of insertParameters(entities, places, stream)) {
          yield* database.run(insertInMany, parameters)
        }
        return
      }
      const isPublishing = Option.isSome(yield* Effect.serviceOption(PublishingSection))
      const insertWaiting = isPublishing ? insertPublished : insertOther
      const insert = places ? insertPlaced : insertWaiting
      for (const parameters of insertParameters(entities, places)) yield* database.run(insert, [...parameters, stream])
    }),
    updateAssignments: (stream, assignments) => {
      const places = assignments.map((
        { contentId, lastModified, originalLastModified: original, pageId }
      ) =>
        `${JSON.stringify(contentId)}:[${pageColumn(pageId)},${lastModified}${
          original === undefined ? "" : `,${original}`
        }]`
      )
      return database.run(update, [
        `{${places.join(",")}}`,
        stream,
        JSON.stringify(assignments.map((each) => each.contentId))
      ])
    }
  }
}

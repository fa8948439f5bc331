import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Predicate from "effect/Predicate"
import { postgresColumns } from "../../database/catalog.js"
import type { Database } from "../../database/Database.js"
import { quoteName } from "../../database/names.js"
import { fieldsOfRow, jsonOfPostgres } from "../../database/postgres/postgresValues.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { describe } from "../../internal/safeText.js"
import type { Change } from "../../model/Entity.js"
import { InvalidInput, RepositoryError } from "../../model/errors.js"
import { tableIn } from "../../storage/postgres/postgresDialect.js"
import {
  aboutTable,
  badFilter,
  BATCH_BYTES,
  BATCH_ROWS,
  changeMaker,
  chooseColumns,
  converting,
  describeTable,
  filterOf,
  MOST_ROW_BYTES,
  rowTooLarge
} from "../internal/capturedRows.js"
import type { Capture, CaptureDefinition, CaptureDialect, CaptureFailure } from "../internal/CaptureSource.js"
import { findPostgresTable, inspectPostgresTable, postgresSignature } from "./postgresCatalog.js"
import { qualifiedName, quoteAnyText, rowText, settingsFor, triggerBody } from "./postgresTriggers.js"

/** Writers queue behind our wait for the table's lock. It is just long enough for autovacuum to give way. */
const LOCK_TIMEOUT = "SET LOCAL lock_timeout = '1500ms'"
/** A seed fetches larger rows one at a time, so that a batch has a bounded size. */
const SMALL_ROW_BYTES = 16 * 1024
/** Few enough that their objects die young. */
const FETCHED_ROWS = 1000

const explainRefusal = (error: CaptureFailure): CaptureFailure => {
  const code = error._tag === "RepositoryError" && Predicate.hasProperty(error.cause, "code")
    ? error.cause.code
    : undefined
  if (code === "55P03") {
    return new RepositoryError({
      reason: "Unavailable",
      detail: "gave up waiting for a lock on the table, which a long transaction holds; try again when it has ended"
    })
  }
  return code === "42501" ? new InvalidInput({ detail: `a right is missing: ${describe(error.cause)}` }) : error
}

/** Capture on PostgreSQL. `stable` starts transactions that see one moment. */
export const postgresCapture = (database: Database, stable: Database, schema: string): CaptureDialect => {
  const { query } = database
  const pendingTable = (id: string) => tableIn(schema, `pending_${id}`)
  const routine = (id: string) => `${tableIn(schema, `capture_${id}`)}()`
  const runAll = (statements: ReadonlyArray<string>) =>
    Effect.forEach(statements, (statement) => query(statement), { discard: true })

  const checkFilter = (definition: CaptureDefinition) => {
    const trial = `"${schema}".${quoteName(definition.table)}`
    return query(`CREATE TABLE ${trial} (LIKE ${qualifiedName(definition)})`).pipe(
      Effect.zipRight(
        Effect.mapError(query(`CREATE INDEX ON ${trial} ((1)) WHERE ${filterOf(definition)}`), badFilter)
      ),
      Effect.zipRight(query(`DROP TABLE ${trial}`))
    )
  }

  /** The search path that a capture was first installed with, so that its filter means the same on every node. */
  const searchPath = (id: string) =>
    Effect.map(
      query<readonly [string]>(
        `SELECT coalesce(
           (SELECT substr(setting, 13) FROM pg_catalog.pg_proc, unnest(proconfig) AS setting WHERE oid = to_regprocedure($1) AND starts_with(setting, 'search_path=')),
           concat_ws(', ', 'pg_catalog', (SELECT string_agg(quote_ident(name), ', ') FROM unnest(current_schemas(false)) AS name), 'pg_temp'))`,
        [routine(id)]
      ),
      (rows) => `search_path = ${rows[0]![0]}`
    )

  const install = Effect.fnUntraced(function*(id: string, definition: CaptureDefinition) {
    const table = qualifiedName(definition)
    const pending = pendingTable(id)
    yield* Effect.zipRight(query(LOCK_TIMEOUT), inspectPostgresTable(database, definition))
    // Once we have it, whatever earlier triggers have recorded is committed, and so is covered by the seed.
    yield* query(`LOCK TABLE ${table} IN SHARE ROW EXCLUSIVE MODE`)
    const { isKeyDeferrable, leaves } = yield* inspectPostgresTable(database, definition)
    const chosen = yield* chooseColumns(definition, yield* postgresColumns(query, table))
    const description = describeTable("postgres", chosen)
    const settings = [...settingsFor(description, definition), yield* searchPath(id)]
    yield* runAll(settings.map((setting) => `SET LOCAL ${setting}`))
    if (definition.where !== undefined) yield* checkFilter(definition)
    yield* query(`SELECT FROM ${table} LIMIT 0`)
    const strays = yield* query<readonly [string]>(
      `SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass) FROM pg_catalog.pg_trigger
       WHERE tgfoid = to_regprocedure($1) AND tgparentid = 0 AND tgrelid <> ALL ($2::text[]::regclass[])`,
      [routine(id), [table, ...leaves]]
    )
    // Triggers fire in the order of their names, and ALWAYS also covers a session that acts as a replica.
    const trigger = (name: string, when: string, on: string, each: string) => [
      `CREATE OR REPLACE TRIGGER "!datareplication_${id}_${name}" ${when} ON ${on} FOR EACH ${each} EXECUTE FUNCTION ${
        routine(id)
      }`,
      `ALTER TABLE ${on} ENABLE ALWAYS TRIGGER "!datareplication_${id}_${name}"`
    ]
    yield* runAll([
      ...strays.flat(),
      `CREATE TABLE IF NOT EXISTS ${pending} (id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY, gone TEXT, image TEXT, problem TEXT)
       WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, vacuum_truncate = false)`,
      `CREATE OR REPLACE FUNCTION ${routine(id)} RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
       ${settings.map((setting) => `SET ${setting}`).join(" ")} AS ${
         quoteAnyText(triggerBody(definition, chosen, pending, isKeyDeferrable))
       }`,
      ...trigger("row", "AFTER INSERT OR UPDATE OR DELETE", table, "ROW"),
      ...leaves.flatMap((leaf) => trigger("truncate", "BEFORE TRUNCATE", leaf, "STATEMENT"))
    ])
    return description
  }, Effect.mapError(explainRefusal))

  const take = Effect.fnUntraced(function*(capture: Capture) {
    const pending = pendingTable(capture.id)
    const { put, remove } = changeMaker(capture, jsonOfPostgres)
    // One statement, so that what it says about more rows holds for the same moment as the rows that it takes.
    const rows = yield* query<readonly [string | null, string | null, string | null, boolean]>(
      `WITH oldest AS MATERIALIZED (
         SELECT ctid, gone, image, problem, row_number() OVER earlier AS place,
           row_number() OVER earlier <= ${BATCH_ROWS} AND coalesce(sum(octet_length(image)) OVER earlier, 0) < ${BATCH_BYTES} AS fits
         FROM ${pending} WINDOW earlier AS (ORDER BY id ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) ORDER BY id LIMIT ${
           BATCH_ROWS + 1
         }),
       taken AS (DELETE FROM ${pending} WHERE ctid = ANY (ARRAY(SELECT ctid FROM oldest WHERE fits)))
       SELECT gone, image, problem, EXISTS (SELECT FROM oldest WHERE NOT fits) FROM oldest WHERE fits ORDER BY place`
    )
    const changes: Array<Change> = []
    yield* converting(() => {
      for (const [gone, image, problem] of rows) {
        if (problem !== null) throw aboutTable(capture, `has had a change that was not recorded: ${problem}`)
        if (gone !== null) changes.push(remove(fieldsOfRow(gone)))
        if (image !== null) changes.push(put(fieldsOfRow(image)))
      }
    })
    return { changes, hasMore: rows[0]?.[3] ?? false }
  })

  const readRows: CaptureDialect["readRows"] = (capture, check, emit) =>
    stable.transaction(Effect.gen(function*() {
      const table = qualifiedName(capture)
      const image = rowText(quoteName(capture.table), capture.description.columns)
      const { put } = changeMaker(capture, jsonOfPostgres)
      const emitRows = (images: ReadonlyArray<string>) =>
        Effect.flatMap(converting(() => images.map((text) => put(fieldsOfRow(text)))), emit)
      // Before the first query fixes the moment, since TRUNCATE and ALTER would hide rows from an earlier one.
      yield* runAll([LOCK_TIMEOUT, `LOCK TABLE ${table} IN ACCESS SHARE MODE`])
      yield* check
      yield* runAll(
        [...settingsFor(capture.description, capture), yield* searchPath(capture.id)].map((setting) =>
          `SET LOCAL ${setting}`
        )
      )
      yield* query(
        `DECLARE seed NO SCROLL CURSOR FOR
         SELECT CASE WHEN octet_length(image) <= ${SMALL_ROW_BYTES} THEN image ELSE concat_ws(' ', octet_length(image), tableoid, ctid) END
         FROM (SELECT tableoid, ctid, ${image} AS image FROM ${table} WHERE ${filterOf(capture)} OFFSET 0) AS rows`
      )
      const startFetch = Effect.fork(query<readonly [string]>(`FETCH ${FETCHED_ROWS} FROM seed`))
      for (let fetching = yield* startFetch, isLast = false; !isLast;) {
        const texts = (yield* Fiber.join(fetching)).flat()
        const large = texts.filter((text) => !text.startsWith("("))
        for (const [length, partition, place] of large.map((text) => text.split(" "))) {
          if (Number(length) > MOST_ROW_BYTES) return yield* rowTooLarge(capture)
          yield* emitRows(
            (yield* query<readonly [string]>(`SELECT ${image} FROM ${table} WHERE tableoid = $1 AND ctid = $2`, [
              partition,
              place
            ])).flat()
          )
        }
        isLast = texts.length < FETCHED_ROWS
        // The database reads on while this batch is converted.
        if (!isLast) fetching = yield* Effect.zipLeft(startFetch, yieldToEventLoop)
        yield* emitRows(texts.filter((text) => text.startsWith("(")))
      }
      yield* query(`DELETE FROM ${pendingTable(capture.id)}`)
      return Effect.void
    }))

  return {
    find: (name) => findPostgresTable(database, name),
    install,
    uninstall: (id) =>
      Effect.mapError(
        runAll([
          LOCK_TIMEOUT,
          `DROP FUNCTION IF EXISTS ${routine(id)} CASCADE`,
          `DROP TABLE IF EXISTS ${pendingTable(id)}`
        ]),
        explainRefusal
      ),
    signature: (capture) => postgresSignature(database, capture, routine(capture.id)),
    pendingTable,
    take,
    readRows
  }
}

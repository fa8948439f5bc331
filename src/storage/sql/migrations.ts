import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { RepositoryError } from "../../model/errors.js"
import type { Dialect } from "./Dialect.js"

/** The statements that lead from the format before. A released migration never changes; a change is a new one. */
export type Migration = (dialect: Dialect) => ReadonlyArray<string>

const version1: Migration = ({ index, table, types: { bytes, integer, text } }) => [
  `CREATE TABLE ${table("stream")} (
    id ${integer} PRIMARY KEY, name ${text} UNIQUE, sweep_at ${integer}, record TEXT NOT NULL)`,
  `CREATE INDEX ${index("stream_due")} ON ${table("stream")} (sweep_at) WHERE sweep_at IS NOT NULL`,
  `CREATE TABLE ${table("writer")} (
    stream ${integer} NOT NULL, id ${text} NOT NULL, epoch ${integer} NOT NULL, seq ${integer} NOT NULL,
    PRIMARY KEY (stream, id))`,
  `CREATE TABLE ${table("entity")} (
    stream ${integer} NOT NULL, page ${integer} NOT NULL, content_id ${text} NOT NULL,
    last_modified ${integer} NOT NULL, original_last_modified ${integer}, content_length ${integer} NOT NULL,
    operation TEXT NOT NULL, content_type TEXT NOT NULL, entity_key TEXT, headers TEXT, body ${bytes} NOT NULL,
    PRIMARY KEY (content_id, stream))`,
  // The stream leads neither index, so no plan can read a whole feed, and all unassigned entities are one range.
  `CREATE INDEX ${index("entity_order")} ON ${table("entity")} (page, stream, last_modified)`,
  `CREATE TABLE ${table("page")} (
    stream ${integer} NOT NULL, id ${integer} NOT NULL, first_offset ${integer} NOT NULL, count ${integer} NOT NULL,
    bytes ${integer} NOT NULL, last_modified ${integer} NOT NULL, boundary TEXT NOT NULL, PRIMARY KEY (stream, id))`,
  `CREATE INDEX ${index("page_offset")} ON ${table("page")} (stream, first_offset)`,
  `CREATE INDEX ${index("page_time")} ON ${table("page")} (stream, last_modified)`,
  `CREATE TABLE ${table("snapshot")} (
    id ${text} PRIMARY KEY, stream ${integer} NOT NULL, expires_at ${integer}, record TEXT NOT NULL)`,
  `CREATE INDEX ${index("snapshot_stream")} ON ${table("snapshot")} (stream)`,
  `CREATE INDEX ${index("snapshot_due")} ON ${table("snapshot")} (expires_at) WHERE expires_at IS NOT NULL`,
  `CREATE TABLE ${table("snapshot_part")} (
    snapshot ${text} NOT NULL, part ${integer} NOT NULL, bytes ${bytes} NOT NULL, PRIMARY KEY (snapshot, part))`
]

const version2: Migration = ({ outboxTables, requireFormat, table, types: { integer, text } }) => [
  `CREATE TABLE ${table("capture")} (stream ${text} PRIMARY KEY, record TEXT NOT NULL)`,
  `CREATE TABLE ${table("mark")} (
    stream ${integer} NOT NULL, end_offset ${integer} NOT NULL, mark TEXT NOT NULL, PRIMARY KEY (stream, end_offset))`,
  // A node of version 1 that is still running would drop the fields that it does not know from a stream's record.
  // Every change that it could make saves that record in its transaction, so refusing that refuses them all.
  `ALTER TABLE ${table("stream")} ADD COLUMN format INTEGER`,
  ...requireFormat,
  ...outboxTables
]

const version3: Migration = ({ index, requireFormat3, runTable, table, types: { bytes, integer, text } }) => [
  `CREATE TABLE ${table("unsettled")} (capture ${text} NOT NULL, key ${text} NOT NULL, PRIMARY KEY (capture, key))`,
  `CREATE TABLE ${table("run")} (
    stream ${integer} NOT NULL, block ${text} NOT NULL, first_place INTEGER NOT NULL, count INTEGER NOT NULL,
    page ${integer} NOT NULL, last_modified ${integer} NOT NULL, ends_at ${integer} NOT NULL,
    original_last_modified ${integer} NOT NULL, arrival ${integer}, steps TEXT, lengths TEXT NOT NULL,
    content ${bytes} NOT NULL, PRIMARY KEY (block, stream, first_place))`,
  `CREATE INDEX ${index("run_order")} ON ${table("run")} (page, stream, last_modified)`,
  ...runTable,
  ...requireFormat3
]

/** A store's format version is the number of these that it has had. */
export const MIGRATIONS: ReadonlyArray<Migration> = [version1, version2, version3]

/** Brings a store to the current format in one transaction. A current store is only read, so a standby can open it. */
export const migrate = (
  database: Database,
  dialect: Dialect,
  migrations = MIGRATIONS
): Effect.Effect<void, RepositoryError> => {
  const format = dialect.table("format")
  const storedVersion = Effect.gen(function*() {
    const isInstalled = yield* dialect.isInstalled
    // A restore of data alone adds a second row.
    const rows = isInstalled ? yield* database.rows(`SELECT max(version) FROM ${format}`) : []
    const version = Number(rows[0]?.[0] ?? 0)
    if (version <= migrations.length) return version
    return yield* new RepositoryError({
      reason: "NewerFormat",
      detail: `the store has format version ${version} and this release reads up to ${migrations.length}; `
        + `upgrade effect-datareplication`
    })
  })
  const upgrade = Effect.gen(function*() {
    yield* dialect.beginMigration
    const version = yield* storedVersion
    if (version === 0) {
      yield* database.run(`CREATE TABLE ${format} (version INTEGER NOT NULL)`)
    }
    for (const statement of migrations.slice(version).flatMap((migration) => migration(dialect))) {
      yield* database.run(statement)
    }
    const record = version === 0 ? `INSERT INTO ${format} VALUES (?)` : `UPDATE ${format} SET version = ?`
    yield* database.run(record, [migrations.length])
  })
  return Effect.flatMap(
    storedVersion,
    (version) => version < migrations.length ? database.transaction(upgrade) : Effect.void
  )
}

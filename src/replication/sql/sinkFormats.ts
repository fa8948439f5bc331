// Makes a replica's own tables, and moves a replica of format 1 into them.
//
// Format 1 kept `{table}_state`, `{table}_staging` and `{table}_columns`, and a user may have tables of those names. So
// one counts as ours only beside a state table that has our columns and our one row. That state table stays, marked with
// the new version, so that an older release refuses the replica instead of writing to it as well.
import { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import { columnsOfTable } from "../../database/catalog.js"
import type { SinkDatabase } from "../../database/Database.js"
import { quoted } from "../../internal/safeText.js"
import { upgradedLedger } from "../columns/ledger.js"
import {
  type Bookkeeping,
  bookkeepingOf,
  changingTables,
  firstBookkeeping,
  reservedNameProblem
} from "./bookkeeping.js"
import { createRecordTable } from "./replicaTables.js"

/** The owner of a state table of format 1 whose replica has been moved. */
const MOVED = "moved:0"

/** The owner that a run writes: its token and, since the second release, the number of its last step. */
const RUN = /^[0-9a-f]{32}(:\d+)?$/

/** Whether a table has exactly these columns. */
const hasColumns = (database: SinkDatabase, table: string, names: string): Effect.Effect<boolean, SqlError> =>
  Effect.map(columnsOfTable(database, table), (columns) => columns.map(({ name }) => name).join(", ") === names)

/** Whether there is such a table. */
export const tableExists = (database: SinkDatabase, table: string): Effect.Effect<boolean, SqlError> =>
  Effect.map(columnsOfTable(database, table), ({ length }) => length > 0)

/** What a table is, if it is a state table of format 1. */
const firstStateIn = Effect.fnUntraced(function*(database: SinkDatabase, table: string) {
  const { query, sql } = database
  if (!(yield* hasColumns(database, table, "id, version, owner, checkpoint"))) return undefined
  const rows = yield* query(sql`SELECT id, version, owner FROM ${sql(table)} LIMIT 2`)
  const [id, version, owner] = rows.length === 1 ? rows[0]!.map(String) : []
  if (id !== "1" || !(owner === MOVED || RUN.test(owner ?? ""))) return undefined
  if (version === "2") return "moved"
  return version === "1" ? "live" : undefined
})

/** The ledger of a copy in real columns of format 1, if it has one. */
export const firstLedgerOf = Effect.fnUntraced(function*(database: SinkDatabase, { ledger }: Bookkeeping) {
  const { query, sql } = database
  if (!(yield* hasColumns(database, ledger, "name, key_place"))) return undefined
  const rows = yield* query<readonly [string, number]>(
    sql`SELECT name, key_place FROM ${sql(ledger)} ORDER BY key_place`
  )
  return upgradedLedger(rows.map(([name]) => name), rows.filter(([, place]) => place > 0).map(([name]) => name))
})

/** The tables that the replica in a table has now, or undefined if it is no replica. It changes nothing. */
export const findBookkeeping = Effect.fnUntraced(function*(database: SinkDatabase, table: string) {
  // Format 1 counts until it is marked as moved, since an upgrade may have stopped after making the new tables.
  const first = firstBookkeeping(table)
  if ((yield* firstStateIn(database, first.state)) === "live") return first
  const current = bookkeepingOf(database, table)
  return (yield* tableExists(database, current.state)) ? current : undefined
})

const createColumnTables = Effect.fnUntraced(function*(database: SinkDatabase, names: Bookkeeping) {
  const { query, sql } = database
  yield* createRecordTable(database, names.kept)
  yield* query(sql`CREATE TABLE IF NOT EXISTS ${sql(names.ledger)} (
    name TEXT PRIMARY KEY, ledger TEXT NOT NULL, row_count BIGINT NOT NULL)`)
})

/** Makes those of a replica's own tables that are missing. */
export const createOwnTables = Effect.fnUntraced(
  function*(database: SinkDatabase, names: Bookkeeping, kind: "records" | "columns") {
    const { query, sql } = database
    yield* query(sql`CREATE TABLE IF NOT EXISTS ${sql(names.state)} (
      id INTEGER PRIMARY KEY, version INTEGER NOT NULL, owner TEXT NOT NULL, checkpoint TEXT,
      needs_reload INTEGER NOT NULL DEFAULT 0, fresh_at BIGINT)`)
    yield* createRecordTable(database, names.staging)
    if (kind === "columns") yield* createColumnTables(database, names)
  }
)

const moveFromFirstFormat = Effect.fnUntraced(function*(database: SinkDatabase, names: Bookkeeping) {
  const { query, sql } = database
  const first = firstBookkeeping(names.replica)
  // This comes first because it waits for a step of an older release that is under way, and stops its next one.
  const moved = yield* query(
    sql`UPDATE ${sql(first.state)} SET version = 2, owner = ${MOVED} WHERE version = 1 RETURNING id`
  )
  if (moved.length === 0) return
  yield* query(sql`DELETE FROM ${sql(names.state)}`)
  yield* query(sql`INSERT INTO ${sql(names.state)} (id, version, owner, checkpoint)
    SELECT id, version, owner, checkpoint FROM ${sql(first.state)}`)
  yield* query(sql`UPDATE ${sql(first.state)} SET checkpoint = NULL`)
  const ledger = yield* firstLedgerOf(database, first)
  if (ledger) {
    yield* createColumnTables(database, names)
    yield* query(sql`DELETE FROM ${sql(names.ledger)}`)
    yield* query(sql`INSERT INTO ${sql(names.ledger)} VALUES ('', ${JSON.stringify(ledger)}, 0)`)
    yield* query(sql`DROP TABLE ${sql(first.ledger)}`)
  }
  if (yield* hasColumns(database, first.staging, "key, content_type, body")) {
    yield* query(sql`DROP TABLE ${sql(first.staging)}`)
  }
})

/** The released signatures of the sinks allow only this error. */
const refusal = (detail: string) => new SqlError({ message: detail, cause: new Error(detail) })

/** Makes sure that the table to copy into is not one of another replica's own. */
const freeName = Effect.fnUntraced(function*(database: SinkDatabase, table: string) {
  const { query, sql } = database
  const problem = reservedNameProblem(table)
  if (problem !== undefined) return yield* refusal(problem)
  const [, replica, role] = /^(.+)_(state|staging|columns)$/i.exec(table) ?? []
  if (replica === undefined) return
  const state = yield* firstStateIn(database, firstBookkeeping(replica).state)
  if (state === "moved" && role === "state") yield* query(sql`DROP TABLE ${sql(table)}`)
  if (state === "live" && (yield* tableExists(database, table))) {
    return yield* refusal(
      `an older release keeps the table ${quoted(table)} for the replica ${quoted(replica)}; run that replica once `
        + `with this release, which frees the name`
    )
  }
})

/** Makes the own tables of the replica in a table, if need be, and gives their names. */
export const openBookkeeping = Effect.fnUntraced(
  function*(database: SinkDatabase, table: string, kind: "records" | "columns") {
    const names = bookkeepingOf(database, table)
    if (names.version === 1) return names
    yield* changingTables(
      database,
      Effect.gen(function*() {
        yield* freeName(database, table)
        yield* createOwnTables(database, names, kind)
        const firstState = yield* firstStateIn(database, firstBookkeeping(table).state)
        if (firstState === "live") yield* database.transaction(moveFromFirstFormat(database, names))
      })
    )
    return names
  }
)

import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { quoteName } from "../../database/names.js"
import type { Capture, FittedTable, TableName } from "../internal/Capture.js"
import { type CaptureDialect, gapLayoutOf, type TableState, type TableToFit } from "../internal/CaptureDialect.js"
import { aboutTable, recordedColumnsOf } from "../internal/capturedRows.js"
import { badFilter, chooseKey, describeTable, enclosedFilter, fittedTable } from "../internal/chooseColumns.js"
import { chooseTenantColumn } from "../internal/tenantColumn.js"
import { inspectSqliteTable, readCatalog, stateOf } from "./sqliteCatalog.js"
import { sqliteListing } from "./sqliteListing.js"
import { olderTablesOf, pendingTableOf, slotsFor, triggerPrefix } from "./sqliteNames.js"
import { sqlitePending } from "./sqlitePending.js"
import { type OpenReader, sqliteReads } from "./sqliteReads.js"
import { triggerStatements } from "./sqliteTriggers.js"

const READS_CLOCK = /'(now|localtime)'|\b(date|time|datetime|julianday|unixepoch)\s*\(\s*\)/i

/** Capture on SQLite. */
export const sqliteCapture = (database: Database, openReader: OpenReader): CaptureDialect => {
  const { query } = database
  const runAll = (statements: ReadonlyArray<string>) =>
    Effect.forEach(statements, (statement) => query(statement), { discard: true })
  const texts = (statement: string, ...parameters: ReadonlyArray<unknown>) =>
    Effect.map(query<readonly [string]>(statement, parameters), (rows) => rows.flat())
  const triggersLike = (prefix: string) =>
    texts("SELECT name FROM sqlite_master WHERE type = 'trigger' AND name GLOB ?", `${prefix}*`)
  const dropTriggers = (names: ReadonlyArray<string>) => runAll(names.map((name) => `DROP TRIGGER ${quoteName(name)}`))
  const dropTriggersOf = (tableId: string) => Effect.flatMap(triggersLike(triggerPrefix(tableId)), dropTriggers)

  const checkTable = Effect.fnUntraced(function*(table: TableName) {
    const [kind] = yield* texts("SELECT type FROM pragma_table_list(?) WHERE schema = 'main'", table.table)
    if (kind === undefined) return yield* aboutTable(table, "does not exist")
    if (kind !== "table") {
      return yield* aboutTable(table, `is a ${kind === "view" ? kind : "virtual table"}, whose changes no trigger sees`)
    }
    if (/^(old|new)$/i.test(table.table)) {
      return yield* aboutTable(table, "has a name that a SQLite trigger cannot tell from its own rows")
    }
  })

  const checkedFilter = Effect.fnUntraced(function*({ table: name, where }: TableToFit) {
    if (where === undefined) return undefined
    const table = quoteName(name)
    const filter = yield* enclosedFilter(where)
    if (READS_CLOCK.test(filter)) return yield* badFilter({ detail: "it reads the clock" })
    yield* Effect.mapError(
      runAll([
        `CREATE TEMPORARY TABLE ${table} AS SELECT * FROM main.${table} WHERE 0`,
        `CREATE INDEX temp.datareplication_trial ON ${table} (1 + 1) WHERE ${filter}`,
        `DROP TABLE temp.${table}`
      ]),
      badFilter
    )
    return filter
  })

  const widenPending = Effect.fnUntraced(function*(pending: string, slots: ReadonlyArray<string>) {
    yield* query(`CREATE TABLE IF NOT EXISTS ${pending} (id INTEGER PRIMARY KEY, layout, kind, ${slots.join(", ")})`)
    const present = new Set(yield* texts("SELECT name FROM pragma_table_info(?, 'main')", pending))
    yield* runAll(slots.filter((slot) => !present.has(slot)).map((slot) => `ALTER TABLE ${pending} ADD COLUMN ${slot}`))
  })

  /**
   * SQLite's triggers follow a column that is renamed. If another has taken its name since, their rows have the right
   * layout and the wrong tenants. So unless rows were recorded just as they will be, they become gaps.
   */
  const distrustPending = Effect.fnUntraced(
    function*(pending: string, table: FittedTable, statements: ReadonlyArray<string>) {
      const name = `${triggerPrefix(table.id)}after_insert`
      const [installed] = yield* texts("SELECT sql FROM sqlite_master WHERE type = 'trigger' AND name = ?", name)
      if (installed !== undefined && statements.includes(installed)) return
      yield* query(`UPDATE ${pending} SET layout = ${gapLayoutOf(table)} WHERE layout = ${table.layout}`)
    }
  )

  // The triggers are made anew even if their text is the same, because the newest fire first.
  const install = Effect.fnUntraced(function*(captureId: string, given: TableToFit) {
    yield* checkTable(given)
    const found = yield* inspectSqliteTable(query, given.table)
    const key = yield* chooseKey(given, found.keys)
    const description = yield* describeTable("sqlite", given, found.columns, key)
    const tenantColumn = yield* chooseTenantColumn("sqlite", given, found.columns)
    const table = fittedTable(given, found.columns, description, key, yield* checkedFilter(given), tenantColumn)
    const pending = pendingTableOf(captureId)
    const statements = triggerStatements(table, found, pending)
    const wasInstalled = given.description !== undefined
    yield* widenPending(pending, slotsFor(recordedColumnsOf(table)))
    if (tenantColumn && wasInstalled) yield* distrustPending(pending, table, statements)
    yield* dropTriggersOf(table.id)
    yield* runAll(statements)
    return table
  })

  const uninstall = Effect.fnUntraced(function*({ id, tables }: Capture) {
    for (const table of tables) yield* dropTriggersOf(table.id)
    yield* runAll([pendingTableOf(id), ...olderTablesOf(id)].map((table) => `DROP TABLE IF EXISTS ${table}`))
  })

  // A trigger whose pending table is gone fails every write. A table that loses all of ours gets them back if it is captured.
  const removeStrays = Effect.fnUntraced(function*(captures: ReadonlyArray<Capture>) {
    const present = new Set(yield* texts("SELECT name FROM sqlite_master WHERE type = 'table'"))
    const canRecord = ({ id, older }: Capture) =>
      (older === "Triggers" ? olderTablesOf(id) : [pendingTableOf(id)]).every((table) => present.has(table))
    const kept = captures.filter(canRecord).flatMap(({ tables }) => tables.map(({ id }) => triggerPrefix(id)))
    const ours = yield* triggersLike("datareplication_capture_")
    const strays = ours.filter((name) => !kept.some((prefix) => name.startsWith(prefix)))
    const used = new Set(captures.map(({ id }) => pendingTableOf(id)))
    const unused = [...present].filter((name) => /^datareplication_changes_\w{12}$/.test(name) && !used.has(name))
    yield* dropTriggers(strays)
    yield* runAll(unused.map((name) => `DROP TABLE ${name}`))
    return strays.length > 0
  })

  const inspect: CaptureDialect["inspect"] = Effect.fnUntraced(function*(captures) {
    const catalog = yield* readCatalog(query)
    const states: Array<TableState> = []
    for (const { id, tables } of captures) {
      for (const table of tables) states.push(yield* stateOf(query, catalog, id, table))
    }
    return states
  })

  return {
    ...sqlitePending(database),
    ...sqliteReads(database, openReader),
    ...sqliteListing(database),
    find: (name) =>
      Effect.map(
        texts(
          `SELECT name FROM pragma_table_list WHERE schema = 'main' AND ? COLLATE NOCASE IN (name, 'main.' || name, '"' || replace(name, '"', '""') || '"')`,
          name
        ),
        ([table]) => table === undefined ? undefined : { schema: "main", table }
      ),
    install,
    prepare: (captureId) => widenPending(pendingTableOf(captureId), slotsFor([0])),
    uninstallTable: dropTriggersOf,
    uninstall,
    removeStrays,
    inspect,
    // The first counts other connections' commits, and the others this one's.
    activity: Effect.map(
      query("SELECT data_version, schema_version, total_changes() FROM pragma_data_version, pragma_schema_version"),
      String
    ),
    // There is one writer at a time, and the triggers were replaced by it.
    awaitWriters: () => Effect.void,
    pendingTable: pendingTableOf,
    reclaimSpace: Effect.void,
    // A row that is deleted is gone at once, so no floor is needed.
    pendingStarts: (tables) =>
      Effect.map(
        database.rows(`VALUES ${tables.map((table) => `((SELECT min(id) FROM ${table}))`).join(", ")}`),
        (rows) => rows.map(([oldest]) => ({ floor: 0n, hasRows: oldest !== null }))
      )
  }
}

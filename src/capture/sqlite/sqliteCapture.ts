import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { createHash } from "node:crypto"
import { sqliteColumns } from "../../database/catalog.js"
import type { Database } from "../../database/Database.js"
import { quoteName } from "../../database/names.js"
import { jsonOfSqlite, sqliteOfJson, taggedValue } from "../../database/sqlite/sqliteValues.js"
import { randomToken } from "../../internal/bytes.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import type { RepositoryError } from "../../model/errors.js"
import type { ColumnDescription } from "../../model/TableDescription.js"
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
import type { Capture, CaptureDefinition, CaptureDialect } from "../internal/CaptureSource.js"
import { partsOfIndex } from "../internal/sqlText.js"
import { slotsFor, SQLITE_TRIGGERS, sqliteNames, sqliteObjects, type UniqueIndex } from "./sqliteTriggers.js"

type Query = Database["query"]
type Cells = ReadonlyArray<string | undefined>

const UNTYPED: ColumnDescription = { name: "", type: "", kind: "any", isArray: false }
const parameterOf = (tagged = "") =>
  tagged[0] === "t" ? tagged.slice(1) : sqliteOfJson(UNTYPED, jsonOfSqlite(UNTYPED, tagged))

/** The first rows of a query, as tagged values: as many as make a batch, and at least one. */
const readBatch = Effect.fnUntraced(
  function*(
    query: Query,
    capture: Capture,
    values: ReadonlyArray<string>,
    from: string,
    parameters: ReadonlyArray<unknown> = []
  ) {
    const size = Arr.chunksOf(values, 100).map((some) =>
      `(${some.map((value) => `ifnull(octet_length(${value}), 0)`).join(" + ")})`
    ).join(" + ")
    const sizes = (yield* query(`SELECT ${size} ${from} LIMIT ${BATCH_ROWS + 1}`, parameters)).map(([bytes]) =>
      Number(bytes)
    )
    let count = 0
    for (let bytes = 0; count < Math.min(sizes.length, BATCH_ROWS) && bytes < BATCH_BYTES; bytes += sizes[count++]!) {
      if (sizes[count]! > MOST_ROW_BYTES) return yield* rowTooLarge(capture)
    }
    const rows = yield* query<ReadonlyArray<string | null>>(
      `SELECT ${values.map(taggedValue).join(", ")} ${from} LIMIT ?`,
      [...parameters, count]
    )
    return { rows: rows.map((cells): Cells => cells.map((cell) => cell ?? undefined)), hasMore: count < sizes.length }
  }
)

/** The name that a table's row ID goes by, unless it has none. */
const rowIdOf = Effect.fnUntraced(function*(query: Query, table: string) {
  const [found] = yield* query("SELECT wr FROM pragma_table_list(?) WHERE schema = 'main'", [table])
  const columns = yield* sqliteColumns(query, table)
  return Number(found?.[0])
    ? undefined
    : ["rowid", "_rowid_", "oid"].find((name) => columns.every((column) => column.name.toLowerCase() !== name))
})

const uniqueIndexes = Effect.fnUntraced(function*(query: Query, table: string) {
  const rowId = yield* rowIdOf(query, table)
  const listed = yield* query<readonly [string, string | null]>(
    `SELECT list.name, sql FROM pragma_index_list(?, 'main') AS list LEFT JOIN sqlite_master USING (name) WHERE "unique" ORDER BY 1`,
    [table]
  )
  const indexes: Array<UniqueIndex> = rowId ? [{ terms: [{ column: rowId, collation: "BINARY" }] }] : []
  for (const [name, sql] of listed) {
    const parts = sql === null ? undefined : partsOfIndex(sql)
    const terms = yield* query<readonly [string | null, string]>(
      "SELECT name, coll FROM pragma_index_xinfo(?, 'main') WHERE key ORDER BY seqno",
      [name]
    )
    indexes.push({
      terms: terms.map(([column, collation], index) =>
        column === null ? { expression: parts!.terms[index]!, collation } : { column, collation }
      ),
      where: parts?.where
    })
  }
  return indexes
})

/** Capture on SQLite. `openReader` gives another connection to the file, in a transaction, unless there is no file. */
export const sqliteCapture = (
  database: Database,
  openReader: Effect.Effect<Query | undefined, RepositoryError, Scope.Scope>
): CaptureDialect => {
  const { query } = database
  const runAll = (statements: ReadonlyArray<string>) =>
    Effect.forEach(statements, (statement) => query(statement), { discard: true })
  const triggersOf = (id: string) =>
    query<readonly [string, string, string]>(
      "SELECT name, tbl_name, sql FROM sqlite_master WHERE type = 'trigger' AND name GLOB ? ORDER BY name",
      [`${sqliteNames(id).trigger}_*`]
    )

  const uninstall = (id: string) =>
    Effect.flatMap(triggersOf(id), (triggers) =>
      runAll([
        ...triggers.map(([name]) => `DROP TRIGGER ${quoteName(name)}`),
        `DROP TABLE IF EXISTS ${sqliteNames(id).pending}`,
        `DROP TABLE IF EXISTS ${sqliteNames(id).notes}`
      ]))

  const checkFilter = (definition: CaptureDefinition) => {
    const table = quoteName(definition.table)
    const filter = filterOf(definition)
    return /'(now|localtime)'|\b(date|time|datetime|julianday|unixepoch)\s*\(\s*\)/i.test(filter)
      ? badFilter({ detail: "it reads the clock" })
      : runAll([
        `CREATE TEMPORARY TABLE ${table} AS SELECT * FROM main.${table} WHERE 0`,
        `CREATE INDEX temp.datareplication_trial ON ${table} (1 + 1) WHERE ${filter}`,
        `DROP TABLE temp.${table}`
      ]).pipe(Effect.mapError(badFilter))
  }

  const install = Effect.fnUntraced(function*(id: string, definition: CaptureDefinition) {
    const [kind] = (yield* query("SELECT type FROM pragma_table_list(?) WHERE schema = 'main'", [definition.table]))
      .flat()
    if (kind !== "table") {
      return yield* aboutTable(
        definition,
        kind === undefined
          ? "does not exist"
          : `is a ${kind === "view" ? kind : "virtual table"}, whose changes no trigger sees`
      )
    }
    if (/^(old|new)$/i.test(definition.table)) {
      return yield* aboutTable(definition, "has a name that a SQLite trigger cannot tell from its own rows")
    }
    const all = yield* sqliteColumns(query, definition.table)
    const chosen = yield* chooseColumns(definition, all)
    if (definition.where !== undefined) yield* checkFilter(definition)
    yield* uninstall(id)
    yield* runAll(sqliteObjects(id, definition, all, chosen, yield* uniqueIndexes(query, definition.table)))
    return describeTable("sqlite", chosen)
  })

  const signature: CaptureDialect["signature"] = Effect.fnUntraced(function*({ columns, id, table }) {
    const triggers = (yield* triggersOf(id)).filter(([, on]) => on.toLowerCase() === table.toLowerCase())
    if (triggers.length < SQLITE_TRIGGERS) return undefined
    // A renamed column shows in the triggers' text, and a new unique index is one more way for REPLACE to remove a row.
    const indexes = yield* query(
      "SELECT sql FROM sqlite_master WHERE tbl_name = ? AND sql LIKE 'CREATE UNIQUE%' ORDER BY name",
      [table]
    )
    const names = columns ? [] : (yield* sqliteColumns(query, table)).map(({ name }) => name)
    return {
      shape: createHash("sha256").update(JSON.stringify([triggers, indexes, names])).digest("hex"),
      columns: "",
      files: "",
      labels: []
    }
  })

  const removeUpTo = ({ id }: Capture, last: unknown) =>
    database.run(`DELETE FROM ${sqliteNames(id).pending} WHERE id <= ?`, [last])

  const take = Effect.fnUntraced(function*(capture: Capture) {
    const { put, remove } = changeMaker(capture, jsonOfSqlite)
    const values = [...slotsFor(capture.description.columns), "is_gone", "id"]
    const { hasMore, rows } = yield* readBatch(
      query,
      capture,
      values,
      `FROM ${sqliteNames(capture.id).pending} ORDER BY id`
    )
    const changes = yield* converting(() => rows.map((cells) => cells.at(-2) === "i1" ? remove(cells) : put(cells)))
    if (rows.length > 0) yield* removeUpTo(capture, parameterOf(rows.at(-1)!.at(-1)))
    return { changes, hasMore }
  })

  const readRows: CaptureDialect["readRows"] = (capture, check, emit) =>
    Effect.scoped(Effect.gen(function*() {
      const { description: { columns, key }, id, table } = capture
      const { put } = changeMaker(capture, jsonOfSqlite)
      const separate = yield* openReader
      const reader = separate ?? query
      // A database in memory has only one connection, on which the rows are written between our reads. So it is copied.
      const from = separate ? quoteName(table) : `datareplication_${randomToken()}`
      const lastCovered = Effect.map(reader(`SELECT max(id) FROM ${sqliteNames(id).pending}`), (rows) => rows[0]![0])
      const covered = yield* separate ? lastCovered : Effect.acquireRelease(
        database.transaction(
          Effect.zipRight(
            query(`CREATE TEMPORARY TABLE ${from} AS SELECT * FROM ${quoteName(table)} WHERE ${filterOf(capture)}`),
            lastCovered
          )
        ),
        () => Effect.ignore(query(`DROP TABLE ${from}`))
      )
      yield* check
      const rowId = separate ? yield* rowIdOf(reader, table) : "_rowid_"
      const order = rowId ? [rowId] : key.map(quoteName)
      const values = [...columns.map(({ name }) => quoteName(name)), ...order]
      for (let after: ReadonlyArray<unknown> | undefined = []; after; yield* yieldToEventLoop) {
        const isLater = after.length === 0 ? "1" : `(${order.join(", ")}) > (${order.map(() => "?").join(", ")})`
        const batch: { rows: ReadonlyArray<Cells>; hasMore: boolean } = yield* readBatch(
          reader,
          capture,
          values,
          `FROM ${from} WHERE ${isLater} AND ${separate ? filterOf(capture) : "1"} ORDER BY ${order.join(", ")}`,
          after
        )
        yield* Effect.flatMap(converting(() => batch.rows.map(put)), emit)
        after = batch.hasMore ? batch.rows.at(-1)!.slice(columns.length).map(parameterOf) : undefined
      }
      return removeUpTo(capture, covered)
    }))

  return {
    find: (name) =>
      Effect.map(
        query<readonly [string]>(
          `SELECT name FROM pragma_table_list WHERE schema = 'main' AND ? COLLATE NOCASE IN (name, 'main.' || name, '"' || replace(name, '"', '""') || '"')`,
          [name]
        ),
        ([found]) => found && { schema: "main", table: found[0] }
      ),
    install,
    uninstall,
    signature,
    pendingTable: (id) => sqliteNames(id).pending,
    take,
    readRows
  }
}

import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import { sqliteColumns, type TableColumn } from "../../../database/catalog.js"
import type { SinkDatabase } from "../../../database/Database.js"
import { foldSqliteName, quoteName, quoteTable, sqliteTableName } from "../../../database/names.js"
import { jsonOfSqlite, sqliteOfJson, taggedValue } from "../../../database/sqlite/sqliteValues.js"
import type { ColumnKind } from "../../../model/TableDescription.js"
import type { ColumnDialect, TableFacts } from "./ColumnDialect.js"
import { changeSqliteTypes, withPragma } from "./sqliteRebuild.js"
import { isSameNumber, plainText, SURE } from "./valueEquality.js"

// A numeric is text, since SQLite would round it. So is JSON, which a column without TEXT in its type would convert.
const TYPE_OF_KIND: Partial<Record<ColumnKind, string>> = {
  integer: "INTEGER",
  bigint: "BIGINT",
  float: "REAL",
  boolean: "BOOLEAN",
  bytes: "BLOB",
  json: "JSON TEXT",
  any: ""
}

/** SQLite takes 32,766 parameters a statement. */
const MOST_PARAMETERS = 30_000
const MOST_ROWS = 1000

type ForeignKeyRow = readonly [
  table: string,
  id: number,
  parent: string,
  from: string,
  to: string | null,
  onDelete: string,
  onUpdate: string
]

const foreignKeyFacts = (name: string, columns: ReadonlyArray<TableColumn>, rows: ReadonlyArray<ForeignKeyRow>) => {
  const table = foldSqliteName(name)
  const referring = new Set<string>()
  const parents = [table]
  for (const parent of parents) {
    for (const [child, , target] of rows) {
      if (target !== parent || referring.has(child)) continue
      referring.add(child)
      parents.push(child)
    }
  }
  const changesRows = (action: string) => /CASCADE|SET/.test(action)
  const incoming = rows.filter(([, , parent]) => parent === table)
  const own = Object.values(Arr.groupBy(incoming.filter(([child]) => child === table), ([, id]) => String(id)))
  const selfReferences = own.map((pairs) => ({
    onDelete: pairs[0][5],
    onUpdate: pairs[0][6],
    from: pairs.map(([, , , from]) => from),
    // A foreign key that names no columns refers to the primary key, and one that does may use another case.
    to: pairs.map(([, , , , to], index) =>
      columns.find((column) =>
        to === null ? column.keyPlace === index + 1 : foldSqliteName(column.name) === foldSqliteName(to)
      )?.name ?? ""
    )
  }))
  return {
    refersToItself: referring.has(table),
    isReferenced: referring.size > 0,
    hasCascades: incoming.some(([, , , , , onDelete]) => changesRows(onDelete)),
    hasUpdateActions: incoming.some(([, , , , , , onUpdate]) => changesRows(onUpdate)),
    selfCascades: selfReferences
      .filter(({ onDelete }) => changesRows(onDelete))
      .map(({ from, onDelete, to }) => ({ from, to, deletes: onDelete === "CASCADE" })),
    selfUpdates: selfReferences.filter(({ onUpdate }) => changesRows(onUpdate))
  }
}

/** The event in a trigger's definition. Other text that looks like one only makes the copy more careful. */
const ON_INSERT_OR_DELETE = /\b(INSERT|DELETE)\s+ON\b/i

const inspect = Effect.fnUntraced(function*({ query }: SinkDatabase, table: string) {
  const { name, schema } = sqliteTableName(table)
  const master = `${quoteName(schema)}.sqlite_master`
  const objects = yield* query<readonly [rowId: number, type: string, name: string, sql: string]>(
    `SELECT rowid, type, name, sql FROM ${master} WHERE tbl_name = ? COLLATE NOCASE`,
    [name]
  )
  const definition = objects.find(([, type]) => type === "table" || type === "view")
  if (!definition) return undefined
  const indexed = yield* query<
    readonly [index: string, origin: string, partial: number, column: string | null, collation: string]
  >(
    `SELECT list.name, origin, partial, term.name, coll FROM pragma_index_list(?, ?) AS list, pragma_index_xinfo(list.name, ?) AS term
     WHERE "unique" AND key ORDER BY list.name, seqno`,
    [name, schema, schema]
  )
  const foreignKeys = yield* query<ForeignKeyRow>(
    `SELECT lower(child.name), id, lower("table"), "from", "to", on_delete, on_update
     FROM ${master} AS child, pragma_foreign_key_list(child.name, ?)
     WHERE child.type = 'table' ORDER BY 1, id, seq`,
    [schema]
  )
  // The primary key's index may compare in another way than its column does, and then decides which keys are one.
  const columns = (yield* sqliteColumns(query, name, schema)).map((column) => ({
    ...column,
    collation: indexed.find(([, origin, , term]) => origin === "pk" && term === column.name)?.[4]
  }))
  const indexes = Object.values(Arr.groupBy(indexed, ([index]) => ` ${index}`)).map((terms) => [
    ...terms.map(([, , , column]) => column ?? ""),
    ...Number(terms[0][2]) ? [""] : []
  ])
  const triggers = objects.filter(([, type, trigger]) => type === "trigger" && !trigger.startsWith("datareplication_"))
  return {
    identity: String(definition[0]),
    columns,
    hasTriggers: triggers.length > 0,
    hasInsertOrDeleteTriggers: triggers.some(([, , , sql]) => ON_INSERT_OR_DELETE.test(sql)),
    uniqueIndexes: [columns.filter(({ keyPlace }) => keyPlace > 0).map((column) => column.name), ...indexes],
    ...foreignKeyFacts(name, columns, foreignKeys),
    // Only where it is needed, since it also overrides the statements in the user's triggers.
    onConflict: /\bON\s+CONFLICT\b/i.test(definition[3]) ? "OR ABORT" : ""
  } satisfies TableFacts
})

const rowsTable: ColumnDialect["rowsTable"] = (columns, rows) => {
  const parameters: Array<unknown> = []
  for (const cells of rows) {
    for (let index = 0; index < columns.length; index++) parameters.push(sqliteOfJson(columns[index]!, cells[index]))
  }
  const placeholders = "?,".repeat(columns.length)
  const names = columns.map((_, index) => `column${index + 1} AS c${index}`).join(", ")
  const values = rows.map((_, index) => `(${placeholders}${index})`).join(",")
  return [`(SELECT ${names}, column${columns.length + 1} AS n FROM (VALUES ${values})) AS v`, parameters]
}

/** A comparison converts `given` as the column would. Only a column without a type tells 2 from 2.0. */
const differs: ColumnDialect["differs"] = ({ type }, stored, given) => {
  const isOther = `${stored} IS NOT ${given} COLLATE BINARY`
  if (!/^$|BLOB/i.test(type)) return isOther
  return `(${isOther} OR typeof(${stored}) <> typeof(${given}))`
}

/** Text and bytes are stored as they are given. Only what has become a number may have lost something. */
const keeps: ColumnDialect["keeps"] = (column, json, tagged) => {
  if (tagged[0] === "t" && json[0] === '"' && column.kind !== "json") return plainText(json) === tagged.slice(1)
  if (tagged[0] !== "i" && tagged[0] !== "r") return true
  const stored = plainText(jsonOfSqlite({ ...column, kind: "any" }, tagged))
  return isSameNumber(json, stored, tagged[0] === "r")
}

const surelyKeeps: ColumnDialect["surelyKeeps"] = ({ fullType, kind }) => {
  if (/CHAR|CLOB|TEXT/i.test(fullType) && !/INT/i.test(fullType)) return /^/
  if (kind === "boolean") return SURE.boolean
  return kind === "float" ? SURE.float : SURE.integer
}

/** SQLite's dialect. */
export const sqliteColumnDialect = (database: SinkDatabase): ColumnDialect => {
  const { query } = database
  return {
    ...database,
    name: "sqlite",
    catalogVersions: Effect.forEach((table) =>
      Effect.map(
        query(`PRAGMA ${quoteName(sqliteTableName(table).schema)}.schema_version`),
        (rows) => String(rows[0]![0])
      )
    ),
    inspect: (table) => inspect(database, table),
    storePrefixes: Effect.map(
      query("SELECT 1 FROM sqlite_master WHERE name IN ('datareplication_capture', 'datareplication_stream')"),
      (rows) => rows.length === 2 ? ["datareplication_"] : []
    ),
    isSameTable: (table, schema, name) => {
      const own = sqliteTableName(table)
      return Effect.succeed(foldSqliteName(`${own.schema}.${own.name}`) === foldSqliteName(`${schema}.${name}`))
    },

    comparableName: foldSqliteName,
    typeFor: ({ isArray, kind }) => isArray ? "TEXT" : TYPE_OF_KIND[kind] ?? "TEXT",
    changeTypes: changeSqliteTypes(database),
    // Otherwise a view that waits for the table to come back would make SQLite refuse.
    renameTable: (from, to) =>
      Effect.asVoid(withPragma(
        database,
        "legacy_alter_table",
        1,
        query(`ALTER TABLE ${quoteTable(from)} RENAME TO ${quoteName(sqliteTableName(to).name)}`)
      )),

    rowsPerStatement: (values) => Math.min(MOST_ROWS, Math.floor(MOST_PARAMETERS / values)),
    rowsTable,
    select: taggedValue,
    jsonOf: jsonOfSqlite,
    differs,
    keeps,
    surelyKeeps,
    overriding: "",

    prepareTransaction: () => Effect.asVoid(query("PRAGMA defer_foreign_keys = ON")),
    readValues: (_, statement, parameters) => query(statement("1"), parameters)
  }
}

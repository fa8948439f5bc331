import * as Effect from "effect/Effect"
import { createHash } from "node:crypto"
import { sqliteColumns, type TableColumn } from "../../database/catalog.js"
import type { Query } from "../../database/Database.js"
import { foldSqliteName, quoteName, quoteText } from "../../database/names.js"
import type { FittedTable } from "../internal/Capture.js"
import type { TableState } from "../internal/CaptureDialect.js"
import type { CandidateKey } from "../internal/chooseColumns.js"
import { partsOfIndex } from "../internal/sqlText.js"
import { pendingTableOf, triggerPrefix, TRIGGERS } from "./sqliteNames.js"

/** A column of a table that is captured. */
export interface SqliteColumn extends TableColumn {
  readonly isRequired: boolean
  /** SQL for its default, if it has one and does not allow NULL. */
  readonly replacesNullBy: string | undefined
}

/** A unique index. A term is a column's name or an expression. */
export interface UniqueIndex {
  readonly terms: ReadonlyArray<{ readonly column?: string; readonly expression?: string; readonly collate: string }>
  readonly where?: string | undefined
  readonly isPrimary: boolean
}

/** What triggers need to know about a table. The row ID counts as an index. */
export interface SqliteTable {
  readonly columns: ReadonlyArray<SqliteColumn>
  readonly indexes: ReadonlyArray<UniqueIndex>
  /** The shortest first. */
  readonly keys: ReadonlyArray<CandidateKey>
  readonly isKeyRowId: boolean
}

/** The name that a table's row ID goes by, unless it has none. */
export const rowIdOf = Effect.fnUntraced(function*(query: Query, table: string) {
  const [found] = yield* query("SELECT wr FROM pragma_table_list(?) WHERE schema = 'main'", [table])
  const columns = yield* sqliteColumns(query, table)
  return Number(found?.[0])
    ? undefined
    : ["rowid", "_rowid_", "oid"].find((name) => columns.every((column) => column.name.toLowerCase() !== name))
})

const uniqueIndexes = Effect.fnUntraced(function*(query: Query, table: string) {
  const listed = yield* query<readonly [string, string, string | null]>(
    `SELECT list.name, origin, sql FROM pragma_index_list(?, 'main') AS list
     LEFT JOIN sqlite_master ON sqlite_master.name = list.name AND type = 'index' WHERE "unique" ORDER BY 1`,
    [table]
  )
  const indexes: Array<UniqueIndex> = []
  for (const [name, origin, sql] of listed) {
    const parts = sql === null ? undefined : partsOfIndex(sql)
    const terms = yield* query<readonly [string | null, string]>(
      "SELECT name, coll FROM pragma_index_xinfo(?, 'main') WHERE key ORDER BY seqno",
      [name]
    )
    indexes.push({
      terms: terms.map(([column, collation], index) => {
        const collate = `COLLATE ${quoteName(collation)}`
        return column === null ? { expression: parts!.terms[index]!, collate } : { column, collate }
      }),
      where: parts?.where,
      isPrimary: origin === "pk"
    })
  }
  return indexes
})

/** As a default, a name stands for its own text. In a trigger it would be a column. */
const defaultAsSql = (text: string) => {
  const inQuotes = /^["`[](.*)["`\]]$/s.exec(text)?.[1]
  if (inQuotes !== undefined) return quoteText(inQuotes.replaceAll('""', '"'))
  const isName = /^[\p{L}_][\p{L}\w$]*$/u.test(text) && !/^(null|true|false|current_(date|time|timestamp))$/i.test(text)
  return isName ? quoteText(text) : `(${text}\n)`
}

const keysOf = (columns: ReadonlyArray<SqliteColumn>, indexes: ReadonlyArray<UniqueIndex>): Array<CandidateKey> => {
  const isRequired = (name: string | undefined) => columns.some((column) => column.name === name && column.isRequired)
  return indexes
    .filter(({ isPrimary, terms, where }) => isPrimary || (!where && terms.every(({ column }) => isRequired(column))))
    .map(({ isPrimary, terms }) => ({
      isPrimary,
      isDeferrable: false,
      terms: terms.map(({ collate, column }) => ({ name: column!, collate }))
    }))
    .toSorted((a, b) => a.terms.length - b.terms.length)
}

/** Reads a table's columns and unique indexes. */
export const inspectSqliteTable = Effect.fnUntraced(function*(query: Query, table: string) {
  const rules = yield* query<readonly [unknown, string | null]>(
    `SELECT "notnull", dflt_value FROM pragma_table_xinfo(?, 'main') ORDER BY cid`,
    [table]
  )
  const columns = (yield* sqliteColumns(query, table)).map((column, index): SqliteColumn => {
    const [notNull, byDefault] = rules[index]!
    const isRequired = Number(notNull) === 1
    return {
      ...column,
      isRequired,
      replacesNullBy: isRequired && byDefault !== null ? defaultAsSql(byDefault) : undefined
    }
  })
  const listed = yield* uniqueIndexes(query, table)
  // An INTEGER PRIMARY KEY is the row ID, and has no index of its own.
  const alias = listed.some(({ isPrimary }) => isPrimary) ? undefined : columns.find(({ keyPlace }) => keyPlace > 0)
  const rowId = alias?.name ?? (yield* rowIdOf(query, table))
  const byRowId = { terms: [{ column: rowId!, collate: "" }], isPrimary: alias !== undefined }
  const indexes = rowId === undefined ? listed : [byRowId, ...listed]
  return { columns, indexes, keys: keysOf(columns, indexes), isKeyRowId: alias !== undefined } satisfies SqliteTable
})

/** One row of `sqlite_master`. */
type Entry = readonly [type: string, name: string, table: string, sql: string | null, place: unknown]

/** The catalog's entries, by the name of the table that they belong to. */
export type Catalog = ReadonlyMap<string, ReadonlyArray<Entry>>

/** Reads the whole catalog. */
export const readCatalog = Effect.fnUntraced(function*(query: Query) {
  const catalog = new Map<string, Array<Entry>>()
  for (
    const entry of yield* query<Entry>("SELECT type, name, tbl_name, sql, rowid FROM sqlite_master ORDER BY rowid")
  ) {
    const table = foldSqliteName(entry[2])
    catalog.set(table, [...catalog.get(table) ?? [], entry])
  }
  return catalog
})

/** A captured table's state. */
export const stateOf = Effect.fnUntraced(
  function*(query: Query, catalog: Catalog, captureId: string, table: FittedTable) {
    const entries = catalog.get(foldSqliteName(table.table)) ?? []
    if (!entries.some(([type]) => type === "table")) return { _tag: "Gone" } satisfies TableState
    const triggers = entries.filter(([type]) => type === "trigger")
    const has = (end: string) => triggers.some(([, name]) => name === triggerPrefix(table.id) + end)
    // SQLite cannot disable a trigger. It drops them all with their table.
    if (!TRIGGERS.some(has)) return { _tag: "Rebuilt" } satisfies TableState
    if (!TRIGGERS.every(has)) return { _tag: "Disabled" } satisfies TableState
    // A renamed column shows in our triggers' text. A new unique index is one more way for REPLACE to remove a row, and a
    // new trigger of the user's fires before ours and may end the statement. A trigger that was made again has a new place.
    const watched = triggers.filter(([, name]) =>
      name.startsWith(triggerPrefix(table.id)) || !name.startsWith("datareplication_")
    )
    const indexes = entries.filter(([, , , sql]) => sql?.startsWith("CREATE UNIQUE")).map(([, , , sql]) => sql)
    const names = table.columns ? [] : (yield* sqliteColumns(query, table.table)).map(({ name }) => name)
    const facts = [watched.map(String), indexes, names, catalog.has(pendingTableOf(captureId))]
    const definitions = entries.filter(([type]) => type === "index").map(([, , , sql]) => sql)
    const details = table.name === undefined
      ? undefined
      : createHash("sha256").update(String(definitions)).digest("hex")
    const shape = createHash("sha256").update(JSON.stringify(facts)).digest("hex")
    return { _tag: "Watched", signature: { shape, columns: "", files: "", labels: [], details } } satisfies TableState
  }
)

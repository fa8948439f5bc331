// What a capture of many tables asks the catalog: which tables there are, what a copy needs to know about each, and
// whether any of that may have changed.

import * as Effect from "effect/Effect"
import { createHash } from "node:crypto"
import { sqliteColumns } from "../../database/catalog.js"
import type { Database } from "../../database/Database.js"
import type { StreamIndex } from "../../model/TableDescription.js"
import type { CaptureDialect } from "../internal/CaptureDialect.js"
import { collationsIn } from "../internal/sqlText.js"

// A virtual table keeps its content in shadow tables, which mean nothing without it.
const TABLES = `SELECT list.name, list.type IN ('table', 'virtual'), definitions
  FROM pragma_table_list AS list JOIN (
    SELECT tbl_name, group_concat(sql) AS definitions FROM sqlite_master WHERE type <> 'trigger' GROUP BY tbl_name COLLATE NOCASE
  ) ON tbl_name = list.name COLLATE NOCASE
  WHERE schema = 'main' AND list.name NOT GLOB 'sqlite_*' AND list.name NOT GLOB 'datareplication_*' ORDER BY 1`

const INDEX_COLUMNS = `SELECT list.name, list."unique", term.name, term."desc"
  FROM pragma_index_list(?, 'main') AS list, pragma_index_xinfo(list.name, 'main') AS term
  WHERE NOT list.partial AND term.key ORDER BY list.name, term.seqno`

/** The operations of `CaptureDialect` that only a capture of many tables needs. */
export const sqliteListing = (
  database: Database
): Pick<CaptureDialect, "naming" | "listTables" | "columnNames" | "detailsOf" | "catalogVersion"> => {
  const { query } = database

  const detailsOf: CaptureDialect["detailsOf"] = Effect.fnUntraced(function*({ table }) {
    const columns = yield* query<readonly [string, string, unknown]>(
      `SELECT name, type, "notnull" FROM pragma_table_xinfo(?, 'main')`,
      [table]
    )
    const [definition] = yield* query<readonly [string]>(
      "SELECT sql FROM sqlite_master WHERE type = 'table' AND name = ?",
      [table]
    )
    const collations = collationsIn(definition?.[0] ?? "")
    const terms = yield* query<readonly [string, unknown, string | null, unknown]>(INDEX_COLUMNS, [table])
    const onExpressions = new Set(terms.filter(([, , column]) => column === null).map(([index]) => index))
    const indexes = new Map<string, StreamIndex>()
    for (const [name, unique, column, descending] of terms) {
      if (column === null || onExpressions.has(name)) continue
      const term = { name: column, isDescending: Number(descending) === 1 }
      indexes.set(name, { name, isUnique: Number(unique) === 1, columns: [...indexes.get(name)?.columns ?? [], term] })
    }
    return {
      columns: new Map(
        columns.map((
          [name, fullType, notNull],
          place
        ) => [name, { fullType, isRequired: Number(notNull) === 1, collation: collations[place] }])
      ),
      indexes: [...indexes.values()]
    }
  })

  return {
    naming: Effect.succeed({ defaultSchema: "main", ignoresCase: true }),
    listTables: Effect.map(
      query<readonly [string, unknown, string]>(TABLES),
      (rows) =>
        rows.map(([table, isOrdinary, definitions]) => ({
          schema: "main",
          table,
          isOrdinary: Number(isOrdinary) === 1,
          version: createHash("sha256").update(definitions).digest("hex").slice(0, 32)
        }))
    ),
    columnNames: ({ table }) => Effect.map(sqliteColumns(query, table), (all) => all.map(({ name }) => name)),
    detailsOf,
    // A user's transaction may yet be rolled back, and its version would then be used again.
    catalogVersion: () =>
      Effect.flatMap(
        database.inUserTransaction,
        (isShared) =>
          isShared
            ? Effect.succeed(undefined)
            : Effect.map(query("SELECT schema_version FROM pragma_schema_version"), String)
      )
  }
}

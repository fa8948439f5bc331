// The foreign keys of a copy's database. What one does can reach a table by way of others, so they are read all at once.
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import { foldSqliteName, quoteName, quoteTable, sqliteTableName } from "../../database/names.js"
import type { ColumnDialect } from "./dialects/ColumnDialect.js"

/** A foreign key. Its tables are spelt as SQL, each in one way only. */
export interface ForeignKey {
  readonly child: string
  readonly from: ReadonlyArray<string>
  readonly parent: string
  readonly to: ReadonlyArray<string>
  /** Whether deleting a parent deletes or changes its children. */
  readonly actsOnDelete: boolean
  /** Whether changing a parent's `to` changes its children. */
  readonly actsOnUpdate: boolean
}

/** One row for each column of each key. */
type Pair = readonly [
  child: string,
  id: unknown,
  parent: string,
  from: string,
  to: string,
  actsOnDelete: unknown,
  actsOnUpdate: unknown
]

const POSTGRES_PAIRS = `SELECT conrelid::regclass::text, c.oid::text, confrelid::regclass::text, f.attname::text,
    p.attname::text, (confdeltype IN ('c', 'n', 'd'))::int, (confupdtype IN ('c', 'n', 'd'))::int
  FROM pg_catalog.pg_constraint c CROSS JOIN unnest(conkey, confkey) AS pair(child, parent)
  JOIN pg_catalog.pg_attribute f ON f.attrelid = conrelid AND f.attnum = pair.child
  JOIN pg_catalog.pg_attribute p ON p.attrelid = confrelid AND p.attnum = pair.parent
  WHERE contype = 'f' AND conparentid = 0 ORDER BY c.oid`

const POSTGRES_SPELLINGS = `SELECT to_regclass(name)::text
  FROM json_array_elements_text($1::text::json) WITH ORDINALITY AS given(name, place) ORDER BY place`

// A foreign key that names no columns refers to the primary key, and one that does may use another case.
const sqlitePairs = (schema: string) => `SELECT child.name, id, "table", "from", target.name,
     on_delete NOT IN ('NO ACTION', 'RESTRICT'), on_update NOT IN ('NO ACTION', 'RESTRICT')
   FROM ${quoteName(schema)}.sqlite_master AS child, pragma_foreign_key_list(child.name, ?) AS pair,
     pragma_table_xinfo(pair."table", ?) AS target
   WHERE child.type = 'table' AND coalesce(target.name = "to" COLLATE NOCASE, target.pk = seq + 1)`

const sqliteSpelling = (schema: string, name: string) =>
  [schema, name].map((part) => quoteName(foldSqliteName(part))).join(".")

const keysOf = (pairs: ReadonlyArray<Pair>, spell: (table: string) => string): ReadonlyArray<ForeignKey> =>
  Object.values(Arr.groupBy(pairs, ([child, id]) => `${String(id)} ${child}`)).map((own) => {
    const [child, , parent, , , actsOnDelete, actsOnUpdate] = own[0]
    return {
      child: spell(child),
      from: own.map((pair) => pair[3]),
      parent: spell(parent),
      to: own.map((pair) => pair[4]),
      actsOnDelete: Number(actsOnDelete) === 1,
      actsOnUpdate: Number(actsOnUpdate) === 1
    }
  })

/** Every foreign key that may concern these tables, and how the keys spell each of those. */
export const readForeignKeys = Effect.fnUntraced(function*(dialect: ColumnDialect, tables: ReadonlyArray<string>) {
  if (dialect.name === "postgres") {
    const rows = yield* dialect.query<readonly [string]>(POSTGRES_SPELLINGS, [JSON.stringify(tables.map(quoteTable))])
    const keys = keysOf(yield* dialect.query<Pair>(POSTGRES_PAIRS), (table) => table)
    return { keys, spellings: rows.map(([spelling]) => spelling) }
  }
  const names = tables.map(sqliteTableName)
  const keys: Array<ForeignKey> = []
  for (const schema of new Set(names.map((each) => foldSqliteName(each.schema)))) {
    const pairs = yield* dialect.query<Pair>(sqlitePairs(schema), [schema, schema])
    keys.push(...keysOf(pairs, (table) => sqliteSpelling(schema, table)))
  }
  return { keys, spellings: names.map(({ name, schema }) => sqliteSpelling(schema, name)) }
})

/** These tables, and all that are reached from them by following keys from their `start` to their other table. */
export const reachedFrom = (
  tables: Iterable<string>,
  keys: ReadonlyArray<ForeignKey>,
  start: "parent" | "child"
): ReadonlySet<string> => {
  const reached = new Set(tables)
  for (const table of reached) {
    for (const key of keys) if (key[start] === table) reached.add(start === "parent" ? key.child : key.parent)
  }
  return reached
}

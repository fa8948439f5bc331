import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import type { TableName } from "../internal/Capture.js"
import { aboutTable } from "../internal/capturedRows.js"
import type { CandidateKey } from "../internal/chooseColumns.js"
import { qualifiedName } from "./postgresSql.js"

/** The table `$1` and its partitions. Unlike `pg_partition_tree`, this takes no lock. */
const TREE = `WITH RECURSIVE tree(oid) AS (
    SELECT to_regclass($1)::oid UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid)`

/** Finds a table by its exact name, with or without its schema, or else as SQL would read the name. */
export const findPostgresTable = Effect.fnUntraced(function*(database: Database, name: string) {
  const where = (condition: string) =>
    database.query<readonly [string, string]>(
      `SELECT nspname::text, relname::text FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
       WHERE ${condition} ORDER BY relname::text = $1::text DESC`,
      [name]
    )
  const [exact] = yield* where(
    "(relname::text = $1::text AND pg_table_is_visible(c.oid)) OR nspname || '.' || relname = $1::text"
  )
  const found = exact ?? (yield* Effect.orElseSucceed(where("c.oid = to_regclass($1::text)"), () => []))[0]
  return found && { schema: found[0], table: found[1] }
})

/** Checks that a table can be captured, and gives the tables that hold its rows. It needs the safe search path. */
export const inspectPostgresTable = Effect.fnUntraced(function*(database: Database, table: TableName) {
  const tree = yield* database.query<readonly [string, string, boolean, boolean, boolean, string]>(
    `${TREE} SELECT format('%I.%I', nspname, relname), relkind::text, relispartition, pg_has_role(relowner, 'USAGE'),
       EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attgenerated = 'v'), relowner::regrole::text
     FROM tree JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace
     ORDER BY c.oid = to_regclass($1) DESC`,
    [qualifiedName(table)]
  )
  const [root, ...children] = tree
  const refuse = (detail: string) => aboutTable(table, detail)
  if (!root) return yield* refuse("does not exist")
  const [, kind, , , hasVirtualColumn, owner] = root
  if (/[vm]/.test(kind)) return yield* refuse("is a view, whose changes no trigger sees; capture the tables behind it")
  if (!/[rp]/.test(kind)) return yield* refuse("is not an ordinary or a partitioned table")
  if (children.some(([, , isPartition]) => !isPartition)) {
    return yield* refuse("has tables that inherit from it, which its key does not cover")
  }
  if (hasVirtualColumn) return yield* refuse("has a virtual generated column, which triggers cannot read")
  return {
    leaves: tree.filter(([, each]) => each === "r").map(([name]) => name),
    isPartitioned: kind === "p",
    isOwned: tree.every(([, , , isOwned]) => isOwned),
    /** As SQL. */
    owner
  }
})

/** The condition that the index `i` is unique, complete and on nothing but columns that cannot be NULL. */
export const IS_KEY_INDEX = `i.indisunique AND i.indisvalid AND i.indpred IS NULL AND i.indexprs IS NULL
  AND NOT EXISTS (SELECT FROM pg_catalog.pg_attribute
    WHERE attrelid = i.indrelid AND attnum = ANY ((i.indkey::int2[])[:i.indnkeyatts - 1]) AND NOT attnotnull)`

const KEY_TERMS = `WITH RECURSIVE base(attnum, type) AS (
    SELECT attnum, atttypid FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0
    UNION ALL SELECT attnum, typbasetype FROM base JOIN pg_type ON pg_type.oid = type WHERE typtype = 'd')
  SELECT i.indexrelid::text, i.indisprimary, NOT i.indimmediate, attname::text, format_type(type, -1),
    CASE WHEN i.indcollation[place] = 0 THEN '' ELSE 'COLLATE ' || i.indcollation[place]::regcollation::text END,
    (SELECT oprnamespace::regnamespace::text FROM pg_opclass
      JOIN pg_amop ON (amopfamily, amoplefttype, amoprighttype, amopstrategy) = (opcfamily, opcintype, opcintype, 3)
      JOIN pg_operator ON pg_operator.oid = amopopr WHERE pg_opclass.oid = i.indclass[place])
  FROM pg_index i CROSS JOIN generate_series(0, i.indnkeyatts - 1) AS place
    JOIN pg_attribute ON attrelid = i.indrelid AND pg_attribute.attnum = i.indkey[place]
    JOIN base ON base.attnum = i.indkey[place] JOIN pg_type ON pg_type.oid = type AND typtype <> 'd'
  WHERE i.indrelid = to_regclass($1) AND ${IS_KEY_INDEX}
  ORDER BY i.indnkeyatts, i.indexrelid, place`

/** What could be a table's key, the shortest first. It needs the safe search path, with which schemas are named. */
export const postgresKeys = Effect.fnUntraced(function*(database: Database, table: TableName) {
  const rows = yield* database.query<readonly [string, boolean, boolean, string, string, string, string | null]>(
    KEY_TERMS,
    [qualifiedName(table)]
  )
  const keys = new Map<string, CandidateKey>()
  for (const [index, isPrimary, isDeferrable, name, type, collate, operatorSchema] of rows) {
    const term = { name, type, collate, operatorSchema: operatorSchema ?? "pg_catalog" }
    keys.set(index, { isPrimary, isDeferrable, terms: [...keys.get(index)?.terms ?? [], term] })
  }
  return [...keys.values()]
})

// What a capture of many tables asks the catalog: which tables there are, what a copy needs to know about each, and
// whether any of that may have changed.

import * as Effect from "effect/Effect"
import { postgresColumns } from "../../database/catalog.js"
import type { Database } from "../../database/Database.js"
import { reading } from "../../database/postgres/localSettings.js"
import type { StreamIndex } from "../../model/TableDescription.js"
import type { CaptureDialect } from "../internal/CaptureDialect.js"
import { FIRST_USER_OID, qualifiedName, SAFE_PATH } from "./postgresSql.js"

const TABLES = `SELECT nspname::text, relname::text,
    relkind IN ('r', 'p') AND NOT relispartition AND NOT EXISTS (
      SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e'),
    md5(concat(c.oid, ':', c.xmin,
      ARRAY(SELECT xmin::text FROM pg_index WHERE indrelid = c.oid ORDER BY indexrelid),
      ARRAY(SELECT xmin::text FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 ORDER BY attnum),
      ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = c.oid ORDER BY 1)))
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
  WHERE c.oid >= ${FIRST_USER_OID} AND relkind IN ('r', 'p', 'v', 'm', 'f') AND relpersistence <> 't'
    AND nspname <> 'information_schema' AND NOT starts_with(relname, 'datareplication_')
  ORDER BY 1, 2`

// PostgreSQL 18 can have a NOT NULL that older rows do not meet.
const COLUMNS = `WITH RECURSIVE walk(attnum, type, modifier, is_array, depth) AS (
    SELECT attnum, atttypid, atttypmod, false, 0 FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT attnum, CASE WHEN t.typtype = 'd' THEN t.typbasetype ELSE t.typelem END,
      CASE WHEN t.typtype = 'd' THEN t.typtypmod ELSE modifier END, is_array OR t.typtype <> 'd', depth + 1
    FROM walk JOIN pg_type t ON t.oid = type
    WHERE t.typtype = 'd' OR (NOT is_array AND t.typcategory = 'A' AND t.typdelim = ',' AND starts_with(t.typname, '_')))
  SELECT DISTINCT ON (attnum) attname::text, format_type(type, modifier) || CASE WHEN is_array THEN '[]' ELSE '' END,
    attnotnull AND NOT EXISTS (
      SELECT FROM pg_constraint WHERE conrelid = attrelid AND contype = 'n' AND conkey[1] = attnum AND NOT convalidated),
    CASE WHEN typtype = 'e' THEN ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = type ORDER BY enumsortorder) END,
    (SELECT collname::text FROM pg_collation WHERE oid = attcollation AND collname NOT IN ('default', 'C', 'POSIX'))
  FROM walk JOIN pg_attribute USING (attnum) JOIN pg_type t ON t.oid = type
  WHERE attrelid = to_regclass($1) ORDER BY attnum, depth DESC`

const INDEX_COLUMNS = `SELECT relname::text, indisunique, attname::text, indoption[place] & 1 = 1
  FROM pg_index JOIN pg_class c ON c.oid = indexrelid JOIN pg_am am ON am.oid = relam
    CROSS JOIN generate_series(0, indnkeyatts - 1) AS place JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[place]
  WHERE indrelid = to_regclass($1) AND amname = 'btree' AND indisvalid AND indpred IS NULL AND indexprs IS NULL
  ORDER BY relname, place`

const versionOf = (rows: string) => `(SELECT concat(count(*), ':', sum(hashtext(xmin::text))) FROM ${rows})`

// A catalog row's `xmin` changes whenever the row does. Temporary tables are left out, since some programs make them all the time.
const CATALOG_VERSION = `WITH relation AS MATERIALIZED (
    SELECT oid, xmin, relkind FROM pg_catalog.pg_class WHERE oid >= ${FIRST_USER_OID} AND relpersistence <> 't' AND relkind <> 't'),
  tables AS (SELECT ARRAY(SELECT oid FROM relation WHERE relkind IN ('r', 'p', 'c')) AS oids)
  SELECT concat_ws(' ', pg_postmaster_start_time(), ${versionOf("relation")},
    ${versionOf("pg_catalog.pg_attribute WHERE attrelid = ANY (oids) AND attnum > 0")},
    ${versionOf("pg_catalog.pg_index WHERE indrelid = ANY (oids)")},
    ${versionOf("pg_catalog.pg_trigger WHERE NOT tgisinternal")},
    ${versionOf(`pg_catalog.pg_proc WHERE oid >= ${FIRST_USER_OID}`)},
    ${versionOf(`pg_catalog.pg_type WHERE oid >= ${FIRST_USER_OID} AND typrelid = 0 AND typelem = 0`)},
    ${versionOf("pg_catalog.pg_enum")}, ${versionOf("pg_catalog.pg_inherits")}, ${versionOf("pg_catalog.pg_namespace")})
  FROM tables`

/** The operations of `CaptureDialect` that only a capture of many tables needs. */
export const postgresListing = (
  database: Database
): Pick<CaptureDialect, "naming" | "listTables" | "columnNames" | "detailsOf" | "catalogVersion"> => {
  const { query } = database
  const safely = <A, E>(queries: Effect.Effect<A, E>) => reading(database, [SAFE_PATH, "jit = off"], queries)

  const detailsOf: CaptureDialect["detailsOf"] = Effect.fnUntraced(function*(table) {
    const name = [qualifiedName(table)]
    const columns = yield* query<readonly [string, string, boolean, Array<string> | null, string | null]>(COLUMNS, name)
    const indexes = new Map<string, StreamIndex>()
    for (
      const [index, isUnique, column, isDescending] of yield* query<readonly [string, boolean, string, boolean]>(
        INDEX_COLUMNS,
        name
      )
    ) {
      indexes.set(index, {
        name: index,
        isUnique,
        columns: [...indexes.get(index)?.columns ?? [], { name: column, isDescending }]
      })
    }
    return {
      columns: new Map(
        columns.map((
          [column, fullType, isRequired, labels, collation]
        ) => [column, { fullType, isRequired, labels: labels ?? undefined, collation: collation ?? undefined }])
      ),
      indexes: [...indexes.values()]
    }
  }, safely)

  return {
    naming: Effect.map(
      query<readonly [string]>("SELECT coalesce(current_schema(), 'public')::text"),
      (rows) => ({ defaultSchema: rows[0]![0], ignoresCase: false })
    ),
    listTables: Effect.map(
      safely(query<readonly [string, string, boolean, string]>(TABLES)),
      (rows) => rows.map(([schema, table, isOrdinary, version]) => ({ schema, table, isOrdinary, version }))
    ),
    columnNames: (table) =>
      Effect.map(postgresColumns(query, qualifiedName(table)), (all) => all.map(({ name }) => name)),
    detailsOf,
    // For one table, looking at that table is cheaper.
    catalogVersion: ({ selection }) =>
      selection ? Effect.map(query(CATALOG_VERSION), (rows) => String(rows[0]![0])) : Effect.succeed(undefined)
  }
}

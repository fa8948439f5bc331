import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import { postgresColumns, type TableColumn } from "../../../database/catalog.js"
import type { SinkDatabase } from "../../../database/Database.js"
import { cutName, quoteName, quoteTable } from "../../../database/names.js"
import type { ColumnKind } from "../../../model/TableDescription.js"
import type { ColumnDialect } from "./ColumnDialect.js"
import {
  columnLiteral,
  hasOneSpelling,
  jsonOfColumn,
  postgresKeeps,
  postgresSurelyKeeps,
  tableOfArrays
} from "./postgresCells.js"
import { postgresSettings } from "./postgresSettings.js"
import { changePostgresType } from "./postgresTypeChange.js"

/** The type that keeps a SQLite column of each kind. Any other kind is kept as text. */
const TYPE_OF_KIND: Partial<Record<ColumnKind, string>> = {
  integer: "int8",
  bigint: "int8",
  float: "float8",
  boolean: "bool",
  bytes: "bytea",
  json: "json"
}

// An enum, or a reference into the source's catalog, is not among these, and arrives as its text.
const BUILT_IN_TYPES = `SELECT typname::text, format_type(oid, -1) FROM pg_catalog.pg_type
  WHERE typnamespace = 'pg_catalog'::regnamespace AND typtype IN ('b', 'r', 'm') AND typname NOT LIKE 'reg%'`

/** A trigger or a foreign key may name a partition, and acts on what is written through its root all the same. */
const IS_TABLE_OR_PARTITION = "= ANY (t::oid || ARRAY(SELECT relid::oid FROM pg_partition_tree(t)))"

const CATALOG_VERSIONS = `SELECT concat_ws(' ', t::oid,
    (SELECT md5(string_agg(xmin::text, ',' ORDER BY attnum)) FROM pg_catalog.pg_attribute WHERE attrelid = t AND attnum > 0),
    (SELECT concat(relfilenode, relhasrules, relhassubclass, relrowsecurity) FROM pg_catalog.pg_class WHERE oid = t),
    (SELECT string_agg(xmin::text, ',') FROM pg_catalog.pg_policy WHERE polrelid = t),
    (SELECT string_agg(indexrelid::text, ',') FROM pg_catalog.pg_index WHERE indrelid = t),
    (SELECT string_agg(oid::text, ',') FROM pg_catalog.pg_trigger WHERE tgrelid ${IS_TABLE_OR_PARTITION}))
  FROM unnest($1::text[]) WITH ORDINALITY AS given(name, place), to_regclass(name) AS t ORDER BY place`

const namesAt = (
  numbers: string
) => `ARRAY(SELECT coalesce(attname::text, '') FROM unnest(${numbers}) WITH ORDINALITY AS k(attnum, place)
     LEFT JOIN pg_catalog.pg_attribute a ON attrelid = t AND a.attnum = k.attnum ORDER BY place)`

const USER_TRIGGERS = `SELECT FROM pg_catalog.pg_trigger
  WHERE tgrelid ${IS_TABLE_OR_PARTITION} AND NOT tgisinternal AND tgname NOT LIKE '!datareplication%'`

/** The bits of `tgtype` that stand for those two events. */
const ON_INSERT_OR_DELETE = 4 | 8

/** The policies that decide which rows this role reads, updates and deletes. */
const POLICIES = `SELECT FROM pg_catalog.pg_policy WHERE polrelid = t AND polcmd <> 'a'
  AND EXISTS (SELECT FROM unnest(polroles) AS role WHERE role = 0 OR pg_has_role(role, 'USAGE'))`

const FACTS = `SELECT json_build_object(
    'identity', (SELECT concat_ws(' ', oid, relfilenode) FROM pg_catalog.pg_class WHERE oid = t),
    'hasHeirs', (SELECT relhassubclass AND relkind = 'r' FROM pg_catalog.pg_class WHERE oid = t),
    'mayHideRows', row_security_active(t) AND (EXISTS (${POLICIES} AND NOT polpermissive)
      OR NOT EXISTS (${POLICIES} AND polcmd = '*' AND pg_get_expr(polqual, t) = 'true')),
    'hasLooseCollation', EXISTS (SELECT FROM pg_catalog.pg_attribute JOIN pg_catalog.pg_collation c ON c.oid = attcollation
      WHERE attrelid = t AND NOT collisdeterministic),
    'hasTriggers', EXISTS (${USER_TRIGGERS}) OR (SELECT relhasrules OR relrowsecurity FROM pg_catalog.pg_class WHERE oid = t),
    'hasInsertOrDeleteTriggers', EXISTS (${USER_TRIGGERS} AND tgtype & ${ON_INSERT_OR_DELETE} <> 0)
      OR (SELECT relhasrules FROM pg_catalog.pg_class WHERE oid = t),
    'uniqueIndexes', ARRAY(SELECT to_json(${
      namesAt("indkey::int2[] || CASE WHEN indpred IS NOT NULL THEN '{0}'::int2[] END")
    })
      FROM pg_catalog.pg_index WHERE indrelid = t AND (indisunique OR indisexclusion)),
    'refersToItself', t IN (WITH RECURSIVE referring(oid) AS (
        SELECT conrelid FROM pg_catalog.pg_constraint WHERE confrelid ${IS_TABLE_OR_PARTITION}
        UNION SELECT conrelid FROM pg_catalog.pg_constraint JOIN referring ON confrelid = referring.oid)
      SELECT oid FROM referring),
    'selfCascades', ARRAY(SELECT json_build_object('from', ${namesAt("conkey")}, 'to', ${namesAt("confkey")},
        'deletes', confdeltype = 'c')
      FROM pg_catalog.pg_constraint WHERE confrelid = t AND conrelid = t AND confdeltype IN ('c', 'n', 'd')),
    'selfUpdates', ARRAY(SELECT json_build_object('from', ${namesAt("conkey")}, 'to', ${namesAt("confkey")})
      FROM pg_catalog.pg_constraint WHERE confrelid = t AND conrelid = t AND confupdtype IN ('c', 'n', 'd')),
    'isReferenced', EXISTS (SELECT FROM pg_catalog.pg_constraint WHERE confrelid ${IS_TABLE_OR_PARTITION}),
    'hasUpdateActions', EXISTS (SELECT FROM pg_catalog.pg_constraint
      WHERE confrelid ${IS_TABLE_OR_PARTITION} AND confupdtype IN ('c', 'n', 'd')),
    'hasCascades', EXISTS (SELECT FROM pg_catalog.pg_constraint
      WHERE confrelid ${IS_TABLE_OR_PARTITION} AND confdeltype IN ('c', 'n', 'd'))
  )::text FROM to_regclass($1) AS t WHERE t IS NOT NULL`

const Names = Schema.Array(Schema.String)
const decodeFacts = Schema.decodeUnknownSync(Schema.parseJson(Schema.Struct({
  identity: Schema.String,
  hasHeirs: Schema.Boolean,
  mayHideRows: Schema.Boolean,
  hasLooseCollation: Schema.Boolean,
  hasTriggers: Schema.Boolean,
  hasInsertOrDeleteTriggers: Schema.Boolean,
  uniqueIndexes: Schema.Array(Names),
  refersToItself: Schema.Boolean,
  selfCascades: Schema.Array(Schema.Struct({ from: Names, to: Names, deletes: Schema.Boolean })),
  selfUpdates: Schema.Array(Schema.Struct({ from: Names, to: Names })),
  isReferenced: Schema.Boolean,
  hasUpdateActions: Schema.Boolean,
  hasCascades: Schema.Boolean
})))

const STORE_PREFIXES = `SELECT quote_ident(nspname) || '.datareplication_'
  FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
  WHERE relname IN ('datareplication_capture', 'datareplication_stream')
    AND has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')
  GROUP BY nspname HAVING count(*) = 2`

/** An array of one of these is parsed straight into values. Any other kind goes through an array of text. */
const PARSED_KINDS: ReadonlyArray<ColumnKind> = [
  "integer",
  "bigint",
  "numeric",
  "float",
  "boolean",
  "timestamp",
  "timestamptz"
]

const elementType = ({ isArray, kind, type }: TableColumn) =>
  !isArray && PARSED_KINDS.includes(kind) ? `pg_catalog.${quoteName(type)}` : "text"

const rowsTable: ColumnDialect["rowsTable"] = (columns, rows) => [
  tableOfArrays(columns, rows.length, elementType),
  columns.map((column, index) => columnLiteral(column, rows, index))
]

/** Most types are compared as text, because some have no equality and others call 1.0 and 1.00 equal. */
const differs: ColumnDialect["differs"] = (column, stored, given) =>
  hasOneSpelling(column) && column.kind !== "text"
    ? `${stored} IS DISTINCT FROM ${given}`
    : `${stored}::text COLLATE "C" IS DISTINCT FROM ${given}::text COLLATE "C"`

/** PostgreSQL's dialect. */
export const postgresColumnDialect = Effect.fnUntraced(function*(database: SinkDatabase) {
  const { query } = database
  const builtInTypes = new Map(yield* query<readonly [string, string]>(BUILT_IN_TYPES))
  return {
    ...database,
    ...postgresSettings(database),
    name: "postgres",
    catalogVersions: (tables) =>
      Effect.map(query<readonly [string]>(CATALOG_VERSIONS, [tables.map(quoteTable)]), (rows) => rows.flat()),
    inspect: Effect.fnUntraced(function*(table) {
      const [facts] = yield* query(FACTS, [quoteTable(table)])
      if (!facts) return undefined
      return { ...decodeFacts(facts[0]), columns: yield* postgresColumns(query, quoteTable(table)), onConflict: "" }
    }),
    storePrefixes: Effect.map(query<readonly [string]>(STORE_PREFIXES), (rows) => rows.flat()),
    isSameTable: (table, schema, name) =>
      query(
        `SELECT 1 FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
         WHERE nspname = $2 AND relname = $3 AND c.oid IN (to_regclass($1), pg_partition_root(to_regclass($1)))`,
        [quoteTable(table), schema, name]
      ).pipe(Effect.map((rows) => rows.length > 0)),

    comparableName: (name) => cutName(name),
    typeFor: ({ isArray, kind, type }, from) => {
      const element = builtInTypes.get(from === "postgres" ? type : TYPE_OF_KIND[kind] ?? "text") ?? "text"
      return isArray ? `${element}[]` : element
    },
    changeTypes: (table, changes, record) =>
      database.transaction(Effect.gen(function*() {
        yield* record
        for (const change of changes) yield* changePostgresType(database, table, change)
      })),
    renameTable: (from, to) =>
      Effect.asVoid(query(`ALTER TABLE ${quoteTable(from)} RENAME TO ${quoteName(to.split(".").at(-1)!)}`)),

    rowsPerStatement: () => 5000,
    rowsTable,
    // Unlike a cast, concat gives the type's own output.
    select: (value) => `CASE WHEN num_nulls(${value}) = 0 THEN concat(${value}) END`,
    jsonOf: jsonOfColumn,
    differs,
    keeps: postgresKeeps,
    surelyKeeps: postgresSurelyKeeps,
    overriding: "OVERRIDING SYSTEM VALUE"
  } satisfies ColumnDialect
})

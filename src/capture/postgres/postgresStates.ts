import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { reading } from "../../database/postgres/localSettings.js"
import type { CaptureDialect, TableState } from "../internal/CaptureDialect.js"
import { recordedColumnsOf } from "../internal/capturedRows.js"
import { IS_KEY_INDEX } from "./postgresCatalog.js"
import { FIRST_USER_OID, SAFE_PATH, triggerName } from "./postgresSql.js"

// A catalog row's `xmin` changes whenever the row does, so it also tells of a change that has been undone since. Names
// are looked up in the catalog itself, which needs no right on their schemas and is of the same moment as the rest.
const STATES = `SELECT root.oid::text, triggers.count > 0, triggers.are_on,
    md5(concat_ws(' ', files.shape, triggers.shape, columns.shape,
      (SELECT string_agg(DISTINCT concat_ws(':', i.indkey, i.indimmediate, i.indisprimary), ',') FROM pg_index i
        WHERE i.indrelid = root.oid AND (i.indisprimary OR (i.indkey::int2[])[:i.indnkeyatts - 1] <@ columns.key) AND ${IS_KEY_INDEX}),
      (SELECT concat_ws(':', n.xmin, c.oid, c.xmin) FROM pg_namespace n JOIN pg_class c ON relnamespace = n.oid
        WHERE nspname = $2 AND relname = wanted.pending))),
    columns.versions, files.nodes,
    ARRAY(WITH RECURSIVE used(oid) AS (
        SELECT unnest(columns.types) UNION
        SELECT part FROM used JOIN pg_type t USING (oid), LATERAL (
          VALUES (typbasetype), (typelem) UNION ALL SELECT rngsubtype FROM pg_range WHERE rngtypid = t.oid
          UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0) AS parts(part)
        WHERE part >= ${FIRST_USER_OID})
      SELECT e.oid || ' ' || enumlabel FROM used JOIN pg_enum e ON enumtypid = used.oid
      UNION ALL SELECT oid::regtype::text FROM used
      UNION ALL SELECT concat(oid, ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0 ORDER BY attnum))
      FROM used JOIN pg_type USING (oid) WHERE typrelid <> 0 ORDER BY 1),
    CASE WHEN wanted.is_described THEN md5(ARRAY(SELECT concat(i.xmin, ':', c.xmin) FROM pg_index i JOIN pg_class c ON c.oid = indexrelid
      WHERE indrelid = root.oid ORDER BY indexrelid)::text) END
  FROM json_to_recordset($1::json) AS wanted(place int, schema name, name name, triggers name[], pending name,
      columns name[], filter text, key name[], is_described boolean)
    LEFT JOIN LATERAL (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
      WHERE nspname = wanted.schema AND relname = wanted.name OFFSET 0) AS root ON true,
    LATERAL (WITH RECURSIVE tree(oid) AS (SELECT root.oid UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid)
      SELECT array_agg(oid) AS oids FROM tree) AS tree,
    LATERAL (SELECT md5(string_agg(relfilenode::text, ',' ORDER BY oid)) AS nodes,
        string_agg(concat_ws(':', oid, CASE WHEN relkind = 'p' THEN relowner END, CASE WHEN relpersistence = 'u' THEN extract(epoch FROM pg_postmaster_start_time()) END), ',' ORDER BY oid) AS shape
      FROM pg_class WHERE oid = ANY (tree.oids)) AS files,
    LATERAL (SELECT count(*), bool_or(tgrelid = root.oid AND tgtype & 1 = 1) AND bool_and(tgenabled IN ('A', 'O')) AS are_on,
        string_agg(concat_ws(':', t.oid, t.xmin, (SELECT xmin FROM pg_proc WHERE oid = tgfoid)), ',' ORDER BY t.oid) AS shape
      FROM pg_trigger t WHERE tgrelid = ANY (tree.oids) AND tgname = ANY (wanted.triggers)) AS triggers,
    LATERAL (SELECT string_agg(concat_ws(':', attnum, attname, atttypid, CASE WHEN wanted.is_described THEN atttypmod END), ',' ORDER BY attnum) AS shape,
        md5(string_agg(xmin::text, ',' ORDER BY attnum)) AS versions, array_agg(atttypid) FILTER (WHERE atttypid >= ${FIRST_USER_OID}) AS types,
        array_agg(attnum) FILTER (WHERE attname = ANY (wanted.key)) AS key
      FROM pg_attribute WHERE attrelid = root.oid AND attnum > 0 AND NOT attisdropped
        AND (wanted.columns IS NULL OR attname = ANY (wanted.columns) OR strpos(lower(wanted.filter), lower(attname)) > 0)) AS columns
  ORDER BY place`

type StateRow = readonly [
  string | null,
  boolean,
  boolean | null,
  string,
  string | null,
  string,
  Array<string>,
  string | null
]

const stateOf = (row: StateRow, identityBefore: string | undefined): TableState => {
  const [identity, hasTriggers, areOn, shape, columns, files, labels, details] = row
  if (identity === null) return { _tag: "Gone" }
  if (areOn) {
    return {
      _tag: "Watched",
      signature: { identity, shape, columns: columns ?? "", files, labels, details: details ?? undefined }
    }
  }
  const isAnother = identityBefore !== undefined && identityBefore !== identity
  return { _tag: isAnother && !hasTriggers ? "Rebuilt" : "Disabled" }
}

/** Looks at any number of captured tables with one query, which takes no lock on them. */
export const postgresStates = (database: Database, schema: string): CaptureDialect["inspect"] => (captures) => {
  const tables = captures.flatMap((capture) => capture.tables.map((table) => ({ captureId: capture.id, table })))
  const wanted = tables.map(({ captureId, table }, place) => ({
    place,
    schema: table.schema,
    name: table.table,
    triggers: [triggerName(table.id, "row"), triggerName(table.id, "truncate")],
    pending: `datareplication_changes_${captureId}`,
    columns: table.columns && recordedColumnsOf(table).map(({ name }) => name),
    filter: table.where,
    is_described: table.name !== undefined,
    key: table.description.key
  }))
  const rows = database.query<StateRow>(STATES, [JSON.stringify(wanted), schema])
  return Effect.map(
    reading(database, [SAFE_PATH, "jit = off", "enable_seqscan = off"], rows),
    (found) =>
      found.map((row, place) => {
        const { table } = tables[place]!
        return stateOf(row, "signature" in table ? table.signature.identity : undefined)
      })
  )
}

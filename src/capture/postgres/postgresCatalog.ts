import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import type { RepositoryError } from "../../model/errors.js"
import { aboutTable } from "../internal/capturedRows.js"
import type { Capture, CaptureDefinition, TableSignature } from "../internal/CaptureSource.js"
import { qualifiedName } from "./postgresTriggers.js"

/** The table `$1` and its partitions. Unlike `pg_partition_tree`, this takes no lock. */
const TREE = `WITH RECURSIVE tree(oid) AS (
    SELECT to_regclass($1)::oid UNION SELECT inhrelid FROM pg_catalog.pg_inherits JOIN tree ON inhparent = tree.oid)`

const SIGNATURE = `${TREE},
  triggers AS (SELECT t.xmin, t.* FROM pg_catalog.pg_trigger t JOIN tree ON tgrelid = tree.oid WHERE tgfoid = to_regprocedure($2)),
  columns AS (SELECT xmin, * FROM pg_catalog.pg_attribute
    WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped AND ($3::text[] IS NULL OR attname = ANY ($3) OR strpos(lower($4), lower(attname)) > 0))
  SELECT (SELECT bool_or(tgrelid = to_regclass($1) AND tgtype & 1 = 1) AND bool_and(tgenabled IN ('A', 'O')) FROM triggers),
    md5(concat_ws(' ',
      (SELECT string_agg(concat_ws(':', c.oid, CASE WHEN relpersistence = 'u' THEN extract(epoch FROM pg_postmaster_start_time()) END), ',' ORDER BY c.oid)
        FROM pg_catalog.pg_class c JOIN tree USING (oid)),
      (SELECT string_agg(concat_ws(':', oid, xmin), ',' ORDER BY oid) FROM triggers),
      (SELECT xmin FROM pg_catalog.pg_proc WHERE oid = to_regprocedure($2)),
      (SELECT string_agg(concat_ws(':', attnum, attname, atttypid), ',' ORDER BY attnum) FROM columns),
      (SELECT oid FROM pg_catalog.pg_constraint WHERE conrelid = to_regclass($1) AND contype = 'p'))),
    (SELECT md5(string_agg(xmin::text, ',' ORDER BY attnum)) FROM columns),
    (SELECT md5(string_agg(relfilenode::text, ',' ORDER BY c.oid)) FROM pg_catalog.pg_class c JOIN tree USING (oid)),
    ARRAY(SELECT e.oid || ' ' || enumlabel FROM pg_catalog.pg_enum e JOIN pg_catalog.pg_type t ON t.oid = enumtypid WHERE typname = ANY ($5) ORDER BY 1)`

/** A capture's signature, given its trigger function. */
export const postgresSignature = (
  database: Database,
  capture: Omit<Capture, "signature">,
  routine: string
): Effect.Effect<TableSignature | undefined, RepositoryError> => {
  const { columns: described } = capture.description
  return Effect.map(
    database.query<readonly [boolean | null, string, string, string, Array<string>]>(SIGNATURE, [
      qualifiedName(capture),
      routine,
      capture.columns ? described.map(({ name }) => name) : null,
      capture.where ?? "",
      described.map(({ type }) => type)
    ]),
    (rows) =>
      rows.map(([isWatched, shape, columns, files, labels]) =>
        isWatched ? { shape, columns, files, labels } : undefined
      )[0]
  )
}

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

/** Checks that a table can be captured, and gives the tables that hold its rows and whether its key is deferrable. */
export const inspectPostgresTable = Effect.fnUntraced(function*(database: Database, definition: CaptureDefinition) {
  const tree = yield* database.query<readonly [string, string, boolean, boolean, boolean, boolean]>(
    `${TREE} SELECT format('%I.%I', nspname, relname), relkind::text, relispartition, pg_has_role(relowner, 'USAGE'),
       EXISTS (SELECT FROM pg_catalog.pg_constraint WHERE conrelid = c.oid AND contype = 'p' AND condeferrable),
       EXISTS (SELECT FROM pg_catalog.pg_attribute WHERE attrelid = c.oid AND attgenerated = 'v')
     FROM tree JOIN pg_catalog.pg_class c USING (oid) JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
     ORDER BY c.oid = to_regclass($1) DESC`,
    [qualifiedName(definition)]
  )
  const [root, ...children] = tree
  const refuse = (detail: string) => aboutTable(definition, detail)
  if (!root) return yield* refuse("does not exist")
  if (/[vm]/.test(root[1])) {
    return yield* refuse("is a view, whose changes no trigger sees; capture the tables behind it")
  }
  if (!/[rp]/.test(root[1])) return yield* refuse("is not an ordinary or a partitioned table")
  if (children.some(([, , isPartition]) => !isPartition)) {
    return yield* refuse("has tables that inherit from it, which its key does not cover")
  }
  if (tree.some(([, , , isOwned]) => !isOwned)) {
    return yield* refuse("belongs to another role; only its owner has the permission to install triggers")
  }
  if (root[5]) return yield* refuse("has a virtual generated column, which triggers cannot read")
  return { leaves: tree.filter(([, kind]) => kind === "r").map(([name]) => name), isKeyDeferrable: root[4] }
})

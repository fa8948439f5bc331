// A filter runs with the owner's rights, in whichever session writes to the table. If it found its functions and
// operators by a search path, anyone who may create one on that path could have code run as the owner. So it is read
// once, with the user's path, and then kept in the form that PostgreSQL writes it in, with every schema named.

import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { quoteName } from "../../database/names.js"
import { quoted } from "../../internal/safeText.js"
import type { TableName } from "../internal/Capture.js"
import { badFilter, enclosedFilter } from "../internal/chooseColumns.js"
import { qualifiedName, SAFE_PATH } from "./postgresSql.js"

/** The functions and operators of a constraint that have a namesake, and belong to a role that has no say over the table. */
const IMPOSTORS = `WITH named(catalog, oid, name, owner) AS (
    SELECT 'pg_proc'::regclass, oid, proname, proowner FROM pg_proc
    UNION ALL SELECT 'pg_operator'::regclass, oid, oprname, oprowner FROM pg_operator)
  SELECT used.name::text, pg_get_userbyid(used.owner)::text
  FROM pg_depend JOIN named AS used ON (used.catalog, used.oid) = (refclassid, refobjid)
  WHERE classid = 'pg_constraint'::regclass AND objid = $1::oid
    AND NOT pg_has_role(used.owner, current_user, 'MEMBER')
    AND NOT pg_has_role(used.owner, (SELECT relowner FROM pg_class WHERE oid = $2::regclass), 'MEMBER')
    AND EXISTS (SELECT FROM named WHERE named.name = used.name AND named.owner <> used.owner)`

/** The functions and operators in an expression's tree. */
const callsIn = (tree: string) => tree.match(/:(opno|funcid) \d+|:opnos \([^)]*\)/g)?.toSorted().join()

/**
 * Checks a condition on an empty copy of the table, and gives it as SQL that needs no search path. Call it with the safe
 * path, which it leaves in force.
 */
export const bindFilter = Effect.fnUntraced(
  function*({ query }: Database, schema: string, table: TableName, where: string, userPath: string) {
    // It has the table's name, which the condition may use.
    const trial = `"${table.schema === schema ? "pg_temp" : schema}".${quoteName(table.table)}`
    const enclosed = yield* enclosedFilter(where)
    yield* query(`CREATE TABLE ${trial} (LIKE ${qualifiedName(table)})`)
    // Unlike an index, a constraint that is not validated runs none of its functions.
    yield* query("SELECT set_config('search_path', $1, true)", [userPath])
    yield* Effect.mapError(query(`ALTER TABLE ${trial} ADD CHECK ${enclosed} NOT VALID`), badFilter)
    yield* query(`SET LOCAL ${SAFE_PATH}`)
    const [constraint] = yield* query<readonly [string, string, string]>(
      `SELECT oid::text, pg_get_expr(conbin, conrelid), conbin::text FROM pg_constraint
       WHERE conrelid = $1::regclass AND contype = 'c'`,
      [trial]
    )
    const [oid, bound, tree] = constraint!
    const [impostor] = yield* query<readonly [string, string]>(IMPOSTORS, [oid, qualifiedName(table)])
    if (impostor) {
      const [name, owner] = impostor.map(quoted)
      return yield* badFilter({ detail: `its ${name} is that of the role ${owner}, and not the usual one` })
    }

    const filter = `(${bound})`
    yield* Effect.mapError(query(`CREATE INDEX ON ${trial} ((1)) WHERE ${filter}`), badFilter)
    yield* query(`ALTER TABLE ${trial} ADD CONSTRAINT "read again" CHECK ${filter} NOT VALID`)
    const [again] = yield* query<readonly [string]>(
      "SELECT conbin::text FROM pg_constraint WHERE conrelid = $1::regclass AND conname = 'read again'",
      [trial]
    )
    // Some syntax has no place for an operator's schema.
    if (callsIn(again![0]) !== callsIn(tree)) {
      return yield* badFilter({
        detail: "compare an extension's type with = or <>, and not with IS DISTINCT FROM, NULLIF, or CASE on a value"
      })
    }
    yield* query(`DROP TABLE ${trial}`)
    return filter
  }
)

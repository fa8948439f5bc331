// Installs and removes a table's triggers. Changing a trigger takes a lock that holds writers up, and needs the table's
// owner, so only what differs is touched. A new column then costs one new function body, and no lock.

import * as Effect from "effect/Effect"
import { postgresColumns } from "../../database/catalog.js"
import type { Database } from "../../database/Database.js"
import { quoteName } from "../../database/names.js"
import { setLocal } from "../../database/postgres/localSettings.js"
import { describe } from "../../internal/safeText.js"
import { InvalidInput, RepositoryError } from "../../model/errors.js"
import type { Capture } from "../internal/Capture.js"
import type { CaptureDialect, CaptureFailure, TableToFit } from "../internal/CaptureDialect.js"
import { aboutTable } from "../internal/capturedRows.js"
import { chooseKey, describeTable, enclosedFilter, fittedTable } from "../internal/chooseColumns.js"
import { chooseTenantColumn } from "../internal/tenantColumn.js"
import { inspectPostgresTable, postgresKeys } from "./postgresCatalog.js"
import { bindFilter } from "./postgresFilter.js"
import { codeOf, type PostgresNames, qualifiedName, READ_SETTINGS, triggerName } from "./postgresSql.js"
import {
  createFunction,
  pendingTableStatements,
  rowFunction,
  type TriggerFunction,
  truncateFunction
} from "./postgresTriggers.js"

/** Writers queue behind our wait for the table's lock. It is just long enough for autovacuum to give way. */
export const LOCK_TIMEOUT = "lock_timeout = '1500ms'"

/** Puts the database's refusals into words that say what to do. */
export const explainRefusal = (error: CaptureFailure): CaptureFailure => {
  const code = codeOf(error)
  if (code === "55P03") {
    return new RepositoryError({
      reason: "Unavailable",
      detail: "gave up waiting for a lock on the table, which a long transaction holds; try again when it has ended"
    })
  }
  return code === "42501" ? new InvalidInput({ detail: `a right is missing: ${describe(error.cause)}` }) : error
}

const GRANTEE = "CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END"

/** Every role but the owner that may execute the function `p`. Default privileges can add any. */
const REVOKE_ALL = `SELECT format('REVOKE ALL ON FUNCTION %s FROM %s', p.oid::regprocedure, ${GRANTEE})
  FROM pg_catalog.pg_proc p, aclexplode(coalesce(proacl, acldefault('f', proowner))) WHERE grantee <> proowner`

/** The operations of `CaptureDialect` that change triggers. */
export const postgresInstaller = (
  database: Database,
  names: PostgresNames
): Pick<CaptureDialect, "install" | "prepare" | "uninstallTable" | "uninstall" | "removeStrays"> => {
  const { query } = database
  const runAll = (statements: ReadonlyArray<string>) =>
    Effect.forEach(statements, (statement) => query(statement), { discard: true })
  const texts = (statement: string, ...parameters: ReadonlyArray<unknown>) =>
    Effect.map(query<readonly [string]>(statement, parameters), (rows) => rows.flat())

  /** A restore makes the tables first and their triggers last, and would fail at triggers that we had put there. */
  const refuseDuringRestore = Effect.gen(function*() {
    const restores = yield* texts(
      "SELECT '' FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'pg_restore'"
    )
    if (restores.length > 0) {
      return yield* new RepositoryError({ reason: "Unavailable", detail: "pg_restore is running" })
    }
  })

  const filterOf = Effect.fnUntraced(function*(table: TableToFit, userPath: string) {
    if (table.where === undefined) return undefined
    if (table.filter === undefined) return yield* bindFilter(database, names.schema, table, table.where, userPath)
    yield* enclosedFilter(table.filter)
    // A column of it may have gone.
    yield* Effect.catchIf(
      query(`SELECT FROM ${qualifiedName(table)} WHERE ${table.filter} LIMIT 0`),
      (error) => error.reason === "Failed",
      (error) =>
        aboutTable(table, `no longer fits its filter (${describe(error.cause)}); run capture with a new --where`)
    )
    return table.filter
  })

  /** The statements that a function needs, which are none if it is as it should be. */
  const functionChanges = Effect.fnUntraced(function*(name: string, wanted: TriggerFunction) {
    const [body] = yield* texts(
      "SELECT prosrc FROM pg_proc WHERE oid = to_regprocedure($1) AND prosecdef AND cardinality(proconfig) = $2",
      name,
      wanted.settings.length
    )
    return body === wanted.body ? [] : [createFunction(name, wanted)]
  })

  /** The statements that a table's triggers need, and the tables that get one. It takes no lock. */
  const triggerChanges = Effect.fnUntraced(function*(table: TableToFit, leaves: ReadonlyArray<string>) {
    const root = qualifiedName(table)
    const row = { name: triggerName(table.id, "row"), routine: names.rowFunction(table.id) }
    const truncate = { name: triggerName(table.id, "truncate"), routine: names.truncateFunction(table.id) }
    const wanted = [
      { ...row, on: root, when: `AFTER INSERT OR UPDATE OR DELETE ON ${root} FOR EACH ROW` },
      ...leaves.map((on) => ({ ...truncate, on, when: `BEFORE TRUNCATE ON ${on} FOR EACH STATEMENT` }))
    ]
    // Ours that are on a table that has been detached or renamed.
    const statements = yield* texts(
      `SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass) FROM pg_trigger
       WHERE tgname = ANY ($1::name[]) AND tgparentid = 0 AND tgrelid <> ALL ($2::text[]::regclass[])
         AND tgfoid IN (SELECT oid FROM pg_proc WHERE pronamespace = $3::regnamespace)`,
      [row.name, truncate.name],
      [root, ...leaves],
      `"${names.schema}"`
    )
    const disabled = yield* texts(
      "SELECT '' FROM pg_trigger WHERE tgname = $1 AND tgrelid = ANY ($2::text[]::regclass[]) AND tgenabled <> 'A'",
      row.name,
      leaves
    )
    const targets = new Set<string>()
    for (const { name, on, routine, when } of wanted) {
      const inOrder = yield* texts(
        `SELECT '' FROM pg_trigger
         WHERE tgname = $1 AND tgrelid = $2::regclass AND tgfoid = to_regprocedure($3) AND tgenabled = 'A'`,
        name,
        on,
        routine
      )
      if (inOrder.length > 0 && (name !== row.name || disabled.length === 0)) continue
      targets.add(on)
      // ALWAYS also covers a session that acts as a replica.
      statements.push(
        `CREATE OR REPLACE TRIGGER ${quoteName(name)} ${when} EXECUTE FUNCTION ${routine}`,
        `ALTER TABLE ${on} ENABLE ALWAYS TRIGGER ${quoteName(name)}`
      )
    }
    return { statements, targets }
  })

  /**
   * Takes the lock that new triggers need before any weaker one. Otherwise a migration that has written to the table, and
   * goes on to alter it, would wait for our weaker lock while we wait for it, and PostgreSQL fails that migration at once.
   */
  const lockForTriggers = Effect.fnUntraced(function*(table: TableToFit, mayRefuse: boolean) {
    const { isOwned, leaves } = yield* inspectPostgresTable(database, table)
    const { targets } = yield* triggerChanges(table, leaves)
    if (!isOwned || targets.size === 0) return
    // No writer has to wait for a table that will be refused.
    yield* chooseKey(table, yield* postgresKeys(database, table))
    yield* chooseTenantColumn("postgres", table, yield* postgresColumns(query, qualifiedName(table)))
    if (mayRefuse) yield* refuseDuringRestore
    yield* query(`LOCK TABLE ${[...targets].join(", ")} IN SHARE ROW EXCLUSIVE MODE`)
  })

  /** A role that may execute a function could attach it to a table of its own, and so put rows into the stream. */
  const restrict = Effect.fnUntraced(function*(routines: ReadonlyArray<string>, partitionOwner: string | undefined) {
    const revocations = `${REVOKE_ALL} AND p.oid = ANY ($1::text[]::regprocedure[])
      AND grantee IS DISTINCT FROM to_regrole($2) AND pg_has_role(proowner, 'USAGE')`
    yield* runAll(yield* texts(revocations, routines, partitionOwner ?? null))
    if (partitionOwner === undefined) return
    // A new partition gets a copy of the row trigger, in the name of whoever adds it.
    const [mayExecute] = yield* query("SELECT has_function_privilege($1::regrole::oid, $2, 'EXECUTE')", [
      partitionOwner,
      routines[0]
    ])
    if (!mayExecute![0]) yield* query(`GRANT EXECUTE ON FUNCTION ${routines[0]} TO ${partitionOwner}`)
  })

  /** Whoever may read or carry the store's captures may do that with a new one too. */
  const ensurePending = Effect.fnUntraced(function*(name: string) {
    const oidOf = texts("SELECT oid::text FROM pg_class WHERE oid = to_regclass($1)", name)
    const [existing] = yield* oidOf
    if (existing !== undefined) return { name, oid: existing }
    yield* runAll(pendingTableStatements(name))
    const grants = `SELECT format('GRANT %s ON %s TO %s', privilege_type, $1::regclass, ${GRANTEE})
      FROM pg_class, aclexplode(relacl) WHERE oid = $2::regclass AND privilege_type IN ('SELECT', 'DELETE')`
    yield* runAll(yield* texts(grants, name, names.captures))
    // Any carrier needs it for its floor. It tells no more than the statistics, which are open to all.
    yield* runAll(yield* texts("SELECT format('GRANT SELECT ON %s TO PUBLIC', pg_get_serial_sequence($1, 'id'))", name))
    return { name, oid: (yield* oidOf)[0]! }
  })

  const install = Effect.fnUntraced(function*(captureId: string, given: TableToFit) {
    const routines = [names.rowFunction(given.id), names.truncateFunction(given.id)] as const
    // Older triggers kept the path that their filter was written for.
    const [paths] = yield* query<readonly [string, string | null]>(
      `SELECT current_setting('search_path'), (SELECT substr(setting, 13) FROM pg_catalog.pg_proc, unnest(proconfig) AS setting
         WHERE oid = to_regprocedure($1) AND starts_with(setting, 'search_path='))`,
      [names.olderFunction(given.id)]
    )
    const [sessionPath, olderPath] = paths!
    yield* query(setLocal([...READ_SETTINGS, LOCK_TIMEOUT]))
    yield* lockForTriggers(given, olderPath === null)
    // This keeps out an ALTER, and shows whether the rows can be read.
    yield* Effect.catchIf(
      query(`SELECT FROM ${qualifiedName(given)} LIMIT 0`),
      (error) => codeOf(error) === "42501",
      (error) =>
        aboutTable(
          given,
          `cannot be read whole by this role, which has to own it or have SELECT on it, and needs BYPASSRLS if row security applies to it: ${
            describe(error.cause)
          }`
        )
    )
    const { isOwned, isPartitioned, leaves, owner } = yield* inspectPostgresTable(database, given)
    const columns = yield* postgresColumns(query, qualifiedName(given))
    const key = yield* chooseKey(given, yield* postgresKeys(database, given))
    const description = yield* describeTable("postgres", given, columns, key)
    const tenantColumn = yield* chooseTenantColumn("postgres", given, columns)
    const filter = yield* filterOf(given, olderPath ?? sessionPath)
    const table = fittedTable(given, columns, description, key, filter, tenantColumn)

    const notOwned = aboutTable(
      given,
      "belongs to another role; only its owner may install triggers, so run capture as that"
    )
    const { statements: triggers } = yield* triggerChanges(table, leaves)
    if (!isOwned && triggers.length > 0) return yield* notOwned
    // Older triggers are replaced whatever else is going on.
    if (triggers.length > 0 && olderPath === null) yield* refuseDuringRestore
    const pending = yield* ensurePending(names.pending(captureId))
    const functions = [
      ...yield* functionChanges(routines[0], rowFunction(table, columns, pending)),
      ...yield* functionChanges(routines[1], truncateFunction(table, pending))
    ]
    if (!isOwned && functions.length > 0) return yield* notOwned
    yield* runAll([...functions, ...triggers])
    yield* restrict(routines, isPartitioned ? owner : undefined)
    yield* query(`DROP FUNCTION IF EXISTS ${names.olderFunction(given.id)} CASCADE`)
    // The user may have wrapped the store's repositories with statements of their own.
    yield* query("SELECT set_config('search_path', $1, true)", [sessionPath])
    return table
  }, Effect.mapError(explainRefusal))

  const uninstallTable = (tableId: string) => {
    const routines = [names.rowFunction, names.truncateFunction, names.olderFunction].map((nameOf) => nameOf(tableId))
    const drop = `DROP FUNCTION IF EXISTS ${routines.join(", ")} CASCADE`
    return Effect.mapError(runAll([setLocal([LOCK_TIMEOUT]), drop]), explainRefusal)
  }

  const uninstall = Effect.fnUntraced(function*({ id, tables }: Capture) {
    for (const table of tables) yield* uninstallTable(table.id)
    yield* runAll([setLocal([LOCK_TIMEOUT]), `DROP TABLE IF EXISTS ${names.pending(id)}, ${names.olderPending(id)}`])
  }, Effect.mapError(explainRefusal))

  const removeStrays = Effect.fnUntraced(function*(captures: ReadonlyArray<Capture>) {
    const ours = `pronamespace = $1::regnamespace AND pg_has_role(proowner, 'USAGE')
      AND proname ~ '^datareplication_(record|truncate|capture)_[[:alnum:]]{12}$'`
    const schema = `"${names.schema}"`
    const strays = yield* texts(
      `SELECT format('DROP FUNCTION %s CASCADE', oid::regprocedure) FROM pg_catalog.pg_proc
       WHERE ${ours} AND right(proname, 12) <> ALL ($2::text[])`,
      schema,
      captures.flatMap(({ tables }) => tables.map(({ id }) => id))
    )
    const unused = yield* texts(
      `SELECT format('DROP TABLE %s', oid::regclass) FROM pg_catalog.pg_class
       WHERE relnamespace = $1::regnamespace AND relkind = 'r' AND pg_has_role(relowner, 'USAGE')
         AND relname ~ '^datareplication_changes_[[:alnum:]]{12}$' AND right(relname, 12) <> ALL ($2::text[])`,
      schema,
      captures.map(({ id }) => id)
    )
    // Older functions were open to all, and one whose triggers are disabled is not replaced.
    const revocations = yield* texts(`${REVOKE_ALL} AND grantee = 0 AND ${ours}`, schema)
    yield* runAll([setLocal([LOCK_TIMEOUT]), ...revocations, ...strays, ...unused])
    return strays.length > 0
  }, Effect.mapError(explainRefusal))

  const prepare = (captureId: string) =>
    Effect.mapError(Effect.asVoid(ensurePending(names.pending(captureId))), explainRefusal)

  return { install, prepare, uninstallTable, uninstall, removeStrays }
}

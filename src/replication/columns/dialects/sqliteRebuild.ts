// SQLite cannot change a column's type. The table has to be made again and its rows copied over, and that must not
// disturb what belongs to it or points at it: indexes, triggers, views and foreign keys.
import * as SqlClient from "@effect/sql/SqlClient"
import { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import { escape as escapePattern } from "effect/RegExp"
import * as Schedule from "effect/Schedule"
import { sqliteColumns } from "../../../database/catalog.js"
import type { SinkDatabase } from "../../../database/Database.js"
import { quoteName, quoteTable, sqliteTableName } from "../../../database/names.js"
import { isBusy } from "../../../database/sqlite/sqliteLocks.js"
import { quoted } from "../../../internal/safeText.js"
import type { ColumnDialect, TypeChange } from "./ColumnDialect.js"

/** Runs an effect with one of the connection's switches set. */
export const withPragma = <A, E>(
  { query }: SinkDatabase,
  pragma: "foreign_keys" | "legacy_alter_table",
  value: 0 | 1,
  effect: Effect.Effect<A, E>
): Effect.Effect<A, E | SqlError> =>
  Effect.acquireUseRelease(
    Effect.zipLeft(query(`SELECT * FROM pragma_${pragma}`), query(`PRAGMA ${pragma} = ${value}`)),
    () => effect,
    (before) => Effect.orDie(query(`PRAGMA ${pragma} = ${Number(before[0]![0])}`))
  )

/** Our client does not wait for another process's write lock by itself. */
const whileLocked = Schedule.upTo(Schedule.spaced("20 millis"), "1 minute")

const failure = (detail: string) => new SqlError({ cause: new Error(detail), message: detail })

/** A table's definition with a column's type replaced, or undefined unless the column is defined there just once. */
const withType = (definition: string, { column, type }: TypeChange): string | undefined => {
  const name = escapePattern(column.name)
  const spellings = [escapePattern(quoteName(column.name)), `\`${name}\``, `\\[${name}\\]`, name]
  // A column without a type is followed by a blank where we defined it, and by none where a constraint lists it.
  const oldType = column.type === "" ? " (?=[,)])" : `\\s+${escapePattern(column.type)}\\b`
  const pattern = new RegExp(`([(,]\\s*(?:${spellings.join("|")}))${oldType}`, "gi")
  return definition.match(pattern)?.length === 1
    ? definition.replace(pattern, (_, start: string) => `${start} ${type}`)
    : undefined
}

const withTypes = (definition: string, changes: ReadonlyArray<TypeChange>) =>
  Effect.reduce(changes, definition, (soFar, change) =>
    Effect.orElseFail(
      Effect.fromNullable(withType(soFar, change)),
      () => failure(`change the type of the column ${quoted(change.column.name)} to ${change.type} yourself`)
    ))

/** Makes a table again with the definition that `redefine` gives, which has these changes of type. */
export const rebuild = Effect.fnUntraced(
  function*(
    { query }: SinkDatabase,
    table: string,
    changes: ReadonlyArray<TypeChange>,
    redefine: (definition: string) => Effect.Effect<string, SqlError>
  ) {
    const { name, schema } = sqliteTableName(table)
    const prefix = `${quoteName(schema)}.`
    const old = `${prefix}datareplication_rebuilt`
    const [created, ...others] = yield* query<readonly [string]>(
      `SELECT sql FROM ${prefix}sqlite_master WHERE tbl_name = ? COLLATE NOCASE AND sql IS NOT NULL ORDER BY type <> 'table', rowid`,
      [name]
    )
    const definition = yield* redefine(created![0])
    const columns = (yield* sqliteColumns(query, name, schema)).filter(({ isGenerated }) => !isGenerated)
    const names = columns.map((column) => quoteName(column.name)).join(", ")
    // An integer key refuses anything else. A row whose key is lost, or is now another's, comes back with the reconcile.
    const hasValidKey = changes.filter(({ isKey, type }) => isKey && type === "INTEGER").map(({ column }) => {
      const value = quoteName(column.name)
      return `CAST(CAST(${value} AS INTEGER) AS TEXT) = CAST(${value} AS TEXT)`
    })
    const inSchema = (statement: string) =>
      statement.replace(/^CREATE (TABLE|(UNIQUE )?INDEX|TRIGGER) /, (start) => start + prefix)
    const statements = [
      `ALTER TABLE ${quoteTable(table)} RENAME TO datareplication_rebuilt`,
      inSchema(definition),
      `INSERT OR IGNORE INTO ${quoteTable(table)} (${names}) SELECT ${names} FROM ${old} WHERE ${
        ["1", ...hasValidKey].join(" AND ")
      }`,
      `DROP TABLE ${old}`,
      ...others.map(([statement]) => inSchema(statement))
    ]
    for (const statement of statements) yield* query(statement)
  }
)

/** Runs an effect in a new transaction in which foreign keys neither act nor are checked. */
export const withoutForeignKeys = <E>(
  database: SinkDatabase,
  effect: Effect.Effect<unknown, E>
): Effect.Effect<void, E | SqlError> =>
  Effect.scoped(Effect.gen(function*() {
    const { query } = database
    // Foreign keys can be switched only outside a transaction, and nobody else may use the connection while they are off.
    const connection = yield* database.sql.reserve
    const inTransaction = query("BEGIN IMMEDIATE").pipe(
      Effect.zipRight(effect),
      Effect.zipRight(query("COMMIT")),
      Effect.onError(() => Effect.ignore(query("ROLLBACK")))
    )
    yield* withPragma(database, "foreign_keys", 0, inTransaction).pipe(
      Effect.provideService(SqlClient.TransactionConnection, [connection, 0])
    )
  })).pipe(Effect.retry({ schedule: whileLocked, while: (error) => error instanceof SqlError && isBusy(error) }))

/** Changes types by rebuilding the table. Foreign keys are off meanwhile, or dropping the old table would cascade. */
export const changeSqliteTypes = (database: SinkDatabase): ColumnDialect["changeTypes"] => (table, changes, record) =>
  Effect.gen(function*() {
    if ((yield* Effect.serviceOption(SqlClient.TransactionConnection))._tag === "Some") {
      return yield* failure(`the types of ${quoted(table)} have to change, which cannot be done inside a transaction`)
    }
    const change = rebuild(database, table, changes, (definition) => withTypes(definition, changes))
    yield* withoutForeignKeys(database, Effect.zipRight(record, withPragma(database, "legacy_alter_table", 1, change)))
  })

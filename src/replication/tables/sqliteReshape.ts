// SQLite changes a type, a key or NOT NULL only by making the table again. Here that happens within the sink's
// transaction, so that readers see the new table together with its rows.
//
// Dropping the old table would set off the foreign keys that point at it, and those can be switched off only between
// transactions. So a step that meets such a table fails, and is run again without them.
import * as SqlClient from "@effect/sql/SqlClient"
import { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import { foldSqliteName } from "../../database/names.js"
import { quoted } from "../../internal/safeText.js"
import { aboutCopy } from "../columns/copyTypes.js"
import type { ColumnDialect, TypeChange } from "../columns/dialects/ColumnDialect.js"
import { rebuild, withoutForeignKeys, withPragma } from "../columns/dialects/sqliteRebuild.js"

/** The columns and constraints of a table's definition. */
export type Parts = ReadonlyArray<string>

const QUOTED = String.raw`"(?:[^"]|"")*"|'(?:[^']|'')*'|\x60(?:[^\x60]|\x60\x60)*\x60|\[[^\]]*\]`
const TOKEN = new RegExp(String.raw`${QUOTED}|--[^\n]*|/\*.*?\*/|.`, "gs")
const NAME_AND_REST = new RegExp(String.raw`^(${QUOTED}|\S+)\s*(.*)$`, "s")

const editDefinition = (definition: string, edit: (parts: Parts) => Parts): string => {
  const parts: Array<string> = []
  let start = ""
  let text = ""
  let depth = 0
  for (const [token] of definition.matchAll(TOKEN)) {
    if (token === ")") depth--
    if (token === "(" && depth === 0) {
      start = text
      text = ""
    } else if ((token === "," && depth === 1) || (token === ")" && depth === 0)) {
      parts.push(text.trim())
      text = ""
    } else {
      text += /^(--|\/\*)/.test(token) ? " " : token
    }
    if (token === "(") depth++
  }
  return `${start}(${edit(parts).join(", ")})${text}`
}

const unquoted = (name: string) =>
  /^["'`[]/.test(name) ? name.slice(1, -1).replaceAll(name[0]!.repeat(2), name[0]!) : name

/** Changes what follows a column's name. Columns come before constraints, so the first part of that name is the one. */
const editColumn = (parts: Parts, column: string, edit: (rest: string) => string): Parts => {
  const split = parts.map((part) => NAME_AND_REST.exec(part)!)
  const place = split.findIndex(([, name]) => foldSqliteName(unquoted(name!)) === foldSqliteName(column))
  return split.map(([part, name, rest], index) => index === place ? `${name} ${edit(rest!)}` : part)
}

/** A definition in which a column has another type. */
export const withColumnType = (parts: Parts, { column, type }: TypeChange): Parts =>
  editColumn(parts, column.name, (rest) => `${type} ${rest.slice(column.type.length).trim()}`)

/** A definition in which a column has or lacks NOT NULL. */
export const withNotNull = (parts: Parts, column: string, isRequired: boolean): Parts =>
  editColumn(parts, column, (rest) => isRequired ? `${rest} NOT NULL` : rest.replace(/(?<!\bIS\s+)\bNOT\s+NULL\b/i, ""))

class ForeignKeysInTheWay extends SqlError {}

/** Makes a table again with another definition, in the current transaction. Its step needs `allowingReshapes`. */
export const reshapeSqlite = Effect.fnUntraced(
  function*(
    dialect: ColumnDialect,
    table: string,
    edit: (parts: Parts) => Parts,
    changes: ReadonlyArray<TypeChange> = []
  ) {
    const [setting] = yield* dialect.query("SELECT * FROM pragma_foreign_keys")
    if (Number(setting![0]) === 1 && (yield* dialect.inspect(table))?.isReferenced) {
      const message = `the table ${quoted(table)} has to be made again, which cannot be done inside your transaction`
      return yield* new ForeignKeysInTheWay({ message, cause: new Error(message) })
    }
    yield* dialect.prepareTransaction([])
    const redefine = (definition: string) => Effect.succeed(editDefinition(definition, edit))
    yield* withPragma(dialect, "legacy_alter_table", 1, rebuild(dialect, table, changes, redefine))
  }
)

/** Whether a step has failed only because it has to run without foreign keys. */
export const needsForeignKeysOff = (error: unknown): boolean => error instanceof ForeignKeysInTheWay

/** Runs a step, and again without foreign keys if it needs that. They are then checked before the commit. */
export const allowingReshapes = <E>(dialect: ColumnDialect, step: Effect.Effect<void, E>) =>
  Effect.catchAll(
    step,
    Effect.fnUntraced(function*(error) {
      const outer = yield* Effect.serviceOption(SqlClient.TransactionConnection)
      if (!needsForeignKeysOff(error) || outer._tag === "Some") return yield* Effect.fail(error)
      const check = Effect.flatMap(
        dialect.query<readonly [string, string]>(`SELECT "table", parent FROM pragma_foreign_key_check LIMIT 1`),
        ([broken]) =>
          broken ? aboutCopy(broken[0], `would point at a row that ${quoted(broken[1])} does not have`) : Effect.void
      )
      yield* withoutForeignKeys(dialect, Effect.zipRight(step, check))
    })
  )

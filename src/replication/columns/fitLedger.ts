// Compares a real table with what its ledger and its source say, and decides what follows. Nothing here runs a statement.
import * as Either from "effect/Either"
import { primaryKeyOf, type TableColumn } from "../../database/catalog.js"
import { quoted } from "../../internal/safeText.js"
import type { InvalidInput } from "../../model/errors.js"
import type { TableDescription } from "../../model/TableDescription.js"
import { aboutCopy } from "./copyTypes.js"
import type { ColumnDialect, TableFacts, TypeChange } from "./dialects/ColumnDialect.js"
import type { FilledColumn, Ledger } from "./ledger.js"

const list = (names: ReadonlyArray<string>) => `(${names.join(", ")})`

/** The column that a field of an undescribed stream goes to. Only its length may differ, where the database cuts names. */
export const columnForField = (
  dialect: ColumnDialect,
  columns: ReadonlyArray<TableColumn>,
  field: string
): TableColumn | undefined => {
  const name = dialect.name === "postgres" ? dialect.comparableName(field) : field
  return columns.find((column) => column.name === name)
}

/** The refusal of two fields that would share a column. */
export const sharedColumn = (table: string, first: string, second: string): InvalidInput =>
  aboutCopy(
    table,
    `cannot have both ${quoted(first)} and ${quoted(second)}, since its database takes those names for one; `
      + `rename one of them, or leave it out`
  )

/** What the ledger remembers of a table's shape. */
export const shapeOf = ({ columns, identity }: TableFacts): NonNullable<Ledger["seen"]> => ({
  identity,
  columns: columns.map(({ fullType, name, position }) => [name, `${fullType} ${position}`])
})

/** What a table lacks to hold a described stream, and the columns that are filled once it has that. */
export interface TablePlan {
  readonly columns: ReadonlyArray<FilledColumn>
  readonly missing: ReadonlyArray<FilledColumn>
  readonly typeChanges: ReadonlyArray<TypeChange>
}

/** Works out how a table has to change for a description. A column that is not ours is never altered. */
export const planTable = (
  dialect: ColumnDialect,
  table: string,
  existing: ReadonlyArray<TableColumn>,
  ledger: Ledger,
  description: TableDescription
): Either.Either<TablePlan, InvalidInput> => {
  const comparable = dialect.comparableName
  const real = new Map(existing.map((column) => [comparable(column.name), column]))
  const known = new Map(ledger.columns.map((column) => [comparable(column.name), column]))
  const fields = new Map<string, string>()
  const columns: Array<FilledColumn> = []
  const missing: Array<FilledColumn> = []
  const typeChanges: Array<TypeChange> = []
  for (const described of description.columns) {
    const field = described.name
    const name = comparable(field)
    if (fields.has(name)) return Either.left(sharedColumn(table, fields.get(name)!, field))
    fields.set(name, field)
    const column = real.get(name)
    const type = dialect.typeFor(described, description.database)
    const isKey = description.key.includes(field)
    if (!column) {
      const added = { field, name: dialect.name === "postgres" ? name : field, madeAs: type }
      columns.push(added)
      missing.push(added)
    } else if (isKey || !column.isGenerated) {
      // An older release did not note what it made, so a column with the very type that it would give counts as its own.
      const isOurs = column.fullType === (ledger.upgrade === "undescribed" ? type : known.get(name)?.madeAs)
      if (isOurs && column.fullType !== type) typeChanges.push({ column, type, isKey })
      columns.push({ field, name: column.name, madeAs: isOurs ? type : undefined })
    }
  }
  // A column that the source has lost stays, and becomes NULL.
  const lost = [...known].filter(([name]) => !fields.has(name) && real.get(name)?.isGenerated === false)
  const stillFilled = lost.map(([name, column]) => ({ ...column, name: real.get(name)!.name }))
  return Either.right({ columns: [...columns, ...stillFilled], missing, typeChanges })
}

/** Refuses a key that is not the source's. */
export const checkKey = (
  dialect: ColumnDialect,
  table: string,
  existing: ReadonlyArray<TableColumn>,
  givenKey: ReadonlyArray<string> | undefined,
  { key }: TableDescription
): Either.Either<void, InvalidInput> => {
  const comparable = (names: ReadonlyArray<string>) => names.map(dialect.comparableName)
  if (givenKey && JSON.stringify(comparable(givenKey)) !== JSON.stringify(comparable(key))) {
    return Either.left(aboutCopy(table, `was given the key ${list(givenKey)}, and its source has ${list(key)}`))
  }
  const own = primaryKeyOf(existing).map(({ name }) => name)
  const isSame = JSON.stringify(comparable(own).toSorted()) === JSON.stringify(comparable(key).toSorted())
  return own.length === 0 || isSame
    ? Either.void
    : Either.left(aboutCopy(table, `has the key ${list(own)}, and its source has ${list(key)}`))
}

/** The key and the filled columns of a table whose stream does not describe itself. */
export const fitUndescribed = (
  dialect: ColumnDialect,
  table: string,
  existing: ReadonlyArray<TableColumn>,
  ledger: Ledger,
  givenKey: ReadonlyArray<string> | undefined
): Either.Either<Pick<Ledger, "key" | "columns">, InvalidInput> => {
  if (existing.length === 0) {
    return Either.left(
      aboutCopy(table, "does not exist, and the stream does not say what its columns are; create it first")
    )
  }
  const columnOf = (field: string) => columnForField(dialect, existing, field)
  const primaryKey = primaryKeyOf(existing).map(({ name }) => name)
  const isKnownKey = ledger.key.length > 0 && ledger.key.every(columnOf)
  const key = givenKey ?? (isKnownKey ? ledger.key : primaryKey)
  if (key.length === 0 || !key.every(columnOf)) {
    return Either.left(aboutCopy(table, "needs a primary key, or the names of its key columns (--key)"))
  }
  const fields = new Set([...key, ...ledger.columns.map(({ field }) => field)])
  const columns = [...fields].flatMap((field) => {
    const column = columnOf(field)
    return column && (key.includes(field) || !column.isGenerated) ? [{ field, name: column.name }] : []
  })
  return Either.right({ key, columns })
}

/** Says what has happened to a table since its ledger was written, if its rows can no longer be trusted because of it. */
export const whyStale = (dialect: ColumnDialect, facts: TableFacts | undefined, ledger: Ledger): string | undefined => {
  if (!facts) return "its table is gone"
  if (ledger.awaitsSchema) return "a repair has left values that only its schema can give"
  const { identity, columns } = shapeOf(facts)
  const now = new Map(columns)
  const before = new Map(ledger.seen?.columns ?? columns)
  if (ledger.seen && ledger.seen.identity !== identity) return "its table has been made again, emptied or rewritten"
  const changed = ledger.columns.find(({ name }) => !now.has(name) || now.get(name) !== before.get(name))
  if (changed) return `the column ${quoted(changed.name)} has changed`
  const gained = facts.columns.filter(({ isGenerated, name }) => !isGenerated && before.get(name) !== now.get(name))
  const mayBeFilled = ledger.mayLeaveOutMore
    ? gained[0]
    : ledger.leftOut.map((field) => columnForField(dialect, gained, field)).find(Boolean)
  return mayBeFilled && `its table has gained the column ${quoted(mayBeFilled.name)}`
}

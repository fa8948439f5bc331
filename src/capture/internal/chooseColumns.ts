import * as Effect from "effect/Effect"
import { createHash } from "node:crypto"
import type { TableColumn } from "../../database/catalog.js"
import { matchesName } from "../../database/namePatterns.js"
import { quoted } from "../../internal/safeText.js"
import { InvalidInput } from "../../model/errors.js"
import type { ColumnDescription, TableDescription } from "../../model/TableDescription.js"
import type { FittedTable, KeyTerm, TableDefinition } from "./Capture.js"
import type { TableToFit } from "./CaptureDialect.js"
import { aboutTable } from "./capturedRows.js"
import { isOneExpression } from "./sqlText.js"

/** A primary key, or a unique index on columns that cannot be NULL. */
export interface CandidateKey {
  readonly terms: ReadonlyArray<KeyTerm>
  readonly isPrimary: boolean
  readonly isDeferrable: boolean
}

/** The primary key. Without one, the key that the stream has had so far, or else the first. */
export const chooseKey = (
  table: TableToFit,
  candidates: ReadonlyArray<CandidateKey>
): Effect.Effect<CandidateKey, InvalidInput> => {
  const before = JSON.stringify(table.description?.key)
  const key = candidates.find(({ isPrimary }) => isPrimary)
    ?? candidates.find(({ terms }) => JSON.stringify(terms.map(({ name }) => name)) === before)
    ?? candidates[0]
  return key
    ? Effect.succeed(key)
    : aboutTable(table, "has no primary key, nor a unique index on NOT NULL columns, which is what names a record")
}

/** In any case, since it is worse to publish a column by mistake than to leave one out. Only an exact name is just itself. */
const hiddenOf = ({ except = [] }: TableDefinition, all: ReadonlyArray<TableColumn>) => {
  const names = all.map(({ name }) => name)
  return names.filter((name) => except.some((pattern) => matchesName(pattern, name, !names.includes(pattern))))
}

/** The column that a user means by a name. */
export const columnNamed = (
  table: TableDefinition,
  all: ReadonlyArray<TableColumn>,
  name: string
): Effect.Effect<TableColumn, InvalidInput> => {
  const column = all.find((each) => each.name === name)
    ?? all.find((each) => each.name.toLowerCase() === name.toLowerCase())
  if (column) return Effect.succeed(column)
  return aboutTable(table, `has no column ${quoted(name)}; it has ${all.map((each) => quoted(each.name)).join(", ")}`)
}

/** Describes the columns that a definition captures, which always include the key's. */
export const describeTable = Effect.fnUntraced(function*(
  database: TableDescription["database"],
  definition: TableDefinition,
  all: ReadonlyArray<TableColumn>,
  { terms }: CandidateKey
) {
  const key = terms.map(({ name }) => name)
  const hidden = hiddenOf(definition, all)
  const hiddenKey = key.find((name) => hidden.includes(name))
  if (hiddenKey !== undefined) {
    return yield* aboutTable(definition, `has ${quoted(hiddenKey)} in its key, which cannot be left out`)
  }
  const chosen = new Set(
    definition.columns ? key : all.map(({ name }) => name).filter((name) => !hidden.includes(name))
  )
  for (const name of definition.columns ?? []) chosen.add((yield* columnNamed(definition, all, name)).name)
  const columns = all.filter(({ name }) => chosen.has(name))
  return {
    database,
    columns: columns.map(({ isArray, kind, name, type }) => ({ name, type, kind, isArray })),
    key
  } satisfies TableDescription
})

/** A user's condition in parentheses that it cannot break out of. The line break ends a comment. */
export const enclosedFilter = (where: string): Effect.Effect<string, InvalidInput> =>
  isOneExpression(where)
    ? Effect.succeed(`(${where}\n)`)
    : new InvalidInput({ detail: "the filter must be one SQL condition, with balanced quotes and parentheses" })

/** The error for a filter that the database refuses in a partial index, which has the same needs. */
export const badFilter = ({ detail }: { readonly detail: string }): InvalidInput =>
  new InvalidInput({
    detail: `the filter must be valid, and depend on nothing but the row: ${
      detail.replace("the database failed: ", "")
    }`
  })

/** Puts together what a table's triggers are made from. */
export const fittedTable = (
  given: TableToFit,
  all: ReadonlyArray<TableColumn>,
  description: TableDescription,
  key: CandidateKey,
  filter: string | undefined,
  tenantColumn: ColumnDescription | undefined
): FittedTable => {
  const { columns, except, id, name, partitionBy, schema, table, takenLayouts = [], where } = given
  const facts = [id, description, filter, ...tenantColumn ? [tenantColumn] : []]
  const digest = createHash("sha256").update(JSON.stringify(facts)).digest()
  // Positive, and small enough for an `integer`.
  let layout = 1 + digest.readUInt32BE() % 2_000_000_000
  while (takenLayouts.includes(layout)) layout++
  const definition = { schema, table, columns, where, name, except, partitionBy }
  const hidden = except && hiddenOf(given, all)
  return {
    ...definition,
    id,
    layout,
    description,
    keyTerms: key.terms,
    filter,
    hidden,
    tenantColumn,
    isKeyDeferrable: key.isDeferrable
  }
}

// Between PostgreSQLs, an enum stays an enum. A label cannot be used in the transaction that adds it, so types are made
// and extended ahead of the step that needs them. A label that no row has yet does no harm to a reader.
import * as Effect from "effect/Effect"
import { quoteName } from "../../database/names.js"
import { quoted } from "../../internal/safeText.js"
import type { StreamColumn, StreamTable } from "../../model/TableDescription.js"
import type { ColumnDialect } from "../columns/dialects/ColumnDialect.js"
import { changingTables } from "../sql/bookkeeping.js"
import { ensureSchema } from "./tablePlaces.js"

/** The source names a type's schema unless it is on its search path. */
const schemaOfType = ({ fullType }: StreamColumn): string | undefined => {
  const [, inQuotes, plain] = /^(?:"((?:[^"]|"")+)"|([^".]+))\./.exec(fullType) ?? []
  const schema = inQuotes?.replaceAll('""', '"') ?? plain
  return schema === "public" ? undefined : schema
}

const nameOf = (column: StreamColumn) =>
  [schemaOfType(column), column.type].filter((part) => part !== undefined).map(quoteName).join(".")

/** As a literal that no setting reads in another way. */
const literal = (label: string) => `E'${label.replace(/['\\]/g, "\\$&")}'`

const FIND = `SELECT format_type(t.oid, -1), typtype = 'e',
    ARRAY(SELECT enumlabel::text FROM pg_catalog.pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder)
  FROM pg_catalog.pg_type t WHERE t.oid = to_regtype($1)`

const find = ({ query }: ColumnDialect, column: StreamColumn) =>
  Effect.map(
    query<readonly [string, boolean, ReadonlyArray<string>]>(FIND, [nameOf(column)]),
    ([row]) => row && { type: row[0], isEnum: row[1], labels: row[2] }
  )

/** The enum of a column in the copy, as the catalog spells it. Undefined if it has none, or another type has its name. */
export const enumTypeOf = Effect.fnUntraced(function*(dialect: ColumnDialect, column: StreamColumn) {
  const found = dialect.name === "postgres" && column.labels ? yield* find(dialect, column) : undefined
  if (!found?.isEnum) return undefined
  return column.isArray ? `${found.type}[]` : found.type
})

const ensureEnum = Effect.fnUntraced(function*(dialect: ColumnDialect, column: StreamColumn) {
  const { labels = [] } = column
  const found = yield* find(dialect, column)
  if (!found) {
    yield* ensureSchema(dialect, schemaOfType(column))
    yield* dialect.query(`CREATE TYPE ${nameOf(column)} AS ENUM (${labels.map(literal).join(", ")})`)
    return
  }
  if (!found.isEnum) return
  const shared = labels.filter((label) => found.labels.includes(label))
  if (JSON.stringify(shared) !== JSON.stringify(found.labels.filter((label) => labels.includes(label)))) {
    yield* Effect.logWarning(`The enum ${quoted(found.type)} has its labels in another order than its source's`)
  }
  for (const [index, label] of labels.entries()) {
    if (shared.includes(label)) continue
    const next = labels.slice(index).find((later) => shared.includes(later))
    const position = next === undefined ? "" : `BEFORE ${literal(next)}`
    yield* dialect.query(`ALTER TYPE ${nameOf(column)} ADD VALUE ${literal(label)} ${position}`)
  }
})

/** Makes the enums of these tables, or adds the labels that they lack. Call it outside the sink's transaction. */
export const ensureEnums = Effect.fnUntraced(function*(dialect: ColumnDialect, tables: ReadonlyArray<StreamTable>) {
  const columns = tables.flatMap((table) => table.columns.filter(({ labels }) => labels))
  if (dialect.name !== "postgres" || columns.length === 0) return
  yield* changingTables(dialect, Effect.forEach(columns, (column) => ensureEnum(dialect, column)))
})

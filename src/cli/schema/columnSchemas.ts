import type { ColumnDescription, ColumnKind, StreamColumn, TableDescription } from "../../model/TableDescription.js"
import type { Helper, UsedHelpers } from "./helpers.js"
import { literal } from "./sourceText.js"

/** A column of either kind of captured stream. That of a single table has no nullability and no labels. */
export type Column = ColumnDescription & Partial<Pick<StreamColumn, "isRequired" | "labels">>

/** Decimals and times stay text, since a number would lose digits and a `Date` microseconds and infinities. */
const postgresValue = ({ isArray, kind, labels }: Column, helpers: UsedHelpers): string => {
  if (labels) return `Schema.Literal(${labels.map(literal).join(", ")})`
  switch (kind) {
    case "integer":
      return "Schema.Int"
    case "bigint":
      return "Schema.BigInt"
    case "float":
      return helpers.use("Float")
    case "boolean":
      return "Schema.Boolean"
    case "bytes":
      return "Schema.Uint8ArrayFromBase64"
    case "json":
      // An array holds each of its JSON values as text.
      return isArray ? "Schema.String" : helpers.use("Json")
    default:
      return "Schema.String"
  }
}

const SQLITE_VALUES: Partial<Record<ColumnKind, Helper>> = {
  text: "SqliteText",
  integer: "SqliteInteger",
  bigint: "SqliteInteger",
  float: "SqliteReal",
  boolean: "SqliteBoolean",
  bytes: "SqliteBlob",
  json: "Json"
}

const valueSchema = ({ database }: TableDescription, column: Column, helpers: UsedHelpers): string => {
  if (database === "sqlite") return helpers.use(SQLITE_VALUES[column.kind] ?? "SqliteValue")
  const value = postgresValue(column, helpers)
  return column.isArray ? `${helpers.use("PostgresArray")}(${value})` : value
}

/** The source of a column's field in a struct. */
export const fieldSchema = (table: TableDescription, column: Column, helpers: UsedHelpers): string => {
  const value = valueSchema(table, column, helpers)
  if (column.isRequired || table.key.includes(column.name)) return value
  if (column.kind !== "json" || column.isArray) return `Schema.NullOr(${value})`
  // `withProto` takes a schema and not a field, and gives `Json` undefined for an absent member.
  return column.name === "__proto__" ? value : `Schema.optional(${value})`
}

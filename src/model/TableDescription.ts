import * as Schema from "effect/Schema"

/** How a column's values appear in a row's JSON. */
export type ColumnKind =
  | "text"
  | "integer"
  | "bigint"
  | "numeric"
  | "float"
  | "boolean"
  | "bytes"
  | "json"
  | "timestamp"
  | "timestamptz"
  | "any"

/** One column of a table. */
export interface ColumnDescription {
  readonly name: string
  /** The database's own name for its type, or for that of its elements. */
  readonly type: string
  readonly kind: ColumnKind
  readonly isArray: boolean
}

/** What a captured stream says about its table, in the `table` property of its snapshot index. */
export interface TableDescription {
  readonly database: "postgres" | "sqlite"
  readonly columns: ReadonlyArray<ColumnDescription>
  /** The columns of the key, in order. */
  readonly key: ReadonlyArray<string>
}

/** Decodes a table's description. */
export const TableDescription: Schema.Schema<TableDescription> = Schema.Struct({
  database: Schema.Literal("postgres", "sqlite"),
  columns: Schema.Array(Schema.Struct({
    name: Schema.String,
    type: Schema.String,
    kind: Schema.Literal(
      "text",
      "integer",
      "bigint",
      "numeric",
      "float",
      "boolean",
      "bytes",
      "json",
      "timestamp",
      "timestamptz",
      "any"
    ),
    isArray: Schema.Boolean
  })),
  key: Schema.Array(Schema.String)
})

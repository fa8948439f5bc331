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

/** A column of a table in a stream of many tables. */
export interface StreamColumn extends ColumnDescription {
  /** Its type as it was declared, with any length or precision. A domain counts as its base type. */
  readonly fullType: string
  /** Whether it is NOT NULL. */
  readonly isRequired: boolean
  /** The collation that it was declared with, if any. */
  readonly collation?: string | undefined
  /** The labels of its enum, or of its elements', in order. */
  readonly labels?: ReadonlyArray<string> | undefined
}

/** An index on nothing but captured columns, with no condition. */
export interface StreamIndex {
  readonly name: string
  readonly isUnique: boolean
  readonly columns: ReadonlyArray<{ readonly name: string; readonly isDescending: boolean }>
}

/** What a stream of many tables says about one of them. */
export interface StreamTable extends TableDescription {
  /** What the stream calls it: its own name, after its schema and a dot unless that is `public` or `main`. */
  readonly name: string
  readonly schema: string
  readonly table: string
  /** Changes with its columns, their types or its key. The transaction that changes it holds every row anew. */
  readonly form: string
  readonly columns: ReadonlyArray<StreamColumn>
  /** Those besides the key's. */
  readonly indexes: ReadonlyArray<StreamIndex>
}

/** Decodes a column's description. */
export const Column = Schema.Struct({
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
})

const Table = Schema.Struct({
  database: Schema.Literal("postgres", "sqlite"),
  columns: Schema.Array(Column),
  key: Schema.Array(Schema.String)
})

/** Decodes a table's description. */
export const TableDescription: Schema.Schema<TableDescription> = Table

/** Decodes what a stream of many tables says about one of them. */
export const StreamTable: Schema.Schema<StreamTable> = Schema.Struct({
  name: Schema.String,
  schema: Schema.String,
  table: Schema.String,
  form: Schema.String,
  ...Table.fields,
  columns: Schema.Array(Schema.Struct({
    ...Column.fields,
    fullType: Schema.String,
    isRequired: Schema.Boolean,
    collation: Schema.optional(Schema.String),
    labels: Schema.optional(Schema.Array(Schema.String))
  })),
  indexes: Schema.Array(Schema.Struct({
    name: Schema.String,
    isUnique: Schema.Boolean,
    columns: Schema.Array(Schema.Struct({ name: Schema.String, isDescending: Schema.Boolean }))
  }))
})

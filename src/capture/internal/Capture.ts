// What the store keeps about a capture, as one JSON record in its table `capture`.

import * as Schema from "effect/Schema"
import { TableDescription } from "../../model/TableDescription.js"

const { optional, String: Text } = Schema

const Definition = Schema.Struct({
  schema: Text,
  table: Text,
  columns: optional(Schema.Array(Text)),
  where: optional(Text)
})

/** What the user has asked to capture of one table. */
export type TableDefinition = typeof Definition.Type

/** A table's name. */
export type TableName = Pick<TableDefinition, "schema" | "table">

const KeyTerm = Schema.Struct({
  name: Text,
  /** `COLLATE` and the collation of the key's index, or nothing. */
  collate: Text,
  /** On PostgreSQL, SQL for the column's base type, and for the schema of its comparison operators. */
  type: optional(Text),
  operatorSchema: optional(Text)
})

/** How to compare one column of a key so that its index is used. */
export type KeyTerm = typeof KeyTerm.Type

const Fit = Schema.Struct({
  ...Definition.fields,
  /** Names its triggers and their functions. */
  id: Text,
  /** Is on each pending row, and says which table it is from and how its values are laid out. */
  layout: Schema.Number,
  description: TableDescription,
  keyTerms: Schema.Array(KeyTerm),
  /** `where` as SQL that means the same in every session. */
  filter: optional(Text),
  /** Whether two rows can have the same key until their transaction ends. */
  isKeyDeferrable: optional(Schema.Boolean)
})

/** A table with all that its triggers and queries are made from. */
export type FittedTable = typeof Fit.Type

const Signature = Schema.Struct({
  /** Differs for another table of the same name. */
  identity: optional(Text),
  /** The table, its columns, and our triggers and pending table. A difference means that changes may have been missed. */
  shape: Text,
  /** Either of these changes for harmless reasons, but both do when an ALTER rewrites the values. */
  columns: Text,
  files: Text,
  /** The names of the user's types, enums' labels and composite types' fields. One that goes changes values without a write. */
  labels: Schema.Array(Text)
})

/** What the catalog says about a captured table. */
export type TableSignature = typeof Signature.Type

const Table = Schema.Struct({ ...Fit.fields, signature: Signature })

/** A table whose triggers are installed. */
export type CapturedTable = typeof Table.Type

const Current = Schema.Struct({
  stream: Text,
  /** Names its pending table. */
  id: Text,
  tables: Schema.Array(Table),
  /** The stream needs a new snapshot, because it has none or its rows have another form. */
  needsSeed: optional(Schema.Boolean),
  /** How many pending rows could not be carried and were removed. The next mend makes up for them from the table. */
  skippedRows: optional(Schema.Number),
  /** What is left of a store of format 2: its triggers and their pending rows, or only those rows. */
  older: optional(Schema.Literal("Triggers", "Backlog")),
  /** How much history the server keeps, in milliseconds. Absent for all of it. */
  retainMillis: optional(Schema.Number),
  /** When the stream was last seeded or compared with its tables, in epoch milliseconds. */
  comparedAt: optional(Schema.Number),
  /** When an audit last found no difference, likewise. */
  cleanAt: optional(Schema.Number),
  /** Until when some process holds the lease on auditing or trimming it, likewise. */
  upkeepUntil: optional(Schema.Number)
})

/** A capture as it is installed. */
export type Capture = typeof Current.Type

const OfFormat2 = Schema.Struct({
  ...Definition.fields,
  stream: Text,
  id: Text,
  description: TableDescription,
  signature: Signature
})

/** Decodes a row of the table `capture`. */
export const StoredCapture = Schema.parseJson(Schema.Union(Current, OfFormat2))

/** A stored capture in today's form. */
export const upgraded = (stored: typeof StoredCapture.Type): Capture => {
  if ("tables" in stored) return stored
  const { stream, ...table } = stored
  return { stream, id: table.id, tables: [{ ...table, layout: -1, keyTerms: [] }], older: "Triggers" }
}

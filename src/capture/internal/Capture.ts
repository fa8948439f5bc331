// What the store keeps about a capture, as one JSON record in its table `capture`.

import * as Schema from "effect/Schema"
import { randomToken } from "../../internal/bytes.js"
import { Column, StreamTable, TableDescription } from "../../model/TableDescription.js"

const { optional, String: Text } = Schema

const Definition = Schema.Struct({
  schema: Text,
  table: Text,
  columns: optional(Schema.Array(Text)),
  where: optional(Text),
  /** In a stream of many tables, what that calls it, and patterns for the columns to leave out. */
  name: optional(Text),
  except: optional(Schema.Array(Text)),
  /** The column whose value says which tenant a row belongs to. */
  partitionBy: optional(Text)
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
  /** The columns that `except` has left out. */
  hidden: optional(Schema.Array(Text)),
  /** The column that `partitionBy` names. */
  tenantColumn: optional(Column),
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
  labels: Schema.Array(Text),
  /** What a stream of many tables says about it without changing its rows: its indexes, and which columns allow NULL. */
  details: optional(Text)
})

/** What the catalog says about a captured table. */
export type TableSignature = typeof Signature.Type

const Table = Schema.Struct({
  ...Fit.fields,
  signature: Signature,
  /** What a stream of many tables says about it. */
  published: optional(StreamTable),
  /**
   * What the next mend of such a stream has to do: compare the table with the stream, publish all of its rows in place of
   * those that the stream has, or publish them where the stream has none.
   */
  needs: optional(Schema.Literal("Compare", "Copy", "FirstCopy"))
})

/** A table whose triggers are installed. */
export type CapturedTable = typeof Table.Type

const Lists = Schema.Struct({
  tables: Schema.Array(Text),
  except: Schema.Array(Text),
  /** The schema of an entry that names none. */
  defaultSchema: Text,
  ignoresCase: Schema.Boolean
})

/** Which tables a capture of many takes (tables/selection.ts). */
export type Selection = typeof Lists.Type

const Current = Schema.Struct({
  stream: Text,
  /** Names its pending table. */
  id: Text,
  tables: Schema.Array(Table),
  /** The column that routes rows to tenants. `stream` is then the head of their bucket (log/streams/tenantStreams.ts). */
  partitionBy: optional(Text),
  /** Only a capture of many tables has this, and the next five. */
  selection: optional(Lists),
  /** The tables that it selects and cannot capture. Each is tried again once its `version` in the catalog changes. */
  skipped: optional(Schema.Array(Schema.Struct({ schema: Text, table: Text, version: Text, cause: Text }))),
  /** The names of the tables that have left, and whose rows are still in the stream. */
  departed: optional(Schema.Array(Text)),
  /** The columns that were left out of tables that have gone. Such a table may come back under another name. */
  hiddenBefore: optional(Schema.Array(Text)),
  /** The user has just asked for it again, which overrules disabled triggers. */
  isRenewed: optional(Schema.Boolean),
  /** The user has just changed `selection`, which overrules doubts about renamed columns (tables/hiddenColumns.ts). */
  hasNewLists: optional(Schema.Boolean),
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

/** An ID for a capture or a table. */
export const newId = (): string => randomToken().slice(-12)

/** A capture whose next mend compares some of its tables with the stream, or all of them. */
export const suspecting = (capture: Capture, isSuspect: (table: CapturedTable) => boolean = () => true): Capture => ({
  ...capture,
  tables: capture.tables.map((table) => table.needs || !isSuspect(table) ? table : { ...table, needs: "Compare" })
})

/** The fields of a capture whose stream has just been made equal to its tables. */
export const asMended = ({ tables }: Capture): Partial<Capture> => ({
  tables: tables.map((table) => ({ ...table, needs: undefined })),
  departed: undefined,
  needsSeed: undefined,
  skippedRows: undefined
})

// A copy in real columns has no schema of its own, and its table belongs to the user, who may change it at any time. So
// the copy keeps a ledger of what it knows: which columns it fills, and what the table looked like when it last did.
import * as Schema from "effect/Schema"
import { TableDescription } from "../../model/TableDescription.js"

const FilledColumn = Schema.Struct({
  /** The member of a record's JSON. */
  field: Schema.String,
  /** The table's name for it, which the database may have cut short or spell in another case. */
  name: Schema.String,
  /** The type that this library gave it. While it still has that type, it follows its source's. */
  madeAs: Schema.optional(Schema.String),
  /** What a collection's schema says about the field. */
  typed: Schema.optional(Schema.Struct({
    isJson: Schema.Boolean,
    isOptional: Schema.Boolean,
    hasDefault: Schema.Boolean,
    /** A fingerprint of the field's schema, with all that is nested in it. */
    shape: Schema.optional(Schema.String)
  }))
})

/** A column that the stream fills. It becomes NULL where a record lacks its field. Other columns are the user's. */
export type FilledColumn = typeof FilledColumn.Type

const Fields = Schema.Struct({
  /** What a captured stream says about its table. */
  description: Schema.optional(TableDescription),
  /** The fields of the key, in order. */
  key: Schema.Array(Schema.String),
  /** For each field of the key, whether records have it as a string, which the table may not remember. */
  keyIsText: Schema.optional(Schema.Array(Schema.Boolean)),
  columns: Schema.Array(FilledColumn),
  /** The fields that records have had, and that have no column. */
  leftOut: Schema.Array(Schema.String),
  /** Set if there may be more of those than `leftOut` has. */
  mayLeaveOutMore: Schema.optional(Schema.Boolean),
  /** The table's identity, and each of its columns as its name and its type and place. */
  seen: Schema.optional(Schema.Struct({
    identity: Schema.String,
    columns: Schema.Array(Schema.Tuple(Schema.String, Schema.String))
  })),
  /** On SQLite, the table's last column and the schema's version, if that column has been given a value. */
  lastColumn: Schema.optional(Schema.Struct({ name: Schema.String, catalogVersion: Schema.String })),
  /** Set until the next load if a repair has left values that only a collection's schema can give. */
  awaitsSchema: Schema.optional(Schema.Boolean),
  /** Set until the next load if an older release, which kept none of this, has loaded the table. */
  upgrade: Schema.optional(Schema.Literal("undescribed", "described"))
})

/** What a copy in real columns knows about its table. */
export type Ledger = typeof Fields.Type

/** Decodes a stored ledger. */
export const Ledger = Schema.parseJson(Fields)

/** The most fields without a column that a ledger lists, and that are warned of. */
export const MOST_LEFT_OUT = 1000

/** The ledger of a table that has not been loaded. */
export const EMPTY_LEDGER: Ledger = { key: [], columns: [], leftOut: [] }

/** The ledger of a table whose columns an older release has filled. */
export const upgradedLedger = (columns: ReadonlyArray<string>, key: ReadonlyArray<string>): Ledger => ({
  key,
  columns: columns.map((name) => ({ field: name, name })),
  leftOut: [],
  mayLeaveOutMore: true,
  upgrade: "undescribed"
})

import * as Schema from "effect/Schema"
import { Offset } from "../model/Offset.js"
import type { StreamSummary } from "../model/StreamSummary.js"

const OffsetText = Schema.transform(
  Schema.String,
  Schema.declare((value): value is Offset => typeof value === "string"),
  { decode: Offset.make, encode: String }
)

const Summary = Schema.Struct({
  name: Schema.String,
  contentType: Schema.String,
  closed: Schema.Boolean,
  retainedOffset: OffsetText,
  nextOffset: OffsetText,
  bytes: Schema.Number,
  lastModified: Schema.optional(Schema.DateTimeUtc),
  backlog: Schema.Number,
  snapshots: Schema.Array(Schema.Struct({ offset: OffsetText, createdAt: Schema.DateTimeUtc, bytes: Schema.Number })),
  table: Schema.optional(Schema.String),
  problem: Schema.optional(Schema.String),
  behind: Schema.optional(Schema.String),
  auditedAt: Schema.optional(Schema.DateTimeUtc)
})

/** The answer of `S/summary`. */
export const SummaryJson: Schema.Schema<StreamSummary, string> = Schema.parseJson(Summary)

/** The answer of `/streams`. `next` is the `after` of the following page. */
export const ListingJson = Schema.parseJson(
  Schema.Struct({ streams: Schema.Array(Summary), next: Schema.optional(Schema.String) })
)

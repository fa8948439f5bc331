import * as Schema from "effect/Schema"

/**
 * A position in a feed that can be stored and resumed from exactly. Treat it as opaque.
 *
 * `Offset` is a position on this library's server, `Page` one in any other feed, and `Time` is where such a feed
 * takes over from a snapshot, until its first entity has been read.
 */
export type Checkpoint =
  | { readonly _tag: "Offset"; readonly feedId: string; readonly count: number; readonly contentId?: string }
  | { readonly _tag: "Page"; readonly page: string; readonly contentId: string }
  | { readonly _tag: "Time"; readonly epochMillis: number }

/** Encodes a checkpoint as plain JSON data; `Schema.parseJson(Checkpoint)` makes that a string. */
export const Checkpoint: Schema.Schema<Checkpoint> = Schema.Union(
  Schema.TaggedStruct("Offset", {
    feedId: Schema.String,
    count: Schema.NonNegativeInt,
    contentId: Schema.optionalWith(Schema.String, { exact: true })
  }),
  Schema.TaggedStruct("Page", { page: Schema.String, contentId: Schema.String }),
  Schema.TaggedStruct("Time", { epochMillis: Schema.Int.pipe(Schema.between(-8.64e15, 8.64e15)) })
).annotations({ identifier: "Checkpoint" })

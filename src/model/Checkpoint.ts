import * as Schema from "effect/Schema"

/** What a replicator adds to the checkpoints that it gives to a sink. */
export interface ReplicaFields {
  /** The stream that is being copied. A replicator refuses to copy another over it. */
  readonly stream?: string
  /**
   * Set when a transaction too large for one batch goes on in the next. A sink that keeps such a batch aside, and
   * applies it together with the first one that is not marked, shows whole transactions only.
   */
  readonly midTransaction?: true
}

/**
 * A position in a feed that can be stored and resumed from exactly. Store all of it, and treat it as opaque.
 *
 * `Offset` is a position on this library's server, `Page` one in any other feed, and `Time` is where such a feed
 * takes over from a snapshot, until its first entity has been read.
 */
export type Checkpoint =
  & ReplicaFields
  & (
    | {
      readonly _tag: "Offset"
      readonly feedId: string
      readonly count: number
      readonly contentId?: string
      /** Names the entities before the position, so that a restore is noticed. */
      readonly history?: string
      /** Names the state that a replica started from, so that a reset is noticed. */
      readonly generation?: string
    }
    | { readonly _tag: "Page"; readonly page: string; readonly contentId: string }
    | { readonly _tag: "Time"; readonly epochMillis: number }
  )

const text = Schema.optionalWith(Schema.String, { exact: true })
const replicaFields = { stream: text, midTransaction: Schema.optionalWith(Schema.Literal(true), { exact: true }) }

/** Encodes a checkpoint as plain JSON data; `Schema.parseJson(Checkpoint)` makes that a string. */
export const Checkpoint: Schema.Schema<Checkpoint> = Schema.Union(
  Schema.TaggedStruct("Offset", {
    feedId: Schema.String,
    count: Schema.NonNegativeInt,
    contentId: text,
    history: text,
    generation: text,
    ...replicaFields
  }),
  Schema.TaggedStruct("Page", { page: Schema.String, contentId: Schema.String, ...replicaFields }),
  Schema.TaggedStruct("Time", { epochMillis: Schema.Int.pipe(Schema.between(-8.64e15, 8.64e15)), ...replicaFields })
).annotations({ identifier: "Checkpoint" })

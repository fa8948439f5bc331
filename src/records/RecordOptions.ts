import type * as Effect from "effect/Effect"
import type { Body } from "../model/Body.js"
import type { Entity, FeedEntityHeader, SnapshotEntityHeader } from "../model/Entity.js"

/** Applies a PATCH entity's body to a record's, which is undefined if there is no such record. */
export type Patcher = (current: Body | undefined, patch: Body) => Effect.Effect<Body, unknown>

/** How PATCH entities are applied. */
export interface PatchOptions {
  /** Your own patch functions, by lower-case media type. JSON Merge Patch is built in. */
  readonly patchers?: Readonly<Record<string, Patcher>> | undefined
}

/** How the built-in sinks turn entities into records. */
export interface RecordOptions extends PatchOptions {
  /** Finds an entity's key, for a producer that sends no `Entity-Key`. */
  readonly keyOf?:
    | ((entity: Entity<FeedEntityHeader | SnapshotEntityHeader>) => Effect.Effect<string, unknown>)
    | undefined
}

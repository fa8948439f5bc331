import type * as Effect from "effect/Effect"
import type * as Option from "effect/Option"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { TableDescription } from "../../model/TableDescription.js"

/** What a built-in sink tells the replicator. The object also identifies the replica. */
export interface SinkInternals<E, R> {
  /** The checkpoint, without taking the replica over from a run that is under way. */
  readonly peek: Effect.Effect<Option.Option<Checkpoint>, E, R>
  /** Is told what the source says about its table, before a snapshot is loaded. */
  readonly describe?: ((table: TableDescription | undefined) => Effect.Effect<void, E, R>) | undefined
  /** Stores a checkpoint at the same position, and runs none of the user's handlers. */
  readonly restate: (checkpoint: Checkpoint) => Effect.Effect<void, E, R>
}

// A property, so that it survives when a user wraps a sink by spreading it.
const INTERNALS = Symbol.for("effect-datareplication/SinkInternals")

/** Marks a sink as built in. */
export const withInternals = <S extends object, E, R>(sink: S, internals: SinkInternals<E, R>): S =>
  Object.assign(sink, { [INTERNALS]: internals })

/** Undefined for a user's own sink. */
export const internalsOf = <E, R>(
  sink: { readonly checkpoint: Effect.Effect<unknown, E, R>; readonly [INTERNALS]?: SinkInternals<E, R> }
): SinkInternals<E, R> | undefined => sink[INTERNALS]

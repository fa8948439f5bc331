import type * as Effect from "effect/Effect"
import type * as Option from "effect/Option"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { FeedEntity } from "../../model/Entity.js"
import { RepositoryError } from "../../model/errors.js"
import type { ReplicaEvent } from "../ReplicatorTypes.js"
import { RunGuard } from "./RunGuard.js"

/** The event that says what a snapshot is of. */
export type SnapshotStarted = Extract<ReplicaEvent, { readonly _tag: "SnapshotStarted" }>

/** A built-in sink cannot go on from where it is. A run answers by loading a snapshot. */
export class ReloadNeeded extends RepositoryError {
  constructor(why: string) {
    super({ reason: "Failed", detail: `the replica has to be loaded again, because ${why}` })
  }
}

/** What a built-in sink offers a run, beyond the public `ReplicaSink`. */
export interface SinkInternals<E, R> {
  /** Is told the name of a run's stream before anything else, by a sink that keeps a replica for each stream. */
  readonly bind?: ((stream: string, rebind: boolean) => Effect.Effect<void, E, R>) | undefined
  /** The checkpoint, without taking the replica over from a run that is under way. */
  readonly peek: Effect.Effect<Option.Option<Checkpoint>, E, R>
  /** Is told what the source says about its table, before a snapshot is loaded. */
  readonly describe?: ((snapshot: SnapshotStarted) => Effect.Effect<void, E, R>) | undefined
  /** For a replica that an older release has loaded, and that has not stored what its source says about its table. */
  readonly upgrade?: {
    readonly isNeeded: Effect.Effect<boolean, E, R>
    readonly describe: (snapshot: SnapshotStarted) => Effect.Effect<void, E, R>
  } | undefined
  /**
   * For a sink that must not go back in time, because its readers would see that, or a removed row would lose what they added.
   * While `isWanted`, the changes after a snapshot are folded into it, and it is committed once the feed's head is reached.
   */
  readonly gather?: {
    readonly isWanted: () => boolean
    readonly fold: (changes: ReadonlyArray<FeedEntity>) => Effect.Effect<void, E, R>
  } | undefined
  /** Stores a checkpoint at the same position, and runs none of the user's handlers. */
  readonly restate: (checkpoint: Checkpoint) => Effect.Effect<void, E, R>
  /**
   * Asks for a snapshot's records as they arrive. A sink with no commit to pay for gains nothing from large batches,
   * and entities that wait for one live long enough to make garbage collection expensive.
   */
  readonly takesRecordsAtOnce?: boolean
}

/** A built-in sink's internals, with the guard that all runs into it share. */
interface GuardedInternals<E, R> extends SinkInternals<E, R> {
  readonly guard: RunGuard
}

// A property, so that it survives when a user wraps a sink by spreading it.
const INTERNALS = Symbol.for("effect-datareplication/SinkInternals")

/** Marks a sink as built in, and gives it its guard against a second run. */
export const withInternals = <S extends object, E, R>(sink: S, internals: SinkInternals<E, R>): S =>
  Object.assign(sink, { [INTERNALS]: { ...internals, guard: new RunGuard() } })

/** Undefined for a user's own sink. */
export const internalsOf = <E, R>(
  sink: { readonly checkpoint: Effect.Effect<unknown, E, R>; readonly [INTERNALS]?: GuardedInternals<E, R> }
): GuardedInternals<E, R> | undefined => sink[INTERNALS]

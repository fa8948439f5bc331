import type * as Effect from "effect/Effect"
import type { FeedConsumerOptions, FollowOptions } from "../consumer/FeedConsumer.js"
import type { SnapshotReadOptions } from "../consumer/SnapshotConsumer.js"
import type { Checkpoint } from "../model/Checkpoint.js"
import type { Entity, FeedEntity, SnapshotEntityHeader } from "../model/Entity.js"
import type { FeedError, SnapshotIndexError } from "../model/errors.js"
import type { StreamTable, TableDescription } from "../model/TableDescription.js"

/** The URL of a stream on this library's server, or the index and feed of any datareplication.io producer. */
export type ReplicaSource = string | { readonly index: string; readonly feed: string }

/** One step of replication. A snapshot replaces everything before it; a source without one gives an empty one. */
export type ReplicaEvent =
  | {
    readonly _tag: "SnapshotStarted"
    readonly pages: number
    /** Where in the feed the snapshot stands. Do not store it before the snapshot is whole. */
    readonly position?: Checkpoint
    /** The columns and key of a stream that is captured from a table. */
    readonly table?: TableDescription | undefined
    /** Whether the stream holds many tables, captured or published, so that each key starts with the name of one. */
    readonly hasTables?: boolean | undefined
    /** The columns and key of each table of a stream that is captured from many. */
    readonly tables?: ReadonlyArray<StreamTable> | undefined
  }
  | { readonly _tag: "Records"; readonly entities: ReadonlyArray<Entity<SnapshotEntityHeader>> }
  | { readonly _tag: "SnapshotLoaded"; readonly checkpoint: Checkpoint }
  | { readonly _tag: "Changes"; readonly entities: ReadonlyArray<FeedEntity>; readonly checkpoint: Checkpoint }
  | { readonly _tag: "UpToDate" }

/** How a replica stands to its source. */
export interface ReplicaStatus {
  /** `loading` covers a snapshot, a backlog of changes, and the wait for a stream that is behind. */
  readonly state: "loading" | "live" | "disconnected"
  /** The time since the copy was last known to be current. It is 0 while the replica is live. */
  readonly lagSeconds: number
  /** What keeps a disconnected replica from its source. */
  readonly problem?: string | undefined
  /** Why the stream itself lacks changes of its table for now. The replica is `loading` until that is over. */
  readonly behind?: string | undefined
}

/** Every way in which reading a source can fail. */
export type ReplicationError = FeedError | SnapshotIndexError

/** The options of a `Replicator`. */
export interface ReplicatorOptions extends FeedConsumerOptions, SnapshotReadOptions {}

/** Where to go on from, and whether to stay. */
export interface EventOptions extends FollowOptions {
  /** Without one, replication starts with a snapshot. */
  readonly checkpoint?: Checkpoint | undefined
  /** Lets a copy of another stream be replaced with this one. Defaults to false, which refuses that. */
  readonly rebind?: boolean | undefined
  /** Is told of each change of state, and of the lag at least every second while the replica is not live. */
  readonly onStatus?: ((status: ReplicaStatus) => Effect.Effect<unknown>) | undefined
}

/** How to run into a sink. */
export interface RunOptions<E = never, R = never> extends Omit<EventOptions, "checkpoint"> {
  /** Runs after the sink has taken each event, say to show progress or to signal readiness. */
  readonly onEvent?: ((event: ReplicaEvent) => Effect.Effect<unknown, E, R>) | undefined
}

import type * as HttpClient from "@effect/platform/HttpClient"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import { fromBatches } from "../consumer/batches.js"
import type { FeedConsumerOptions, FollowOptions } from "../consumer/feedReader.js"
import { makeHttp } from "../consumer/Http.js"
import type { SnapshotReadOptions } from "../consumer/snapshotReader.js"
import type { Checkpoint } from "../model/Checkpoint.js"
import type { Entity, FeedEntity, SnapshotEntityHeader } from "../model/Entity.js"
import type { FeedError, SnapshotIndexError } from "../model/errors.js"
import type { ReplicaSink } from "./ReplicaSink.js"
import { replicate } from "./replicate.js"
import { runIntoSink } from "./runIntoSink.js"
import { urlsOf } from "./source.js"

/** The URL of a stream on this library's server, or the index and feed of any datareplication.io producer. */
export type ReplicaSource = string | { readonly index: string; readonly feed: string }

/** One step of replication. A snapshot replaces everything before it; a source without one gives an empty one. */
export type ReplicaEvent =
  | {
    readonly _tag: "SnapshotStarted"
    readonly pages: number
    /** Where in the feed the snapshot stands. Do not store it before the snapshot is whole. */
    readonly position?: Checkpoint
  }
  | { readonly _tag: "Records"; readonly entities: ReadonlyArray<Entity<SnapshotEntityHeader>> }
  | { readonly _tag: "SnapshotLoaded"; readonly checkpoint: Checkpoint }
  | { readonly _tag: "Changes"; readonly entities: ReadonlyArray<FeedEntity>; readonly checkpoint: Checkpoint }
  | { readonly _tag: "UpToDate" }

/** How a replica stands to its source. */
export interface ReplicaStatus {
  /** `loading` covers both a snapshot and a backlog of changes. */
  readonly state: "loading" | "live" | "disconnected"
  /** The time since the copy was last known to be current. It is 0 while the replica is live. */
  readonly lagSeconds: number
  /** What keeps a disconnected replica from its source. */
  readonly problem?: string | undefined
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

const make = (options: ReplicatorOptions) =>
  Effect.map(makeHttp(options), (httpFor) =>
    Replicator.of({
      events: (source, from = {}) =>
        fromBatches(
          (emit) => replicate(httpFor(...Object.values(urlsOf(source))), options, source, from, emit)
        )
    }))

/**
 * Keeps an exact copy of a source. It loads the latest snapshot and goes on from exactly there, resumes from a
 * checkpoint, and loads a snapshot again when a checkpoint's history is gone.
 */
export class Replicator extends Context.Tag("effect-datareplication/Replicator")<
  Replicator,
  { readonly events: (source: ReplicaSource, options?: EventOptions) => Stream.Stream<ReplicaEvent, ReplicationError> }
>() {
  /** The steps that make a copy, for you to apply. */
  static readonly events = (
    source: ReplicaSource,
    options?: EventOptions
  ): Stream.Stream<ReplicaEvent, ReplicationError, Replicator> =>
    Stream.unwrap(Effect.map(Replicator, (replicator) => replicator.events(source, options)))

  /**
   * Brings a sink up to date from its checkpoint. With `follow`, it keeps it so until the stream is closed. A second
   * run into the same sink takes it over, and the first fails at its next step.
   */
  static readonly run = <E, R, E2 = never, R2 = never>(
    source: ReplicaSource,
    sink: ReplicaSink<E, R>,
    options: RunOptions<E2, R2> = {}
  ): Effect.Effect<void, ReplicationError | E | E2, Replicator | R | R2> =>
    Effect.flatMap(Replicator, (replicator) => runIntoSink(replicator, source, sink, options))

  /** A replicator on the `HttpClient` that you provide. */
  static readonly layer = (options: ReplicatorOptions = {}): Layer.Layer<Replicator, never, HttpClient.HttpClient> =>
    Layer.effect(Replicator, make(options))
}

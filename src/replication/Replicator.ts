import type * as HttpClient from "@effect/platform/HttpClient"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { fromBatches } from "../consumer/batches.js"
import type { FollowOptions } from "../consumer/feedReader.js"
import { makeHttp } from "../consumer/Http.js"
import type { ReplicaSink } from "./ReplicaSink.js"
import {
  type EventOptions,
  type ReplicaEvent,
  type ReplicaSource,
  replicate,
  type ReplicationError,
  type ReplicatorOptions,
  urlsOf
} from "./replicate.js"

/** How to run into a sink. */
export interface RunOptions<E = never, R = never> extends FollowOptions {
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

const applyEvent = <E, R>(sink: ReplicaSink<E, R>, event: ReplicaEvent): Effect.Effect<void, E, R> => {
  const spanned = (entities: number) =>
    Effect.withSpan(`Replicator.${event._tag}`, { attributes: { entities }, captureStackTrace: false })
  switch (event._tag) {
    case "SnapshotStarted":
      return sink.beginSnapshot
    case "Records":
      return sink.addRecords(event.entities).pipe(spanned(event.entities.length))
    case "SnapshotLoaded":
      return sink.commitSnapshot(event.checkpoint).pipe(spanned(0))
    case "Changes":
      return sink.applyChanges(event.entities, event.checkpoint).pipe(spanned(event.entities.length))
    case "UpToDate":
      return Effect.void
  }
}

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

  /** Brings a sink up to date from its checkpoint. With `follow`, it keeps it so until the stream is closed. */
  static readonly run = <E, R, E2 = never, R2 = never>(
    source: ReplicaSource,
    sink: ReplicaSink<E, R>,
    { follow, onEvent }: RunOptions<E2, R2> = {}
  ): Effect.Effect<void, ReplicationError | E | E2, Replicator | R | R2> =>
    Effect.flatMap(sink.checkpoint, (checkpoint) =>
      Stream.runForEach(
        Replicator.events(source, { checkpoint: Option.getOrUndefined(checkpoint), follow }),
        (event) => Effect.flatMap(applyEvent(sink, event), () => onEvent?.(event) ?? Effect.void)
      ))

  /** A replicator on the `HttpClient` that you provide. */
  static readonly layer = (options: ReplicatorOptions = {}): Layer.Layer<Replicator, never, HttpClient.HttpClient> =>
    Layer.effect(Replicator, make(options))
}

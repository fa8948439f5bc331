import type * as HttpClient from "@effect/platform/HttpClient"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import { makeHttp } from "../http/internal/Http.js"
import { fromBatches } from "../internal/batchStream.js"
import { effect3Only } from "../model/internal/effect4.js"
import type { ReplicaSink } from "./ReplicaSink.js"
import type {
  EventOptions,
  ReplicaEvent,
  ReplicaSource,
  ReplicationError,
  ReplicatorOptions,
  RunOptions
} from "./ReplicatorTypes.js"
import { urlsOf } from "./run/replicaSource.js"
import { replicate } from "./run/replicate.js"
import { runIntoSink } from "./run/runIntoSink.js"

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
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { ReplicaSink, Replicator } from "effect-datareplication"
 *
 * export const copy = Effect.gen(function*() {
 *   const replica = yield* ReplicaSink.memory()
 *   yield* Replicator.run("http://127.0.0.1:4437/shop/products", replica)
 *   return yield* replica.get("tea")
 * })
 * ```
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
    Effect.flatMap(
      Replicator,
      (replicator) => runIntoSink((...args) => replicator.events(...args), source, sink, options)
    )

  /** A replicator on the `HttpClient` that you provide. */
  static readonly layer = (options: ReplicatorOptions = {}): Layer.Layer<Replicator, never, HttpClient.HttpClient> =>
    effect3Only(Layer.effect(Replicator, make(options)), options)
}

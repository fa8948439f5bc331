import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Stream from "effect/Stream"
import type { EntityLimitOptions, GraceOptions, PageLimitOptions, StreamOptions } from "../log/LogOptions.js"
import { type PublishedSnapshot, publishedSnapshot } from "../log/PublishedSnapshot.js"
import { produceSnapshot } from "../log/snapshots/produceSnapshot.js"
import { ensureStream } from "../log/streams/streamLifecycle.js"
import type { NewRecord } from "../model/Entity.js"
import type { InvalidInput, RepositoryError } from "../model/errors.js"
import { effect3Only } from "../model/internal/effect4.js"
import { requireCount } from "../model/internal/offsetCounts.js"
import type { Offset } from "../model/Offset.js"
import { repositories } from "../storage/internal/storeServices.js"
import type { Store } from "../storage/Store.js"
import type { PublishError } from "./FeedProducer.js"

/** The stream that a `SnapshotProducer` writes to, and its limits. */
export interface SnapshotProducerOptions extends StreamOptions, PageLimitOptions, EntityLimitOptions, GraceOptions {}

/** Where in the feed a snapshot stands. */
export interface ProduceOptions {
  /** The records hold every change before this offset. Defaults to the feed's end just before they are read. */
  readonly offset?: Offset | undefined
  /** Makes every replica load this snapshot. Use it when the data has changed without the feed being told. */
  readonly reset?: boolean | undefined
}

const make = Effect.fnUntraced(function*(options: SnapshotProducerOptions) {
  const store = yield* repositories
  yield* ensureStream(store, options)

  const produce = Effect.fnUntraced(function*<E, R>(records: Stream.Stream<NewRecord, E, R>, at: ProduceOptions = {}) {
    const offset = at.offset === undefined ? undefined : yield* requireCount(at.offset)
    return publishedSnapshot(yield* produceSnapshot(store, options, records, { offset, reset: at.reset }))
  }, Effect.withSpan("SnapshotProducer.produce", { attributes: { stream: options.stream } }))

  return SnapshotProducer.of({ produce })
})

/**
 * Publishes snapshots of one stream from records that you supply.
 *
 * @example
 * ```ts
 * import { Effect, Stream } from "effect"
 * import { Body, SnapshotProducer } from "effect-datareplication"
 *
 * export const snapshot = SnapshotProducer.produce(Stream.make({ key: "tea", body: Body.fromUtf8("green") })).pipe(
 *   Effect.provide(SnapshotProducer.layer({ stream: "shop/products" }))
 * )
 * ```
 */
export class SnapshotProducer extends Context.Tag("effect-datareplication/SnapshotProducer")<
  SnapshotProducer,
  {
    readonly produce: <E, R>(
      records: Stream.Stream<NewRecord, E, R>,
      options?: ProduceOptions
    ) => Effect.Effect<PublishedSnapshot, E | PublishError, R>
  }
>() {
  /**
   * Takes the feed's offset, then runs `records`, stores them page by page and publishes the index. In that order,
   * every change is in the snapshot or after its offset, and possibly both. A failed run leaves nothing.
   */
  static readonly produce = <E, R>(
    records: Stream.Stream<NewRecord, E, R>,
    options?: ProduceOptions
  ): Effect.Effect<PublishedSnapshot, E | PublishError, R | SnapshotProducer> =>
    Effect.flatMap(SnapshotProducer, (producer) => producer.produce(records, options))

  /** A producer as a value, for programs that write to several streams. */
  static readonly make: (
    options: SnapshotProducerOptions
  ) => Effect.Effect<SnapshotProducer["Type"], InvalidInput | RepositoryError, Store> = make

  /** A producer for one stream. */
  static readonly layer = (
    options: SnapshotProducerOptions
  ): Layer.Layer<SnapshotProducer, InvalidInput | RepositoryError, Store> =>
    effect3Only(Layer.effect(SnapshotProducer, make(options)), options)
}

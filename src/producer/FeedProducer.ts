import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { assignPages } from "../log/append/assignPages.js"
import { assignInBackground } from "../log/append/backgroundAssigner.js"
import { makePublisher } from "../log/append/publisher.js"
import type { EntityLimitOptions, PageLimitOptions, StreamOptions } from "../log/LogOptions.js"
import { ensureStream } from "../log/streams/streamLifecycle.js"
import { requireStream } from "../log/streams/streamRecords.js"
import type { Change } from "../model/Entity.js"
import type { BodyError, InvalidInput, LimitExceeded, RepositoryError, StreamError } from "../model/errors.js"
import type { ContentId } from "../model/ids.js"
import { effect3Only } from "../model/internal/effect4.js"
import { Offset } from "../model/Offset.js"
import { repositories } from "../storage/internal/storeServices.js"
import type { Store } from "../storage/Store.js"
import { tailOf } from "../storage/storedRecords.js"
import { checkChanges, entityLimits } from "../wire/entities/entityCheck.js"

/** The stream that a `FeedProducer` writes to, and its limits. */
export interface FeedProducerOptions extends StreamOptions, PageLimitOptions, EntityLimitOptions {}

/** Every way in which publishing can fail. */
export type PublishError = InvalidInput | LimitExceeded | BodyError | StreamError | RepositoryError

const make = Effect.fnUntraced(function*(options: FeedProducerOptions) {
  const store = yield* repositories
  const name = options.stream
  const limits = entityLimits(options)
  yield* ensureStream(store, options)
  const publish = makePublisher(store, name)

  const publishAll = (changes: Iterable<Change>) =>
    Effect.suspend(() => checkChanges(Array.from(changes), limits, "feed")).pipe(
      Effect.flatMap(publish),
      Effect.withSpan("FeedProducer.publish", { attributes: { stream: name }, captureStackTrace: false })
    )

  return FeedProducer.of({
    publish: (change) => Effect.map(publishAll([change]), ([id]) => id!),
    publishAll,
    assignPages: assignPages(store, options, name),
    offset: Effect.map(requireStream(store, name), (stream) => Offset.fromCount(tailOf(stream)))
  })
})

/**
 * Publishes to one stream's feed, in two steps: `publish` stores an entity, and `assignPages` gives it its place and
 * so shows it to consumers. The first can be part of your own transaction; the second can run anywhere.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Body, FeedProducer, MemoryStore } from "effect-datareplication"
 *
 * export const announce = FeedProducer.publish({ key: "tea", body: Body.fromUtf8("green") }).pipe(
 *   Effect.provide(FeedProducer.layerAssigning({ stream: "shop/products" })),
 *   Effect.provide(MemoryStore.layer)
 * )
 * ```
 */
export class FeedProducer extends Context.Tag("effect-datareplication/FeedProducer")<
  FeedProducer,
  {
    readonly publish: (change: Change) => Effect.Effect<ContentId, PublishError>
    readonly publishAll: (changes: Iterable<Change>) => Effect.Effect<ReadonlyArray<ContentId>, PublishError>
    readonly assignPages: Effect.Effect<number, StreamError | RepositoryError>
    readonly offset: Effect.Effect<Offset, StreamError | RepositoryError>
  }
>() {
  /** Stores a change durably. Inside `sql.withTransaction` on the store's client, it is part of that transaction. */
  static readonly publish = (change: Change): Effect.Effect<ContentId, PublishError, FeedProducer> =>
    Effect.flatMap(FeedProducer, (producer) => producer.publish(change))

  /** Stores changes in order. One bad change refuses them all, and the built-in stores write them all or none. */
  static readonly publishAll = (
    changes: Iterable<Change>
  ): Effect.Effect<ReadonlyArray<ContentId>, PublishError, FeedProducer> =>
    Effect.flatMap(FeedProducer, (producer) => producer.publishAll(changes))

  /** Shows consumers all that has been published, and returns how many entities this call placed. Safe to race. */
  static readonly assignPages: Effect.Effect<number, StreamError | RepositoryError, FeedProducer> = Effect.flatMap(
    this,
    (producer) => producer.assignPages
  )

  /** The offset after the last entity that consumers can see. */
  static readonly offset: Effect.Effect<Offset, StreamError | RepositoryError, FeedProducer> = Effect.flatMap(
    this,
    (producer) => producer.offset
  )

  /** A producer as a value, for programs that write to several streams. */
  static readonly make: (
    options: FeedProducerOptions
  ) => Effect.Effect<FeedProducer["Type"], InvalidInput | RepositoryError, Store> = make

  /** A producer that leaves `assignPages` to you or to another process. */
  static readonly layer = (
    options: FeedProducerOptions
  ): Layer.Layer<FeedProducer, InvalidInput | RepositoryError, Store> =>
    effect3Only(Layer.effect(FeedProducer, make(options)), options)

  /** A producer that assigns pages in the background, as soon as something is published. */
  static readonly layerAssigning = (
    options: FeedProducerOptions
  ): Layer.Layer<FeedProducer, InvalidInput | RepositoryError, Store> =>
    effect3Only(
      Layer.scoped(
        FeedProducer,
        Effect.zipLeft(
          make(options),
          Effect.flatMap(repositories, (store) => assignInBackground(store, options, options.stream))
        )
      ),
      options
    )
}

import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import type { Change } from "../model/Entity.js"
import {
  type BodyError,
  type InvalidInput,
  type LimitExceeded,
  type RepositoryError,
  StreamError
} from "../model/errors.js"
import type { ContentId } from "../model/ids.js"
import { Offset } from "../model/Offset.js"
import { tailOf } from "../storage/records.js"
import { repositories, type Store } from "../storage/Store.js"
import { checkChanges, type EntityLimitOptions, entityLimits } from "../wire/entityCheck.js"
import { assignInBackground, assignPages } from "./assign.js"
import { ensureStream, type StreamOptions } from "./lifecycle.js"
import type { PageLimitOptions } from "./planPages.js"
import { chosenIds, stamp } from "./stamp.js"
import { requireStream } from "./streamRecords.js"

/** The stream that a `FeedProducer` writes to, and its limits. */
export interface FeedProducerOptions extends StreamOptions, PageLimitOptions, EntityLimitOptions {}

/** Every way in which publishing can fail. */
export type PublishError = InvalidInput | LimitExceeded | BodyError | StreamError | RepositoryError

const make = Effect.fnUntraced(function*(options: FeedProducerOptions) {
  const store = yield* repositories
  const name = options.stream
  const limits = entityLimits(options)
  yield* ensureStream(store, options)
  let lastTime = -1

  const storeAll = Effect.fnUntraced(function*(changes: ReadonlyArray<Change>) {
    const stream = yield* requireStream(store, name)
    if (stream.closed) return yield* new StreamError({ stream: name, reason: "Closed", detail: "the stream is closed" })
    const chosen = chosenIds(changes)
    const known = new Set(chosen.length > 0 ? yield* store.index.findKnown(stream.id, chosen) : [])
    // Whatever another process has committed comes first, whichever of the two clocks is ahead.
    const newest = Option.getOrElse(yield* store.index.newestUnassigned(stream.id), () => -1)
    const now = yield* Clock.currentTimeMillis
    const entities = stamp(changes, now, Math.max(lastTime, newest, stream.timeFloor), known)
    lastTime = entities.at(-1)?.header.lastModified ?? lastTime
    if (entities.length > 0) yield* Effect.uninterruptible(store.entities.append(stream.id, entities))
    if (chosen.length === 0) return entities.map(({ header }) => header.contentId)
    const chosenSet = new Set(chosen)
    const made = entities.map(({ header }) => header.contentId).filter((id) => !chosenSet.has(id)).toReversed()
    return changes.map(({ contentId }) => contentId ?? made.pop()!)
  })

  const publishAll = (changes: Iterable<Change>) =>
    Effect.suspend(() => checkChanges(Array.from(changes), limits, "feed")).pipe(
      Effect.flatMap((checked) => store.coordinator.publishing(name)(storeAll(checked))),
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
  ): Layer.Layer<FeedProducer, InvalidInput | RepositoryError, Store> => Layer.effect(FeedProducer, make(options))

  /** A producer that assigns pages in the background, as soon as something is published. */
  static readonly layerAssigning = (
    options: FeedProducerOptions
  ): Layer.Layer<FeedProducer, InvalidInput | RepositoryError, Store> =>
    Layer.scoped(
      FeedProducer,
      Effect.zipLeft(
        make(options),
        Effect.flatMap(repositories, (store) => assignInBackground(store, options, options.stream))
      )
    )
}

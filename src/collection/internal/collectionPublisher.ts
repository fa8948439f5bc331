import * as Chunk from "effect/Chunk"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import { EMPTY } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import type { EntityLimitOptions, PageLimitOptions, StreamOptions } from "../../log/LogOptions.js"
import { produceSnapshot } from "../../log/snapshots/produceSnapshot.js"
import { seedOnce } from "../../log/snapshots/seeding.js"
import { ensureStream } from "../../log/streams/streamLifecycle.js"
import { requireStream, UNSEEDED } from "../../log/streams/streamRecords.js"
import { JSON_TYPE } from "../../model/Body.js"
import type { Change } from "../../model/Entity.js"
import { InvalidInput } from "../../model/errors.js"
import { wrapBytes } from "../../model/internal/bodyMemory.js"
import { FeedProducer } from "../../producer/FeedProducer.js"
import { repositories } from "../../storage/internal/storeServices.js"
import type { CollectionOptions, CollectionPublisher, CollectionPublisherOptions, Update } from "../CollectionTypes.js"
import { makeRecordCodec, type RecordCodec } from "./recordCodec.js"

const NO_BODY = wrapBytes(EMPTY, JSON_TYPE)

/** Publishes the seed as the stream's first snapshot, unless the stream has one. */
const seedStream = Effect.fnUntraced(function*<A, K extends keyof A, E, R>(
  options: StreamOptions & PageLimitOptions & EntityLimitOptions,
  codec: RecordCodec<A, K>,
  seed: Stream.Stream<A, E, R>
) {
  const store = yield* repositories
  const name = options.stream
  const records = Stream.suspend(() => {
    // Pages are loaded in any order, so replicas would not agree on which of two records with one key counts.
    const keys = new Set<string>()
    const isFirstOfItsKey = ({ key }: { readonly key: string }) => {
      const countBefore = keys.size
      keys.add(key)
      return keys.size > countBefore
    }
    const repeated = ({ key }: { readonly key: string }) =>
      new InvalidInput({ detail: `the seed has the key ${quoted(key)} twice` })
    const encode = (value: A) => Effect.filterOrFail(codec.encode(value), isFirstOfItsKey, repeated)
    return Stream.mapChunksEffect(seed, (chunk) => Effect.map(Effect.forEach(chunk, encode), Chunk.unsafeFromArray))
  })
  yield* ensureStream(store, options, UNSEEDED)
  // At offset 0, so that whatever was published before the stream had a seed still applies on top of it.
  yield* seedOnce(
    store,
    name,
    ({ snapshot }) => snapshot === undefined,
    (check) => produceSnapshot(store, options, records, { offset: 0, check })
  )
  const seeded = yield* requireStream(store, name)
  if (!seeded.snapshot?.isSeeded) {
    yield* Effect.logWarning(`${quoted(name)} was compacted before it had a seed, so the seed was not run`)
  }
})

/** A publisher that assigns pages until the scope closes. */
export const makeCollectionPublisher = Effect.fnUntraced(function*<A, K extends keyof A, R, E, R2>(
  collection: CollectionOptions<string, A, K, R>,
  { seed, ...limits }: CollectionPublisherOptions<A, E, R2>
) {
  const codec = yield* makeRecordCodec(collection)
  const options = { ...limits, stream: collection.stream }
  if (seed) yield* seedStream(options, codec, Stream.StreamTypeId in seed ? seed : Stream.fromIterable(seed))
  const services = yield* Layer.build(FeedProducer.layerAssigning(options))
  const feed = Context.get(services, FeedProducer)

  const batchOf = <T>(changeOf: (item: T) => Effect.Effect<Change, InvalidInput>) => (items: Iterable<T>) =>
    Effect.asVoid(Effect.flatMap(Effect.forEach(items, changeOf), feed.publishAll))
  const putAll = batchOf(codec.encode)
  const removeAll = batchOf((given: Pick<A, K>) =>
    Effect.map(codec.keyOf(given), (key): Change => ({ key, operation: "DELETE", body: NO_BODY }))
  )
  const updateAll = batchOf(([given, fields]: readonly [Pick<A, K>, Update<A, K>]) =>
    Effect.zipWith(codec.keyOf(given), codec.encodeUpdate(fields), (key, body): Change => ({
      key,
      operation: "PATCH",
      body
    }))
  )
  return {
    put: (value) => putAll([value]),
    remove: (key) => removeAll([key]),
    update: (key, fields) => updateAll([[key, fields]]),
    putAll,
    removeAll,
    updateAll
  } satisfies CollectionPublisher<A, K>
})

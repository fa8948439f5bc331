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
import { findStream, requireStream, UNSEEDED } from "../../log/streams/streamRecords.js"
import { JSON_TYPE } from "../../model/Body.js"
import type { Change, NewRecord } from "../../model/Entity.js"
import { InvalidInput } from "../../model/errors.js"
import { wrapBytes } from "../../model/internal/bodyMemory.js"
import { FeedProducer } from "../../producer/FeedProducer.js"
import { repositories } from "../../storage/internal/storeServices.js"
import type { Writes } from "../CollectionGroupTypes.js"
import type { CollectionPublisher, CollectionPublisherOptions, TenantOptions } from "../CollectionTypes.js"
import { makeRecordCodec, type RecordCodec } from "./recordCodec.js"
import { hasNoTables, hasTables, labelOf } from "./sharedStream.js"
import { type Declared, forTenant } from "./tenantChoice.js"

/** The records that a collection starts with. */
export type Seed<A, E, R> = Iterable<A> | Stream.Stream<A, E, R>

type Limits = PageLimitOptions & EntityLimitOptions

const NO_BODY = wrapBytes(EMPTY, JSON_TYPE)

const encodeRecord = <A, K extends keyof A>({ encode, keyPrefix }: RecordCodec<A, K>): typeof encode =>
  keyPrefix === "" ? encode : (value) => Effect.map(encode(value), ({ body, key }) => ({ key: keyPrefix + key, body }))

const seedRecords = <A, K extends keyof A, E, R>(codec: RecordCodec<A, K>, given: Seed<A, E, R>) =>
  Stream.suspend(() => {
    const seed = Stream.StreamTypeId in given ? given : Stream.fromIterable(given)
    const encodeAny = encodeRecord(codec)
    // Pages are loaded in any order, so replicas would not agree on which of two records with one key counts.
    const keys = new Set<string>()
    const isFirstOfItsKey = ({ key }: { readonly key: string }) => {
      const countBefore = keys.size
      keys.add(key)
      return keys.size > countBefore
    }
    const repeated = ({ key }: { readonly key: string }) =>
      new InvalidInput({ detail: `the seed has the key ${quoted(key)} twice` })
    const encode = (value: A) => Effect.filterOrFail(encodeAny(value), isFirstOfItsKey, repeated)
    return Stream.mapChunksEffect(seed, (chunk) => Effect.map(Effect.forEach(chunk, encode), Chunk.unsafeFromArray))
  })

/** Publishes records as the stream's first snapshot, unless the stream has one. */
const seedStream = Effect.fnUntraced(function*<E, R>(
  options: StreamOptions & Limits,
  records: Stream.Stream<NewRecord, E, R>
) {
  const store = yield* repositories
  const name = options.stream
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

/** Adds the changes that make these writes. */
const addChanges = Effect.fnUntraced(function*<A, K extends keyof A>(
  changes: Array<Change>,
  codec: RecordCodec<A, K>,
  { put = [], remove = [], update = [] }: Writes<A, K>
) {
  const encode = encodeRecord(codec)
  for (const given of remove) {
    changes.push({ key: codec.keyPrefix + (yield* codec.keyOf(given)), operation: "DELETE", body: NO_BODY })
  }
  for (const value of put) changes.push(yield* encode(value))
  for (const [given, fields] of update) {
    const key = codec.keyPrefix + (yield* codec.keyOf(given))
    changes.push({ key, operation: "PATCH", body: yield* codec.encodeUpdate(fields) })
  }
})

/**
 * Publishers for one collection that has its stream to itself, or for tables of one stream. Seeds and writes are in the
 * order of the collections. Pages are assigned until the scope closes.
 */
export const makePublishers = Effect.fnUntraced(function*<A, K extends keyof A, R, E, R2>(
  declared: ReadonlyArray<Declared<A, K, R>>,
  { tenant, ...limits }: Limits & TenantOptions,
  seeds: ReadonlyArray<Seed<A, E, R2> | undefined> | undefined
) {
  const store = yield* repositories
  const collections = yield* forTenant(declared, tenant)
  const codecs = yield* Effect.forEach(collections, (collection) => makeRecordCodec(collection))
  const { stream, table } = collections[0]!
  const options = { ...limits, stream }
  const isShared = table !== undefined
  yield* ensureStream(store, options, seeds && UNSEEDED, isShared)
  const existing = yield* findStream(store, stream)
  if (existing && isShared !== (existing.hasTables === true)) {
    return yield* isShared ? hasNoTables(stream) : hasTables(stream)
  }
  if (seeds) {
    const records = Stream.flatMap(
      Stream.fromIterable(codecs.entries()),
      ([place, codec]) => seedRecords(codec, seeds[place] ?? [])
    )
    yield* seedStream(options, records)
  }
  const services = yield* Layer.build(FeedProducer.layerAssigning(options))
  const feed = Context.get(services, FeedProducer)

  const publish = Effect.fnUntraced(function*(parts: ReadonlyArray<readonly [RecordCodec<A, K>, Writes<A, K>]>) {
    const changes: Array<Change> = []
    for (const [codec, writes] of parts) yield* addChanges(changes, codec, writes)
    yield* feed.publishAll(changes)
  })
  return {
    write: (writes: ReadonlyArray<Writes<A, K> | undefined>) =>
      publish(codecs.map((codec, place) => [codec, writes[place] ?? {}])),
    each: codecs.map((codec): CollectionPublisher<A, K> => ({
      put: (value) => publish([[codec, { put: [value] }]]),
      remove: (key) => publish([[codec, { remove: [key] }]]),
      update: (key, fields) => publish([[codec, { update: [[key, fields]] }]]),
      putAll: (put) => publish([[codec, { put }]]),
      removeAll: (remove) => publish([[codec, { remove }]]),
      updateAll: (update) => publish([[codec, { update }]])
    }))
  }
})

/** One collection's publisher. */
export const makeCollectionPublisher = Effect.fnUntraced(function*<A, K extends keyof A, R, E, R2>(
  collection: Declared<A, K, R>,
  { seed, ...limits }: CollectionPublisherOptions<A, E, R2>
) {
  // The first table's seed would be the stream's, and those of the others would silently never run.
  if (seed && collection.table !== undefined) {
    const detail = `${
      labelOf(collection)
    } cannot have a seed of its own, since a stream has one; give it to Collection.group`
    return yield* new InvalidInput({ detail })
  }
  const { each } = yield* makePublishers([collection], limits, seed ? [seed] : undefined)
  return each[0]!
})

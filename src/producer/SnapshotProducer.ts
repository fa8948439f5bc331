import * as Chunk from "effect/Chunk"
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import { assignPages } from "../log/append/assignPages.js"
import { sweepSnapshots } from "../log/cleanup/sweep.js"
import type { EntityLimitOptions, GraceOptions, PageLimitOptions, StreamOptions } from "../log/LogOptions.js"
import { type PublishedSnapshot, publishedSnapshot } from "../log/PublishedSnapshot.js"
import { checkSnapshotOffset, publishDraft, withDraft } from "../log/snapshots/snapshotDraft.js"
import { makePageCutter, markPosition } from "../log/snapshots/snapshotPages.js"
import { ensureStream } from "../log/streams/streamLifecycle.js"
import type { NewRecord } from "../model/Entity.js"
import type { InvalidInput, RepositoryError } from "../model/errors.js"
import { requireCount } from "../model/internal/offsetCounts.js"
import type { Offset } from "../model/Offset.js"
import { repositories } from "../storage/internal/storeServices.js"
import type { Store } from "../storage/Store.js"
import { type SnapshotRecord, tailOf } from "../storage/storedRecords.js"
import { checkChanges, entityLimits, normalHeaders } from "../wire/entities/entityCheck.js"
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

/** Whether a snapshot of the user's own records may hold something that a replica cannot get from the feed. */
const isUnexplained = (snapshot: SnapshotRecord, latest: SnapshotRecord | undefined) =>
  !latest?.isSeeded || (latest.offset === snapshot.offset && latest.fingerprint !== snapshot.fingerprint)

const make = Effect.fnUntraced(function*(options: SnapshotProducerOptions) {
  const store = yield* repositories
  const name = options.stream
  const limits = entityLimits(options)
  yield* ensureStream(store, options)

  const produce = Effect.fnUntraced(function*<E, R>(records: Stream.Stream<NewRecord, E, R>, at: ProduceOptions = {}) {
    const given = at.offset === undefined ? undefined : yield* requireCount(at.offset)
    yield* sweepSnapshots(store)
    const { position, stream } = yield* markPosition(store, options, name, given)
    const now = yield* Clock.currentTimeMillis
    return yield* withDraft(store, stream, position, (draft) =>
      Effect.gen(function*() {
        const pages = makePageCutter(draft, options)
        yield* Stream.runForEachChunk(
          records,
          (chunk) =>
            Effect.flatMap(
              checkChanges(Chunk.toReadonlyArray(chunk), limits, "snapshot"),
              (checked) =>
                pages.write(checked.map(({ body, extraHeaders, key, lastModified }) => ({
                  header: { key, extraHeaders: normalHeaders(extraHeaders) },
                  epochMillis: Math.min(lastModified?.epochMillis ?? now, now),
                  body
                })))
            )
        )
        const snapshot = yield* pages.finish
        // The records may hold changes that were published during the read, which the snapshot's mark has to cover.
        yield* assignPages(store, options, name)
        return publishedSnapshot(
          yield* publishDraft(
            store,
            name,
            { ...snapshot, isSeeded: true },
            options,
            (current) => Effect.as(checkSnapshotOffset(current, position.offset, tailOf(current)), undefined),
            (latest) => at.reset === true || isUnexplained(snapshot, latest)
          )
        )
      }))
  }, Effect.withSpan("SnapshotProducer.produce", { attributes: { stream: name } }))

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
    Layer.effect(SnapshotProducer, make(options))
}

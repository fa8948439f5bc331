import type * as HttpClient from "@effect/platform/HttpClient"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import type { IndexOptions } from "../http/ClientOptions.js"
import { makeHttp } from "../http/internal/Http.js"
import { originOf } from "../http/internal/originOf.js"
import { bodySize, fromBatches } from "../internal/batchStream.js"
import type { Entity, SnapshotEntityHeader } from "../model/Entity.js"
import {
  CollectedErrors,
  type HttpError,
  type LimitExceeded,
  type PageError,
  type SnapshotError,
  type SnapshotIndexError
} from "../model/errors.js"
import { effect3Only } from "../model/internal/effect4.js"
import type { SnapshotPageHeader, StreamingPage } from "../model/Page.js"
import type { SnapshotIndex } from "../model/SnapshotIndex.js"
import { snapshotHeaderDecoder } from "../wire/entities/entityHeaders.js"
import { snapshotPageHeader } from "./pages/pageReading.js"
import { makePageOpener } from "./pages/streamingPages.js"
import { loadIndex } from "./snapshot/loadIndex.js"
import { concurrencyOf, readSnapshotPage } from "./snapshot/snapshotReader.js"

/** How snapshots are downloaded. */
export interface SnapshotReadOptions extends IndexOptions {
  /** How many pages are downloaded at a time. Only 1 keeps their order. Defaults to 4. */
  readonly networkConcurrency?: number | undefined
}

/** The options of a `SnapshotConsumer`. */
export interface SnapshotConsumerOptions extends SnapshotReadOptions {
  /** Whether to go on past a failed page, and fail only at the end. Defaults to false. */
  readonly delayErrors?: boolean | undefined
}

/** Every way in which loading an index can fail. */
export type IndexError = HttpError | LimitExceeded | SnapshotIndexError

/** A page of a snapshot that has not been read. */
export type SnapshotPage = StreamingPage<SnapshotPageHeader, SnapshotEntityHeader>

/** Holds back one run's errors if asked to, and raises them at its end. */
const makeErrorPolicy = (delay: boolean | undefined) => {
  const errors: Array<PageError> = []
  return {
    guard: <A>(page: Effect.Effect<A, PageError>): Effect.Effect<Option.Option<A>, PageError> =>
      delay
        ? Effect.option(Effect.tapError(page, (error) => Effect.sync(() => errors.push(error))))
        : Effect.asSome(page),
    finish: Effect.suspend((): Effect.Effect<void, SnapshotError> =>
      errors.length === 0
        ? Effect.void
        : Effect.fail(errors.length === 1 ? errors[0]! : new CollectedErrors({ errors }))
    )
  }
}

const make = Effect.fnUntraced(function*(options: SnapshotConsumerOptions) {
  const httpFor = yield* makeHttp(options)
  const concurrency = concurrencyOf(options)
  // An index does not say where it came from, so pages get credentials on the origins that indexes were asked of.
  const indexOrigins = new Set<string>()

  return SnapshotConsumer.of({
    loadSnapshotIndex: (url) =>
      Effect.suspend(() => {
        indexOrigins.add(originOf(url) ?? "")
        return loadIndex(httpFor(url), url)
      }),

    streamEntities: (index) =>
      fromBatches((emit) => {
        const http = httpFor(...indexOrigins)
        const { finish, guard } = makeErrorPolicy(options.delayErrors)
        return Effect.zipRight(
          Effect.forEach(index.pages, (url) => guard(readSnapshotPage(http, url, emit)), {
            concurrency,
            discard: true
          }),
          finish
        )
      }, bodySize),

    streamPages: (index) =>
      Stream.unwrapScoped(Effect.gen(function*() {
        const { finish, guard } = makeErrorPolicy(options.delayErrors)
        const pages = yield* makePageOpener(
          httpFor(...indexOrigins),
          concurrency,
          (reply) => Effect.succeed(snapshotPageHeader(reply)),
          snapshotHeaderDecoder
        )
        const urls = Stream.rechunk(Stream.fromIterable(index.pages), 1)
        const open = (url: string) => guard(pages.open(url))
        const opened = concurrency === 1
          ? Stream.mapEffect(urls, open)
          : Stream.flatMap(urls, open, { concurrency, bufferSize: 1 })
        return opened.pipe(
          Stream.filterMap((page) => page),
          Stream.tap(pages.emitted),
          Stream.concat(Stream.execute(finish))
        )
      }))
  })
})

/**
 * Reads snapshots from any datareplication.io producer: first the index, then its pages.
 *
 * @example
 * ```ts
 * import { Effect, Stream } from "effect"
 * import { SnapshotConsumer } from "effect-datareplication"
 *
 * export const countRecords = Effect.gen(function*() {
 *   const index = yield* SnapshotConsumer.loadSnapshotIndex("http://127.0.0.1:4437/shop/products/snapshot")
 *   return yield* Stream.runCount(SnapshotConsumer.streamEntities(index))
 * })
 * ```
 */
export class SnapshotConsumer extends Context.Tag("effect-datareplication/SnapshotConsumer")<
  SnapshotConsumer,
  {
    readonly loadSnapshotIndex: (url: string) => Effect.Effect<SnapshotIndex, IndexError>
    readonly streamEntities: (index: SnapshotIndex) => Stream.Stream<Entity<SnapshotEntityHeader>, SnapshotError>
    readonly streamPages: (index: SnapshotIndex) => Stream.Stream<SnapshotPage, SnapshotError>
  }
>() {
  /** Downloads and decodes the index at a URL. */
  static readonly loadSnapshotIndex = (url: string): Effect.Effect<SnapshotIndex, IndexError, SnapshotConsumer> =>
    Effect.flatMap(SnapshotConsumer, (consumer) => consumer.loadSnapshotIndex(url))

  /** Every entity of the snapshot, each once all of it has arrived. */
  static readonly streamEntities = (
    index: SnapshotIndex
  ): Stream.Stream<Entity<SnapshotEntityHeader>, SnapshotError, SnapshotConsumer> =>
    Stream.unwrap(Effect.map(SnapshotConsumer, (consumer) => consumer.streamEntities(index)))

  /** Every page of the snapshot, as soon as its headers have arrived. */
  static readonly streamPages = (index: SnapshotIndex): Stream.Stream<SnapshotPage, SnapshotError, SnapshotConsumer> =>
    Stream.unwrap(Effect.map(SnapshotConsumer, (consumer) => consumer.streamPages(index)))

  /** A consumer on the `HttpClient` that you provide. */
  static readonly layer = (
    options: SnapshotConsumerOptions = {}
  ): Layer.Layer<SnapshotConsumer, never, HttpClient.HttpClient> =>
    effect3Only(Layer.effect(SnapshotConsumer, make(options)), options)
}

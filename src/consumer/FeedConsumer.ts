import type * as HttpClient from "@effect/platform/HttpClient"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Schedule from "effect/Schedule"
import * as Stream from "effect/Stream"
import type { ClientOptions } from "../http/ClientOptions.js"
import { makeHttp } from "../http/internal/Http.js"
import { bodySize, fromBatches } from "../internal/batchStream.js"
import type { FeedEntity, FeedEntityHeader } from "../model/Entity.js"
import type { FeedError } from "../model/errors.js"
import { effect3Only } from "../model/internal/effect4.js"
import type { FeedPageHeader, StreamingPage } from "../model/Page.js"
import type { StartFrom } from "../model/StartFrom.js"
import { feedPages } from "./feed/feedPages.js"
import { readFeed } from "./feed/feedReader.js"

/** The options of a `FeedConsumer`. */
export interface FeedConsumerOptions extends ClientOptions {
  /**
   * When a follower asks a server that cannot push. It starts afresh after news, and following ends if it does.
   * Defaults to every second.
   */
  readonly poll?: Schedule.Schedule<unknown> | undefined
  /** How many pages are requested ahead of the one that is being read. Their order is kept. Defaults to 8. */
  readonly networkConcurrency?: number | undefined
}

/** Whether to stay at the head. */
export interface FollowOptions {
  /** Goes on with new entities until the stream is closed. Defaults to false. */
  readonly follow?: boolean | undefined
}

/** A page of a feed that has not been read. */
export type FeedPage = StreamingPage<FeedPageHeader, FeedEntityHeader>

const make = (options: FeedConsumerOptions) =>
  Effect.map(makeHttp(options), (httpFor) =>
    FeedConsumer.of({
      streamEntities: (url, start, { follow } = {}) =>
        fromBatches((emit) => readFeed(httpFor(url), url, start, { ...options, follow }, emit), bodySize),
      streamPages: (url, start) => feedPages(httpFor(url), url, start)
    }))

/**
 * Reads feeds from any datareplication.io producer, oldest entity first.
 *
 * @example
 * ```ts
 * import { FetchHttpClient } from "@effect/platform"
 * import { Console, Effect, Layer, Stream } from "effect"
 * import { FeedConsumer, StartFrom } from "effect-datareplication"
 *
 * const url = "http://127.0.0.1:4437/shop/products/feed"
 * export const logKeys = FeedConsumer.streamEntities(url, StartFrom.beginning, { follow: true }).pipe(
 *   Stream.runForEach(({ header }) => Console.log(header.key)),
 *   Effect.provide(Layer.provide(FeedConsumer.layer(), FetchHttpClient.layer))
 * )
 * ```
 */
export class FeedConsumer extends Context.Tag("effect-datareplication/FeedConsumer")<
  FeedConsumer,
  {
    readonly streamEntities: (
      url: string,
      start: StartFrom,
      options?: FollowOptions
    ) => Stream.Stream<FeedEntity, FeedError>
    readonly streamPages: (url: string, start: StartFrom) => Stream.Stream<FeedPage, FeedError>
  }
>() {
  /** The feed's entities from a start to its head, each once and in order, whatever happens to the connection. */
  static readonly streamEntities = (
    url: string,
    start: StartFrom,
    options?: FollowOptions
  ): Stream.Stream<FeedEntity, FeedError, FeedConsumer> =>
    Stream.unwrap(Effect.map(FeedConsumer, (consumer) => consumer.streamEntities(url, start, options)))

  /** The feed's pages, in order. They are whole, so the first may hold entities from before the start. */
  static readonly streamPages = (url: string, start: StartFrom): Stream.Stream<FeedPage, FeedError, FeedConsumer> =>
    Stream.unwrap(Effect.map(FeedConsumer, (consumer) => consumer.streamPages(url, start)))

  /** A consumer on the `HttpClient` that you provide. */
  static readonly layer = (
    options: FeedConsumerOptions = {}
  ): Layer.Layer<FeedConsumer, never, HttpClient.HttpClient> =>
    effect3Only(Layer.effect(FeedConsumer, make(options)), options)
}

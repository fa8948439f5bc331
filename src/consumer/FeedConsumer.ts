import type * as HttpClient from "@effect/platform/HttpClient"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import type { FeedEntity } from "../model/Entity.js"
import type { FeedError } from "../model/errors.js"
import type { StartFrom } from "../model/StartFrom.js"
import { bodySize, fromBatches } from "./batches.js"
import { type FeedConsumerOptions, type FeedPage, feedPages, type FollowOptions, readFeed } from "./feedReader.js"
import { makeHttp } from "./Http.js"

const make = (options: FeedConsumerOptions) =>
  Effect.map(makeHttp(options), (httpFor) =>
    FeedConsumer.of({
      streamEntities: (url, start, { follow } = {}) =>
        fromBatches((emit) => readFeed(httpFor(url), url, start, { follow, poll: options.poll }, emit), bodySize),
      streamPages: (url, start) => feedPages(httpFor(url), url, start)
    }))

/** Reads feeds from any datareplication.io producer, oldest entity first. */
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
  ): Layer.Layer<FeedConsumer, never, HttpClient.HttpClient> => Layer.effect(FeedConsumer, make(options))
}

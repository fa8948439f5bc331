import type * as HttpClient from "@effect/platform/HttpClient"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import type { ClientOptions } from "../http/ClientOptions.js"
import { invalidRequest, makeHttp, withReply } from "../http/internal/Http.js"
import { formatError } from "../http/internal/Reply.js"
import { retrying } from "../http/internal/retry.js"
import { fromBatches } from "../internal/batchStream.js"
import type { Body } from "../model/Body.js"
import type { Change } from "../model/Entity.js"
import type { HistoryGone, PageError } from "../model/errors.js"
import { effect3Only } from "../model/internal/effect4.js"
import type { Offset } from "../model/Offset.js"
import type { StreamSummary } from "../model/StreamSummary.js"
import { Header, under, withQuery } from "../wire/protocol.js"
import { withLatest } from "./snapshot/loadIndex.js"
import { nextOffsetIn, readMessages } from "./stream/messageReader.js"
import { readBootstrap, readSnapshot, snapshotOffsetIn } from "./stream/streamSnapshots.js"
import { listSummaries, requestSummary } from "./stream/summaryRequests.js"
import {
  exchange,
  payloadOf,
  preparePublish,
  requestAppend,
  requestCreate,
  streamInfoIn
} from "./stream/writeRequests.js"
import type {
  AppendOptions,
  BootstrapEvent,
  CompactOptions,
  CreateOptions,
  MessageBatch,
  PublishSnapshotOptions,
  ReadOptions,
  StreamInfo,
  StreamSnapshot,
  WriteError
} from "./StreamClientTypes.js"

/** Folding a large stream takes a while, and the server says nothing until it is done. */
const COMPACTION_WAIT_MILLIS = 24 * 60 * 60 * 1000
/** A blob may itself be gzip, which could not be told from a compressed transfer. */
const AS_STORED = { "accept-encoding": "identity" }

const urlAt = (url: string, what: string, offset: Offset) => under(url, `${what}/${encodeURIComponent(offset)}`)

const make = (options: ClientOptions) =>
  Effect.map(makeHttp(options), (httpFor) =>
    StreamClient.of({
      create: (url, config = {}) => requestCreate(httpFor(url), url, config),
      head: (url) => exchange(httpFor(url), { url, method: "HEAD" }, streamInfoIn),
      append: (url, body, conditions = {}) => requestAppend(httpFor(url), url, body, conditions),
      close: (url) =>
        exchange(httpFor(url), { url, method: "POST", headers: { [Header.closed]: "true" } }, nextOffsetIn),
      delete: (url) =>
        exchange(httpFor(url), { url, method: "DELETE" }, () => Effect.void).pipe(
          Effect.catchIf((error) => error._tag === "HttpError" && error.status === 404, () => Effect.void)
        ),
      read: (url, from = {}) => fromBatches((emit) => readMessages(httpFor(url), url, from, emit)),
      latestSnapshot: (url) => {
        const http = httpFor(url)
        return retrying(
          http.settings.retry,
          withLatest(http, { url: under(url, "snapshot"), headers: AS_STORED }, readSnapshot)
        )
      },
      snapshotAt: (url, offset) => {
        const http = httpFor(url)
        const open = http.open({ url: urlAt(url, "snapshot", offset), headers: AS_STORED })
        return retrying(http.settings.retry, withReply(open, readSnapshot))
      },
      publishSnapshot: (url, offset, blob, { match } = {}) =>
        Effect.flatMap(payloadOf(httpFor(url), url, blob), (body) =>
          exchange(
            httpFor(url),
            {
              url: urlAt(url, "snapshot", offset),
              method: "PUT",
              headers: { [Header.snapshotMatch]: match },
              body
            },
            (reply) =>
              Effect.orElseFail(
                Effect.fromNullable(reply.headers[Header.snapshotDigest]),
                () => formatError(reply.url, "it has no Stream-Snapshot-Digest")
              )
          )),
      retain: (url, offset) =>
        exchange(httpFor(url), { url: urlAt(url, "retention", offset), method: "PUT" }, () => Effect.void),
      bootstrap: (url) => fromBatches((emit) => readBootstrap(httpFor(url), url, emit)),
      publish: (url, changes) =>
        Effect.flatten(Effect.suspend(() => preparePublish(httpFor(url), url, Array.from(changes)))),
      summary: (url) => requestSummary(httpFor(url), url),
      list: (serverUrl) => listSummaries(httpFor(serverUrl), serverUrl),
      compact: (url, { onSkipped, skipUnfoldable } = {}) =>
        exchange(
          httpFor(url),
          {
            url: withQuery(under(url, "snapshot"), { skip: skipUnfoldable ? "unfoldable" : undefined }),
            method: "POST",
            waitMillis: COMPACTION_WAIT_MILLIS
          },
          (reply) =>
            Effect.orElseFail(
              Effect.fromNullable(snapshotOffsetIn(reply)),
              () => formatError(reply.url, "it has no Stream-Snapshot-Offset")
            ).pipe(Effect.tap(() => onSkipped?.(Number(reply.headers[Header.feedSkipped] ?? 0))))
        )
    }))

/**
 * A Durable Streams client, with Ursula's snapshots. Every `url` is that of a stream: `…/bucket/stream`.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Body, StreamClient } from "effect-datareplication"
 *
 * const url = "http://127.0.0.1:4437/demo/hello"
 * export const greet = Effect.gen(function*() {
 *   yield* StreamClient.create(url, { contentType: "text/plain" })
 *   return yield* StreamClient.append(url, Body.fromUtf8("hello"))
 * })
 * ```
 */
export class StreamClient extends Context.Tag("effect-datareplication/StreamClient")<
  StreamClient,
  {
    readonly create: (url: string, options?: CreateOptions) => Effect.Effect<StreamInfo, PageError>
    readonly head: (url: string) => Effect.Effect<StreamInfo, PageError>
    readonly append: (url: string, body: Body, options?: AppendOptions) => Effect.Effect<Offset, WriteError>
    readonly close: (url: string) => Effect.Effect<Offset, PageError>
    readonly delete: (url: string) => Effect.Effect<void, PageError>
    readonly read: (url: string, options?: ReadOptions) => Stream.Stream<MessageBatch, PageError | HistoryGone>
    readonly latestSnapshot: (url: string) => Effect.Effect<Option.Option<StreamSnapshot>, PageError>
    readonly snapshotAt: (url: string, offset: Offset) => Effect.Effect<Option.Option<StreamSnapshot>, PageError>
    readonly publishSnapshot: (
      url: string,
      offset: Offset,
      body: Body,
      options?: PublishSnapshotOptions
    ) => Effect.Effect<string, WriteError>
    readonly retain: (url: string, offset: Offset) => Effect.Effect<void, PageError>
    readonly bootstrap: (url: string) => Stream.Stream<BootstrapEvent, PageError>
    readonly publish: (url: string, changes: Iterable<Change>) => Effect.Effect<Offset, WriteError>
    readonly compact: (url: string, options?: CompactOptions) => Effect.Effect<Offset, PageError>
    readonly summary?: (url: string) => Effect.Effect<StreamSummary, PageError>
    readonly list?: (serverUrl: string) => Stream.Stream<StreamSummary, PageError>
  }
>() {
  /** Creates a stream, or confirms that it exists with these options. */
  static readonly create = Effect.serviceFunctionEffect(this, (client) => client.create)

  /** A stream's type, end and latest snapshot. */
  static readonly head = Effect.serviceFunctionEffect(this, (client) => client.head)

  /** Appends a body, and returns the offset after it. On a JSON stream, an array is one message per element. */
  static readonly append = Effect.serviceFunctionEffect(this, (client) => client.append)

  /** Closes a stream permanently, and returns its final offset. */
  static readonly close = Effect.serviceFunctionEffect(this, (client) => client.close)

  /** Deletes a stream, if it exists. */
  static readonly delete = Effect.serviceFunctionEffect(this, (client) => client.delete)

  /** A stream's messages from an offset to its end or, if `live`, until it is closed. */
  static readonly read = (
    url: string,
    options?: ReadOptions
  ): Stream.Stream<MessageBatch, PageError | HistoryGone, StreamClient> =>
    Stream.unwrap(Effect.map(StreamClient, (client) => client.read(url, options)))

  /** The latest snapshot; none if there is no snapshot or no such stream. */
  static readonly latestSnapshot = Effect.serviceFunctionEffect(this, (client) => client.latestSnapshot)

  /** The snapshot at an offset, if it is still there. */
  static readonly snapshotAt = Effect.serviceFunctionEffect(this, (client) => client.snapshotAt)

  /** Publishes any body as the stream's state at an offset, and returns its digest. */
  static readonly publishSnapshot = Effect.serviceFunctionEffect(this, (client) => client.publishSnapshot)

  /** Drops the history before an offset, which the latest snapshot must cover. */
  static readonly retain = Effect.serviceFunctionEffect(this, (client) => client.retain)

  /** The latest snapshot and every message after it, from one request. */
  static readonly bootstrap = (url: string): Stream.Stream<BootstrapEvent, PageError, StreamClient> =>
    Stream.unwrap(Effect.map(StreamClient, (client) => client.bootstrap(url)))

  /** Publishes changes to the feed, all or none, and returns the offset after them. Only this library's server has it. */
  static readonly publish = Effect.serviceFunctionEffect(this, (client) => client.publish)

  /** Has the server compact the feed, and returns the snapshot's offset. Only this library's server has it. */
  static readonly compact = Effect.serviceFunctionEffect(this, (client) => client.compact)

  /** A stream's size, last write, snapshots and backlog. Only this library's server has it. */
  static readonly summary = (url: string): Effect.Effect<StreamSummary, PageError, StreamClient> =>
    Effect.flatMap(
      StreamClient,
      (client) => client.summary?.(url) ?? invalidRequest(url, "this StreamClient has no summary")
    )

  /** The summary of each stream that the caller may read, in no particular order. The server needs its `listing` option. */
  static readonly list = (serverUrl: string): Stream.Stream<StreamSummary, PageError, StreamClient> =>
    Stream.flatMap(
      StreamClient,
      (client) => client.list?.(serverUrl) ?? Stream.fail(invalidRequest(serverUrl, "this StreamClient has no list"))
    )

  /** A client on the `HttpClient` that you provide. */
  static readonly layer = (options: ClientOptions = {}): Layer.Layer<StreamClient, never, HttpClient.HttpClient> =>
    effect3Only(Layer.effect(StreamClient, make(options)), options)
}

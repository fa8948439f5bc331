import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import { generationOf, newestMark } from "../../log/read/history.js"
import { pageAtOffset, trimmed } from "../../log/read/logReads.js"
import { whyBehind } from "../../log/read/summary.js"
import { countOf } from "../../model/internal/offsetCounts.js"
import { Offset } from "../../model/Offset.js"
import { type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { behindHeader } from "../../wire/behind.js"
import { Header } from "../../wire/protocol.js"
import { badRequest, flag } from "../exchange/Answer.js"
import {
  type Exchange,
  feedIdOf,
  type Handler,
  positionHeaders,
  streamToDescribe,
  streamToRead
} from "../exchange/Exchange.js"
import { isBehind } from "../exchange/liveReaders.js"
import { awaitNews, longPoll } from "../exchange/longPoll.js"
import { readTag } from "../exchange/preconditions.js"
import { conditionally, negotiated } from "../exchange/representations.js"
import { sharedPollHeaders } from "../exchange/sharedPolls.js"
import { messagesFrom, snapshotMessages } from "./eventRendering.js"
import { readEvents } from "./eventStream.js"
import { CURSOR_JITTER, nextCursor } from "./liveCursor.js"
import { joinMessages } from "./messageFormats.js"
import { messageTypeOf } from "./stateMessages.js"
import {
  offsetAt,
  offsetOfPlace,
  placeAfter,
  plainOffset,
  requireGeneration,
  type SnapshotPlace,
  snapshotPlaceOf
} from "./stateOffsets.js"

/** `HEAD S`. */
export const headStream: Handler = (exchange) =>
  Effect.map(streamToDescribe(exchange), (stream) => {
    const { expiresAt, snapshot, ttlSeconds } = stream
    return {
      status: 200,
      headers: {
        "content-type": stream.contentType,
        etag: readTag(stream, tailOf(stream), undefined),
        [Header.nextOffset]: Offset.fromCount(tailOf(stream)),
        [Header.closed]: flag(stream.closed),
        [Header.ttl]: ttlSeconds?.toString(),
        [Header.expiresAt]: ttlSeconds === undefined && expiresAt !== undefined
          ? new Date(expiresAt).toISOString()
          : undefined,
        [Header.retainedOffset]: Offset.fromCount(stream.retainedOffset),
        [Header.snapshotOffset]: snapshot && Offset.fromCount(snapshot.offset),
        [Header.snapshotDigest]: snapshot?.digest,
        [Header.feedId]: feedIdOf(stream),
        [Header.feedHistory]: newestMark(stream),
        [Header.feedGeneration]: generationOf(stream),
        [Header.feedRevision]: String(stream.revision),
        ...behindHeader(whyBehind(stream))
      }
    }
  })

/** The messages from an offset to the end of their page. */
const readOnce = Effect.fnUntraced(
  function*(exchange: Exchange, stream: StreamRecord, offset: number, cursor: string | undefined) {
    const { query, server } = exchange
    const tail = tailOf(stream)
    const page = offset < tail ? yield* pageAtOffset(server.store, stream, offset) : undefined
    const next = page ? page.firstOffset + page.count : tail
    const pollHeaders = yield* sharedPollHeaders(exchange, stream, next)
    const position = {
      ...positionHeaders(stream, next, tail),
      [Header.nextOffset]: offsetAt(stream, next),
      [Header.cursor]: cursor,
      ...pollHeaders
    }
    if (!page && cursor !== undefined) return { status: 204, headers: position }
    const isNow = query.get("offset") === "now"
    const headers = {
      ...position,
      "content-type": messageTypeOf(stream),
      // The same URL may belong to a new stream tomorrow, so a cache has to ask.
      "cache-control": isNow ? "no-store" : server.caching.revalidate,
      etag: isNow ? undefined : readTag(stream, offset, page)
    }
    return yield* page
      ? negotiated(exchange, { headers }, messagesFrom(exchange, stream, page, offset))
      : conditionally(exchange, { headers }, Effect.sync(() => joinMessages(messageTypeOf(stream), [])))
  }
)

/** The messages of a snapshot's page, which are there at once for a long poll too. */
const readPlace = (exchange: Exchange, stream: StreamRecord, place: SnapshotPlace, cursor: string | undefined) => {
  const next = placeAfter(place)
  const { offset } = place.snapshot
  const headers = {
    ...next === undefined && positionHeaders(stream, offset, tailOf(stream)),
    [Header.feedId]: feedIdOf(stream),
    [Header.nextOffset]: next ? offsetOfPlace(next) : offsetAt(stream, offset),
    [Header.cursor]: cursor,
    "content-type": messageTypeOf(stream)
  }
  return negotiated(exchange, { headers }, snapshotMessages(exchange, stream, place))
}

const BEHIND_HOLD_MILLIS = 1000

/**
 * A read that is not live. A Durable Streams client repeats it at once until it is told that it is up to date, so at the
 * tail of a stream that is behind it is held for a moment.
 */
const readPlainly = Effect.fnUntraced(function*(exchange: Exchange, found: StreamRecord, offset: number) {
  const wouldRepeat = isBehind(found) && exchange.query.get("offset")?.startsWith(Offset.fromCount(tailOf(found)))
  if (!wouldRepeat) return yield* readOnce(exchange, found, offset, undefined)
  const stream = yield* awaitNews(exchange, found, offset, BEHIND_HOLD_MILLIS)
  yield* requireGeneration(stream, generationOf(found))
  if (offset < tailOf(stream) || !isBehind(stream)) return yield* readOnce(exchange, stream, offset, undefined)
  // Released clients fail on a 200 that neither moves on nor is up to date.
  const headers = {
    ...positionHeaders(stream, offset, offset),
    [Header.nextOffset]: offsetAt(stream, offset),
    "content-type": messageTypeOf(stream)
  }
  return { status: 204, headers }
})

const parseOffset = (token: string, stream: StreamRecord): number | undefined => {
  if (token === "-1") return 0
  return token === "now" ? tailOf(stream) : countOf(token)
}

const liveCursor = Effect.fnUntraced(function*({ query }: Exchange) {
  const jitter = yield* Random.nextIntBetween(1, CURSOR_JITTER + 1)
  const now = yield* Clock.currentTimeMillis
  return nextCursor(now, query.get("cursor"), jitter)
})

/** An event stream can only end, and its client then comes back. So it has to be told now if its first page is refused. */
const checkFirstPage = Effect.fnUntraced(function*(exchange: Exchange, stream: StreamRecord, offset: number) {
  if (!stream.hasTables || offset === tailOf(stream)) return
  const page = yield* pageAtOffset(exchange.server.store, stream, offset)
  const { key, render } = messagesFrom(exchange, stream, page, offset)
  yield* exchange.server.cache(key, render)
})

/** Where a read starts: at an offset in the feed, or at a page of the snapshot that stands there. */
const startOf = Effect.fnUntraced(function*(exchange: Exchange, stream: StreamRecord) {
  const [token = "-1", ...more] = exchange.query.getAll("offset")
  const place = yield* snapshotPlaceOf(exchange, stream, token)
  const offset = place ? place.snapshot.offset : parseOffset(yield* plainOffset(stream, token), stream)
  if (offset === undefined || more.length > 0) return yield* badRequest("give one offset: 20 digits, -1 or now")
  if (offset > tailOf(stream)) return yield* badRequest("the offset is past the end of the stream")
  if (offset < stream.retainedOffset) return yield* trimmed(stream)
  return { offset, place }
})

/** `GET S`: a catch-up read, a long poll or an event stream. */
export const getStream: Handler = Effect.fnUntraced(function*(exchange) {
  const { query } = exchange
  const live = query.get("live")
  if (live !== null && live !== "long-poll" && live !== "sse") return yield* badRequest("live is long-poll or sse")
  const stream = yield* streamToRead(exchange)
  if (live !== null && !query.has("offset")) return yield* badRequest("a live read needs an offset")
  const { offset, place } = yield* startOf(exchange, stream)
  if (live === null) {
    return yield* place ? readPlace(exchange, stream, place, undefined) : readPlainly(exchange, stream, offset)
  }

  const cursor = yield* liveCursor(exchange)
  if (live === "sse") {
    if (!place) yield* checkFirstPage(exchange, stream, offset)
    return yield* readEvents(exchange, stream, place ?? offset, cursor)
  }
  if (place) return yield* readPlace(exchange, stream, place, cursor)
  const afterWait = yield* longPoll(exchange, stream, offset)
  yield* requireGeneration(afterWait, generationOf(stream))
  return yield* readOnce(exchange, afterWait, offset, cursor)
})

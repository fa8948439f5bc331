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
import { messagesFrom } from "./eventRendering.js"
import { readEvents } from "./eventStream.js"
import { CURSOR_JITTER, nextCursor } from "./liveCursor.js"
import { joinMessages } from "./messageFormats.js"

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
      [Header.cursor]: cursor,
      ...pollHeaders
    }
    if (!page && cursor !== undefined) return { status: 204, headers: position }
    const isNow = query.get("offset") === "now"
    const headers = {
      ...position,
      "content-type": stream.contentType,
      // The same URL may belong to a new stream tomorrow, so a cache has to ask.
      "cache-control": isNow ? "no-store" : server.caching.revalidate,
      etag: isNow ? undefined : readTag(stream, offset, page)
    }
    return yield* page
      ? negotiated(exchange, { headers }, messagesFrom(server, stream, page, offset))
      : conditionally(exchange, { headers }, Effect.sync(() => joinMessages(stream.contentType, [])))
  }
)

const BEHIND_HOLD_MILLIS = 1000

/**
 * A read that is not live. A Durable Streams client repeats it at once until it is told that it is up to date, so at the
 * tail of a stream that is behind it is held for a moment.
 */
const readPlainly = Effect.fnUntraced(function*(exchange: Exchange, found: StreamRecord, offset: number) {
  const wouldRepeat = isBehind(found) && exchange.query.get("offset") === Offset.fromCount(tailOf(found))
  if (!wouldRepeat) return yield* readOnce(exchange, found, offset, undefined)
  const stream = yield* awaitNews(exchange, found, offset, BEHIND_HOLD_MILLIS)
  if (offset < tailOf(stream) || !isBehind(stream)) return yield* readOnce(exchange, stream, offset, undefined)
  // Released clients fail on a 200 that neither moves on nor is up to date.
  return { status: 204, headers: { ...positionHeaders(stream, offset, offset), "content-type": stream.contentType } }
})

const parseOffset = (token: string, stream: StreamRecord): number | undefined => {
  if (token === "-1") return 0
  return token === "now" ? tailOf(stream) : countOf(token)
}

/** `GET S`: a catch-up read, a long poll or an event stream. */
export const getStream: Handler = Effect.fnUntraced(function*(exchange) {
  const { query } = exchange
  const live = query.get("live")
  const [token = "-1", ...more] = query.getAll("offset")
  if (live !== null && live !== "long-poll" && live !== "sse") return yield* badRequest("live is long-poll or sse")
  const stream = yield* streamToRead(exchange)
  if (live !== null && !query.has("offset")) return yield* badRequest("a live read needs an offset")
  const offset = parseOffset(token, stream)
  if (offset === undefined || more.length > 0) return yield* badRequest("give one offset: 20 digits, -1 or now")
  if (offset > tailOf(stream)) return yield* badRequest("the offset is past the end of the stream")
  if (offset < stream.retainedOffset) return yield* trimmed(stream)
  if (live === null) return yield* readPlainly(exchange, stream, offset)

  const jitter = yield* Random.nextIntBetween(1, CURSOR_JITTER + 1)
  const now = yield* Clock.currentTimeMillis
  const cursor = nextCursor(now, query.get("cursor"), jitter)
  if (live === "sse") return yield* readEvents(exchange, stream, offset, cursor)
  const afterWait = yield* longPoll(exchange, stream, offset)
  return yield* readOnce(exchange, afterWait, offset, cursor)
})

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Random from "effect/Random"
import * as Stream from "effect/Stream"
import { encodeUtf8 } from "../model/bytes.js"
import { countOf, Offset } from "../model/Offset.js"
import { generationOf, newestMark } from "../producer/history.js"
import { pageAtOffset, readPage, trimmed } from "../producer/logReads.js"
import { requireStream } from "../producer/streamRecords.js"
import { type PageRecord, type StreamRecord, tailOf } from "../storage/records.js"
import { Header } from "../wire/protocol.js"
import { formatEvent } from "../wire/sse.js"
import {
  type Answer,
  badRequest,
  conditionally,
  type Exchange,
  feedIdOf,
  flag,
  type Handler,
  positionHeaders,
  type Server
} from "./Exchange.js"
import { streamToRead } from "./feedRoutes.js"
import { checkContinues, longPoll } from "./longPoll.js"
import { CURSOR_JITTER, eventData, isBinary, joinMessages, nextCursor } from "./messageFormats.js"

/** The protocol has servers end an event stream about once a minute. */
const EVENT_STREAM_MILLIS = 60_000

/** `HEAD S`. */
export const headStream: Handler = ({ name, server }) =>
  Effect.map(requireStream(server.store, name), (stream) => {
    const { expiresAt, snapshot, ttlSeconds } = stream
    return {
      status: 200,
      headers: {
        "content-type": stream.contentType,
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
        [Header.feedRevision]: String(stream.revision)
      }
    }
  })

const messagesFrom = ({ store }: Server, stream: StreamRecord, page: PageRecord, offset: number) =>
  Effect.map(readPage(store, stream, page, offset), (entities) => joinMessages(stream.contentType, entities))

/** The messages from an offset to the end of their page. */
const readOnce = Effect.fnUntraced(
  function*(exchange: Exchange, stream: StreamRecord, offset: number, cursor: string | undefined) {
    const { query, server } = exchange
    const tail = tailOf(stream)
    const page = offset < tail ? yield* pageAtOffset(server.store, stream, offset) : undefined
    const next = page ? page.firstOffset + page.count : tail
    const position = { ...positionHeaders(stream, next, tail), [Header.cursor]: cursor }
    if (!page && cursor !== undefined) return { status: 204, headers: position }
    const isNow = query.get("offset") === "now"
    const headers = {
      ...position,
      "content-type": stream.contentType,
      // The same URL may belong to a new stream tomorrow, so a cache has to ask.
      "cache-control": isNow ? "no-store" : server.caching.revalidate,
      etag: isNow
        ? undefined
        : `"${page?.boundary ?? feedIdOf(stream)}:${offset}:${next}${next < tail ? "" : stream.closed ? ":c" : ":u"}"`
    }
    const body = page
      ? server.cache(`messages ${page.boundary} ${offset}`, () => messagesFrom(server, stream, page, offset))
      : Effect.sync(() => joinMessages(stream.contentType, []))
    return yield* conditionally(exchange, { headers }, body)
  }
)

const controlEvent = (stream: StreamRecord, next: number, cursor: string) => {
  const isAtEnd = next === tailOf(stream), isClosed = isAtEnd && stream.closed
  return formatEvent(
    "control",
    JSON.stringify({
      streamNextOffset: Offset.fromCount(next),
      streamCursor: isClosed ? undefined : cursor,
      upToDate: isAtEnd || undefined,
      streamClosed: isClosed || undefined
    })
  )
}

/** An event stream. It is pulled as the socket drains and holds one rendered page at most, which its readers share. */
const readEvents = Effect.fnUntraced(
  function*({ server }: Exchange, first: StreamRecord, start: number, cursor: string) {
    const awaitChange = yield* server.live.join(first, EVENT_STREAM_MILLIS)
    let stream = first, offset = start, hasSpoken = false

    const frameOf = (page: PageRecord) => {
      const [current, from] = [stream, offset]
      const next = offset = page.firstOffset + page.count
      const state = next < tailOf(current) ? "" : current.closed ? "closed" : "end"
      return server.cache(
        `events ${page.boundary} ${from} ${state} ${cursor}`,
        () =>
          Effect.map(
            messagesFrom(server, current, page, from),
            (joined) =>
              encodeUtf8(
                formatEvent("data", eventData(current.contentType, joined)) + controlEvent(current, next, cursor)
              )
          )
      )
    }
    // Any failure ends the stream between two events. The client comes back, and is then told why.
    const end = Effect.fail(Option.none())
    const speak = Effect.suspend(() => {
      hasSpoken = true
      return offset < tailOf(stream)
        ? Effect.flatMap(pageAtOffset(server.store, stream, offset), frameOf)
        : Effect.succeed(encodeUtf8(controlEvent(stream, offset, cursor)))
    }).pipe(Effect.mapError(Option.none))
    const nextFrame = Effect.suspend(() => {
      if (!hasSpoken || offset < tailOf(stream)) return speak
      return stream.closed ? end : Effect.matchEffect(awaitChange(stream), {
        onFailure: () => end,
        onSuccess: (changed) => {
          if (changed === undefined || changed === stream) return end
          const before = stream
          stream = changed
          return Effect.zipRight(Effect.mapError(checkContinues(server, before, changed), Option.none), speak)
        }
      })
    })
    return {
      status: 200,
      headers: {
        "content-type": "text/event-stream",
        "cache-control": "no-cache, no-store",
        "x-accel-buffering": "no",
        [Header.feedId]: feedIdOf(first),
        [Header.sseEncoding]: isBinary(first.contentType) ? "base64" : undefined
      },
      body: Stream.repeatEffectOption(nextFrame)
    } satisfies Answer
  }
)

/** `GET S`: a catch-up read, a long poll or an event stream. */
export const getStream: Handler = Effect.fnUntraced(function*(exchange) {
  const { query } = exchange
  const live = query.get("live"), [token = "-1", ...more] = query.getAll("offset")
  if (live !== null && live !== "long-poll" && live !== "sse") return yield* badRequest("live is long-poll or sse")
  const stream = yield* streamToRead(exchange)
  if (live !== null && !query.has("offset")) return yield* badRequest("a live read needs an offset")
  const offset = token === "-1" ? 0 : token === "now" ? tailOf(stream) : countOf(token)
  if (offset === undefined || more.length > 0) return yield* badRequest("give one offset: 20 digits, -1 or now")
  if (offset > tailOf(stream)) return yield* badRequest("the offset is past the end of the stream")
  if (offset < stream.retainedOffset) return yield* trimmed(stream)
  if (live === null) return yield* readOnce(exchange, stream, offset, undefined)

  const jitter = yield* Random.nextIntBetween(1, CURSOR_JITTER + 1)
  const cursor = nextCursor(yield* Clock.currentTimeMillis, query.get("cursor"), jitter)
  return live === "sse"
    ? yield* readEvents(exchange, stream, offset, cursor)
    : yield* readOnce(exchange, yield* longPoll(exchange, stream, offset), offset, cursor)
})

// Reads a Durable Stream's messages. Each request goes on from the last offset that the server has named: a plain read
// until the reader is up to date, and then, if it is live, a long poll or an event stream. When a live answer cannot be
// trusted, one plain read follows, whose answer is exact and the server's own.

import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Encoding from "effect/Encoding"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import { withHeldConnection } from "../../http/internal/heldConnections.js"
import { type Http, withReply } from "../../http/internal/Http.js"
import { formatError, historyGone, networkError, type Reply } from "../../http/internal/Reply.js"
import { makeRetrier } from "../../http/internal/retry.js"
import type { Emit } from "../../internal/batchStream.js"
import { EMPTY, encodeUtf8, randomToken, totalLength } from "../../internal/bytes.js"
import { OCTET_STREAM } from "../../model/Body.js"
import type { HistoryGone, PageError } from "../../model/errors.js"
import { Offset } from "../../model/Offset.js"
import { behindIn } from "../../wire/behind.js"
import { essenceOf, isJsonMode } from "../../wire/headers/mediaType.js"
import { isCutShort } from "../../wire/jsonScanner.js"
import { Header, isFromLostHistory, isSet, SHARED_ANSWER_SECONDS, withQuery } from "../../wire/protocol.js"
import { SseParser } from "../../wire/sse.js"
import { makeBehindWait } from "../behindWait.js"
import { parseReply } from "../pages/pageReading.js"
import type { MessageBatch, ReadOptions } from "../StreamClientTypes.js"
import { MessageCutter, NDJSON } from "./MessageCutter.js"

/** Servers hold a long poll, or leave an event stream silent, for up to about this long. */
const LIVE_WAIT_MILLIS = 60_000

/**
 * The pause before the next long poll, after a cache has answered one from a history that the server has lost. The
 * cache repeats that answer until it expires, so the reader tries about four times in that time, not without rest.
 */
const STALE_ANSWER_PAUSE_MILLIS = SHARED_ANSWER_SECONDS * 1000 / 4

const Control = Schema.Struct({
  streamNextOffset: Schema.String,
  streamCursor: Schema.optional(Schema.String),
  upToDate: Schema.optional(Schema.Boolean),
  streamClosed: Schema.optional(Schema.Boolean)
})
const decodeControl = Schema.decodeUnknownEither(Schema.parseJson(Control))

/** The offset that a response says to go on from. */
export const nextOffsetIn = (reply: Reply): Effect.Effect<Offset, PageError> => {
  const offset = reply.headers[Header.nextOffset]
  return offset
    ? Effect.succeed(Offset.make(offset))
    : Effect.fail(formatError(reply.url, "it has no Stream-Next-Offset"))
}

/** What the headers of a plain read or a long poll from `offset` say. Undefined if the reader would be stuck. */
const controlIn = (reply: Reply, offset: string, nextOffset: string, isLive: boolean) => {
  const { headers } = reply
  const streamCursor = headers[Header.cursor]
  const isEmpty = reply.status === 204
  // A long poll that timed out as data arrived may name the new end. What lies before that has still to be read.
  const skipsData = isEmpty && nextOffset !== offset && offset !== "now" && offset !== "-1"
  if (skipsData) {
    return isLive ? { streamNextOffset: offset, streamCursor, upToDate: false, streamClosed: false } : undefined
  }
  if (behindIn(headers) !== undefined) {
    return { streamNextOffset: nextOffset, streamCursor, upToDate: false, streamClosed: false }
  }
  const upToDate = isEmpty || isSet(headers[Header.upToDate])
  const streamClosed = isSet(headers[Header.closed])
  const isStuck = nextOffset === offset && !upToDate && !streamClosed
  return isStuck ? undefined : { streamNextOffset: nextOffset, streamCursor, upToDate, streamClosed }
}

/** Reads a Durable Stream. A payload counts only once its offset has arrived, so a retry repeats nothing. */
export const readMessages = Effect.fnUntraced(
  function*(http: Http, url: string, { live, offset: from }: ReadOptions, emit: Emit<MessageBatch>) {
    const { idleMillis, maxEntityBytes } = http.settings
    const cutter = new MessageCutter(url, maxEntityBytes)
    const state = { offset: from ?? "-1", upToDate: false, closed: false, contentType: OCTET_STREAM }
    let cursor: string | undefined
    let feedId: string | undefined
    let refusesGzip = false
    /** The `Feed-Time` of the last plain read. */
    let serverTime: string | undefined
    /** Set when an event stream has reported an error or damaged some bytes, or a long poll's answer was stale. */
    let needsPlainRead = false
    let bypassCache = false
    let offsetOfLastEventError: string | undefined
    /** Why the last answer said that the stream is behind. */
    let behind: string | undefined

    /** Ursula reads a JSON stream out as NDJSON. Only its HEAD tells that from a stream whose own type is NDJSON. */
    const learnType = Effect.fnUntraced(function*(reply: Reply, contentType: string) {
      state.contentType = contentType
      if (essenceOf(contentType) !== NDJSON || cutter.isJsonAsLines !== undefined) return
      // This library's server never does that.
      if (reply.headers[Header.feedId] !== undefined) {
        cutter.isJsonAsLines = false
        return
      }
      cutter.isJsonAsLines = yield* withReply(
        http.open({ url, method: "HEAD" }),
        (head) => Effect.as(head.expectOk, isJsonMode(head.headers["content-type"] ?? ""))
      )
    })

    const advance = (payloads: ReadonlyArray<Uint8Array>, control: typeof Control.Type) => {
      const closed = control.streamClosed ?? false
      const upToDate = closed || (control.upToDate ?? false)
      const isLastRead = closed || (upToDate && !live)
      const cuts = payloads.map((payload) => cutter.cut(payload, state.contentType, false))
      // The last read also ends a line that has no line feed.
      cuts.push(cutter.cut(EMPTY, state.contentType, isLastRead))
      return Effect.flatMap(Either.all(cuts), (cut) => {
        const messages = cut.flat()
        const isNews = messages.length > 0 || upToDate !== state.upToDate || closed
        Object.assign(state, { offset: control.streamNextOffset, upToDate, closed })
        cursor = control.streamCursor
        const nextOffset = cutter.isMidMessage ? undefined : Offset.make(control.streamNextOffset)
        return isNews ? emit([{ messages, nextOffset, upToDate, closed }]) : Effect.void
      })
    }

    const readBody = Effect.fnUntraced(function*(reply: Reply, isLive: boolean) {
      const nextOffset = yield* nextOffsetIn(reply)
      const isJson = isJsonMode(reply.headers["content-type"] ?? "")
      const payload = yield* isJson ? reply.payload("maxPageBytes") : reply.opaqueBytes("maxPageBytes")
      if (reply.status !== 204) {
        yield* learnType(reply, reply.headers["content-type"] ?? OCTET_STREAM)
        const wasCut = reply.mayBeCut && isJson && isCutShort(payload)
        if (wasCut && nextOffset !== state.offset) return yield* networkError(reply.url, "the connection was lost")
      }
      const control = controlIn(reply, state.offset, nextOffset, isLive)
      if (!control) return yield* formatError(reply.url, "the read neither moves on nor is up to date")
      yield* advance([payload], control)
      if (needsPlainRead && live === "long-poll" && control.upToDate) yield* Effect.sleep(STALE_ANSWER_PAUSE_MILLIS)
      needsPlainRead = false
    })

    const readEvents = Effect.fnUntraced(function*(reply: Reply) {
      const isBase64 = reply.headers[Header.sseEncoding] === "base64"
      yield* learnType(reply, reply.headers[Header.sseContentType] ?? state.contentType)
      const malformed = (what: string) => () => formatError(reply.url, `${what} event is malformed`)
      const payloads: Array<Uint8Array> = []
      let controls = 0
      const onEvent = Effect.fnUntraced(function*({ data, event }: { event: string; data: string }) {
        // A plain read gives the error's status, and the bytes that were not whole characters.
        if (event === "error" || (event === "data" && !isBase64 && data.includes("\ufffd"))) {
          needsPlainRead = true
          return yield* Effect.fail(event)
        } else if (event === "data") {
          const bytes = isBase64 ? Encoding.decodeBase64(data.replace(/[\r\n]/g, "")) : Either.right(encodeUtf8(data))
          const payload = yield* Either.mapLeft(bytes, malformed("a data"))
          payloads.push(payload)
          if (totalLength(payloads) > maxEntityBytes) {
            return yield* formatError(reply.url, "data events have no control event")
          }
        } else if (event === "control") {
          const control = yield* Either.mapLeft(decodeControl(data), malformed("a control"))
          controls++
          yield* advance(payloads.splice(0), control)
        }
      })
      const parser = new SseParser(maxEntityBytes)
      yield* parseReply(
        reply,
        parser,
        (events) => Effect.forEach(events, onEvent, { discard: true }),
        undefined,
        idleMillis + LIVE_WAIT_MILLIS
      ).pipe(Effect.catchIf(Predicate.isString, () => Effect.void))
      if (needsPlainRead) {
        const isRepeat = offsetOfLastEventError === state.offset
        offsetOfLastEventError = state.offset
        return isRepeat ? yield* networkError(reply.url, "the event stream reports an error") : undefined
      }
      if (controls === 0) return yield* networkError(reply.url, "the event stream ended before its first event")
    })

    /** Why the answer shows that the position no longer exists, if it does. The first answer sets the stream's ID. */
    const checkHistory = (reply: Reply): HistoryGone["reason"] | undefined => {
      const answeredId = reply.headers[Header.feedId]
      feedId ??= answeredId
      if (answeredId !== undefined && answeredId !== feedId) return "Replaced"
      return reply.status === 410 ? "Trimmed" : undefined
    }

    /** Returns without reading if the request has to be made again in another way. */
    const readReply = (reply: Reply, mode: ReadOptions["live"]): Effect.Effect<void, PageError | HistoryGone> => {
      if (mode === "long-poll" && isFromLostHistory(reply.status, reply.headers, serverTime)) {
        needsPlainRead = true
        return Effect.void
      }
      behind = behindIn(reply.headers)
      if (!mode) serverTime = reply.headers[Header.feedTime]

      // A stale cache may have said that, so it is believed only if it comes again with the cache bypassed.
      const goneReason = checkHistory(reply)
      bypassCache = goneReason !== undefined && !bypassCache
      if (goneReason) return bypassCache ? Effect.void : Effect.fail(historyGone(url, goneReason))

      // Some clients cannot tell a payload that is itself gzip from a compressed transfer, or a cut one from a whole one.
      if (!refusesGzip && !reply.isCodingCertain && !isJsonMode(reply.headers["content-type"] ?? "")) {
        refusesGzip = true
        return Effect.void
      }
      const isEventStream = mode === "sse" && reply.status !== 204
      return Effect.zipRight(reply.expectOk, isEventStream ? readEvents(reply) : readBody(reply, mode !== undefined))
    }

    const request = (mode: ReadOptions["live"], nonce?: string) => {
      const call = {
        url: withQuery(url, { cursor: mode && cursor, live: mode, nonce, offset: state.offset }),
        headers: {
          "accept-encoding": mode === "sse" || refusesGzip ? "identity" : "gzip",
          "cache-control": bypassCache ? "no-cache" : undefined
        },
        waitMillis: mode && LIVE_WAIT_MILLIS
      }
      return withReply(http.open(call), (reply) => readReply(reply, mode))
    }
    /** Stands in for a live read. Other servers let a cache keep a plain read, which would hide what has come since. */
    const askForNews = () => request(undefined, feedId === undefined ? randomToken() : undefined)
    const readOnce = Effect.suspend(() => {
      if (live === undefined || !state.upToDate || needsPlainRead) return request(undefined)
      return withHeldConnection(url, (mayHold) => mayHold ? request(live) : askForNews())
    })
    const isDone = () => state.closed || (state.upToDate && live === undefined)
    const retry = makeRetrier(http.settings, live !== undefined)
    const waitWhileBehind = makeBehindWait(url, { follows: live !== undefined })
    while (!isDone()) {
      yield* retry(readOnce, () => state.offset)
      if (behind !== undefined) yield* waitWhileBehind(behind)
    }
  }
)

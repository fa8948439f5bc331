import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Encoding from "effect/Encoding"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import { type Http, withReply } from "../../http/internal/Http.js"
import { formatError, historyGone, networkError, type Reply } from "../../http/internal/Reply.js"
import { makeRetrier } from "../../http/internal/retry.js"
import type { Emit } from "../../internal/batchStream.js"
import { EMPTY, encodeUtf8, totalLength } from "../../internal/bytes.js"
import { OCTET_STREAM } from "../../model/Body.js"
import type { HistoryGone, PageError } from "../../model/errors.js"
import { Offset } from "../../model/Offset.js"
import { essenceOf, isJsonMode } from "../../wire/headers/mediaType.js"
import { isCutShort } from "../../wire/jsonScanner.js"
import { Header, isFromLostHistory, isSet, SHARED_ANSWER_SECONDS, withQuery } from "../../wire/protocol.js"
import { SseParser } from "../../wire/sse.js"
import { parseReply } from "../pages/pageReading.js"
import type { MessageBatch, ReadOptions } from "../StreamClientTypes.js"
import { MessageCutter, NDJSON } from "./MessageCutter.js"

/** Servers hold a long poll, or leave an event stream silent, for up to about this long. */
const LIVE_WAIT_MILLIS = 60_000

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

/** Reads a Durable Stream. A payload counts only once its offset has arrived, so a retry repeats nothing. */
export const readMessages = Effect.fnUntraced(
  function*(http: Http, url: string, { live, offset: from }: ReadOptions, emit: Emit<MessageBatch>) {
    const { idleMillis, maxEntityBytes } = http.settings
    const cutter = new MessageCutter(url, maxEntityBytes)
    const state = { offset: from ?? "-1", upToDate: false, closed: false, contentType: OCTET_STREAM }
    let cursor: string | undefined
    let feedId: string | undefined
    let wantsIdentity = false
    let headAt: string | undefined
    /** Set when an event stream could not say it exactly, or a cache may have answered. */
    let needsPlainRead = false
    let isDoubting = false
    let lastEventError: string | undefined

    /** Ursula reads a JSON stream out as NDJSON. Only its HEAD tells that from a stream whose own type is NDJSON. */
    const learnType = Effect.fnUntraced(function*(reply: Reply, contentType: string) {
      state.contentType = contentType
      if (essenceOf(contentType) !== NDJSON || cutter.isJsonAsLines !== undefined) return
      cutter.isJsonAsLines = reply.headers[Header.feedId] === undefined && (yield* withReply(
        http.open({ url, method: "HEAD" }),
        (head) => Effect.as(head.expectOk, isJsonMode(head.headers["content-type"] ?? ""))
      ))
    })

    const advance = (payloads: ReadonlyArray<Uint8Array>, control: typeof Control.Type) => {
      const closed = control.streamClosed ?? false
      const upToDate = closed || (control.upToDate ?? false)
      const cuts = [...payloads, EMPTY].map((payload, index) =>
        cutter.cut(payload, state.contentType, index === payloads.length && (closed || (upToDate && !live)))
      )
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
      const named = yield* nextOffsetIn(reply)
      const { headers } = reply
      const isEmpty = reply.status === 204
      const payload = yield* reply.bytes("maxPageBytes")
      if (!isEmpty) yield* learnType(reply, headers["content-type"] ?? OCTET_STREAM)
      if (
        !isEmpty && reply.mayBeCut && isJsonMode(state.contentType) && isCutShort(payload) && named !== state.offset
      ) {
        return yield* networkError(reply.url, "the connection was lost")
      }
      // A long poll that timed out as data arrived may name the new end. What lies before that has still to be read.
      const skipsData = isEmpty && named !== state.offset && state.offset !== "now" && state.offset !== "-1"
      const streamNextOffset = skipsData ? state.offset : named
      const upToDate = !skipsData && (isEmpty || isSet(headers[Header.upToDate]))
      const streamClosed = !skipsData && isSet(headers[Header.closed])
      if (streamNextOffset === state.offset && !upToDate && !streamClosed && !(skipsData && isLive)) {
        return yield* formatError(reply.url, "the read neither moves on nor is up to date")
      }
      yield* advance([payload], { streamNextOffset, streamCursor: headers[Header.cursor], upToDate, streamClosed })
      // The cache that gave a lost answer needs time to forget it.
      if (needsPlainRead && live === "long-poll" && upToDate) yield* Effect.sleep(SHARED_ANSWER_SECONDS * 250)
      needsPlainRead = false
    })

    const readEvents = Effect.fnUntraced(function*(reply: Reply) {
      const isBase64 = reply.headers[Header.sseEncoding] === "base64"
      yield* learnType(reply, reply.headers["stream-data-content-type"] ?? state.contentType)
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
          payloads.push(yield* Either.mapLeft(bytes, malformed("a data")))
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
        const isRepeat = lastEventError === state.offset
        lastEventError = state.offset
        return isRepeat ? yield* networkError(reply.url, "the event stream reports an error") : undefined
      }
      if (controls === 0) return yield* networkError(reply.url, "the event stream ended before its first event")
    })

    const readOnce = Effect.suspend(() => {
      const mode = state.upToDate && !needsPlainRead ? live : undefined
      const call = {
        url: withQuery(url, { cursor: mode && cursor, live: mode, offset: state.offset }),
        headers: {
          "accept-encoding": mode === "sse" || wantsIdentity ? "identity" : "gzip",
          "cache-control": isDoubting ? "no-cache" : undefined
        },
        waitMillis: mode && LIVE_WAIT_MILLIS
      }
      return withReply(http.open(call), (reply): Effect.Effect<void, PageError | HistoryGone> => {
        needsPlainRead ||= mode === "long-poll" && isFromLostHistory(reply.status, reply.headers, headAt)
        if (mode === "long-poll" && needsPlainRead) return Effect.void
        if (!mode) headAt = reply.headers[Header.feedTime]
        const id = reply.headers[Header.feedId] ?? feedId
        const gone = id !== (feedId ??= id) ? "Replaced" : reply.status === 410 ? "Trimmed" : undefined
        isDoubting = gone !== undefined && !isDoubting
        if (gone) return isDoubting ? Effect.void : Effect.fail(historyGone(url, gone))
        // A payload may itself be gzip, which some clients' answers do not tell from a compressed transfer.
        if (!wantsIdentity && !reply.isCodingCertain && !isJsonMode(reply.headers["content-type"] ?? "")) {
          return Effect.sync(() => void (wantsIdentity = true))
        }
        return Effect.zipRight(
          reply.expectOk,
          mode === "sse" && reply.status !== 204 ? readEvents(reply) : readBody(reply, mode !== undefined)
        )
      })
    })
    const isDone = () => state.closed || (state.upToDate && live === undefined)
    const retry = makeRetrier(http.settings, live !== undefined)
    while (!isDone()) yield* retry(readOnce, () => state.offset)
  }
)

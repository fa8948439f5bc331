import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Encoding from "effect/Encoding"
import * as Schema from "effect/Schema"
import { type Body, JSON_TYPE, OCTET_STREAM } from "../model/Body.js"
import { wrapBytes } from "../model/bodyMemory.js"
import { EMPTY, encodeUtf8, joinBytes, totalLength } from "../model/bytes.js"
import { type HistoryGone, LimitExceeded, type PageError } from "../model/errors.js"
import { Offset } from "../model/Offset.js"
import { printableUrl } from "../model/text.js"
import { skipSpace, splitMessages } from "../wire/json.js"
import { essenceOf } from "../wire/mediaType.js"
import { Header, isSet, withQuery } from "../wire/protocol.js"
import { SseParser } from "../wire/sse.js"
import type { Emit } from "./batches.js"
import { type Http, withReply } from "./Http.js"
import { parseReply } from "./pageReading.js"
import { formatError, historyGone, networkError, type Reply } from "./Reply.js"
import { makeRetrier } from "./retry.js"

/** What one read of a stream gave. */
export interface MessageBatch {
  /** One body per JSON message. Other streams have no message boundaries, so their bytes come as one body. */
  readonly messages: ReadonlyArray<Body>
  /** Where to go on after these messages. Absent when the server stopped in the middle of the next one. */
  readonly nextOffset: Offset | undefined
  readonly upToDate: boolean
  /** Whether this is the end of a closed stream. */
  readonly closed: boolean
}

/** Where to read a stream from, and whether to stay. */
export interface ReadOptions {
  /** Defaults to the beginning. */
  readonly offset?: Offset | "now" | undefined
  /** Goes on with new messages until the stream is closed. SSE turns the line ends of a text stream into LF. */
  readonly live?: "long-poll" | "sse" | undefined
}

const LF = 10
/** Servers hold a long poll, or leave an event stream silent, for up to about this long. */
const LIVE_WAIT_MILLIS = 60_000

/** Cuts payloads into messages. Ursula sends JSON as lines, and may stop in the middle of one. */
class MessageCutter {
  private partialLine: Array<Uint8Array> = []

  constructor(private readonly url: string, private readonly maxBytes: number) {}

  get isMidMessage(): boolean {
    return this.partialLine.length > 0
  }

  cut(payload: Uint8Array, contentType: string, isLast: boolean): Either.Either<Array<Body>, PageError> {
    const essence = essenceOf(contentType)
    if (essence === "application/x-ndjson") return this.lines(payload, isLast)
    if (payload.length === 0) return Either.right([])
    if (essence !== JSON_TYPE) return Either.right([wrapBytes(payload, contentType)])
    return Either.fromNullable(
      splitMessages(payload)?.map((message) => wrapBytes(message, JSON_TYPE)),
      () => formatError(this.url, "a read of a JSON stream is not JSON")
    )
  }

  private lines(payload: Uint8Array, isLast: boolean): Either.Either<Array<Body>, PageError> {
    const messages: Array<Body> = []
    const endLine = (rest: Uint8Array) => {
      const line = joinBytes([...this.partialLine.splice(0), rest])
      if (skipSpace(line, 0) < line.length) messages.push(wrapBytes(line, JSON_TYPE))
    }
    let start = 0
    for (let end; (end = payload.indexOf(LF, start)) >= 0; start = end + 1) endLine(payload.subarray(start, end))
    if (isLast) endLine(payload.subarray(start))
    else if (start < payload.length) this.partialLine.push(payload.subarray(start))
    return totalLength(this.partialLine) <= this.maxBytes ? Either.right(messages) : Either.left(
      new LimitExceeded({ limit: "maxEntityBytes", max: this.maxBytes, subject: `a line in ${printableUrl(this.url)}` })
    )
  }
}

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
    let cursor: string | undefined, feedId: string | undefined

    const advance = (payloads: ReadonlyArray<Uint8Array>, control: typeof Control.Type) => {
      const closed = control.streamClosed ?? false, upToDate = closed || (control.upToDate ?? false)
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

    const readBody = Effect.fnUntraced(function*(reply: Reply) {
      const streamNextOffset = yield* nextOffsetIn(reply)
      const { headers } = reply
      const payload = yield* reply.bytes("maxPageBytes")
      if (reply.status !== 204) state.contentType = headers["content-type"] ?? OCTET_STREAM
      const upToDate = reply.status === 204 || isSet(headers[Header.upToDate]),
        streamClosed = isSet(headers[Header.closed])
      if (streamNextOffset === state.offset && !upToDate && !streamClosed) {
        return yield* formatError(reply.url, "the read neither moves on nor is up to date")
      }
      yield* advance([payload], { streamNextOffset, streamCursor: headers[Header.cursor], upToDate, streamClosed })
    })

    const readEvents = Effect.fnUntraced(function*(reply: Reply) {
      const isBase64 = reply.headers[Header.sseEncoding] === "base64"
      state.contentType = reply.headers["stream-data-content-type"] ?? state.contentType
      const malformed = (what: string) => () => formatError(reply.url, `${what} event is malformed`)
      const payloads: Array<Uint8Array> = []
      let controls = 0
      const onEvent = Effect.fnUntraced(function*({ data, event }: { event: string; data: string }) {
        if (event === "data") {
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
      )
      if (controls === 0) return yield* networkError(reply.url, "the event stream ended before its first event")
    })

    const readOnce = Effect.suspend(() => {
      const mode = state.upToDate ? live : undefined
      const call = {
        url: withQuery(url, { cursor: mode && cursor, live: mode, offset: state.offset }),
        headers: { "accept-encoding": "identity" },
        waitMillis: mode && LIVE_WAIT_MILLIS
      }
      return withReply(http.open(call), (reply): Effect.Effect<void, PageError | HistoryGone> => {
        const id = reply.headers[Header.feedId] ?? feedId
        if (id !== (feedId ??= id)) return Effect.fail(historyGone(url, "Replaced"))
        if (reply.status === 410) return Effect.fail(historyGone(url, "Trimmed"))
        return Effect.zipRight(
          reply.expectOk,
          mode === "sse" && reply.status !== 204 ? readEvents(reply) : readBody(reply)
        )
      })
    })
    const isDone = () => state.closed || (state.upToDate && live === undefined)
    const retry = makeRetrier(http.settings, live !== undefined)
    while (!isDone()) yield* retry(readOnce, () => state.offset)
  }
)

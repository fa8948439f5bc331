import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { copyBytes, EMPTY, encodeUtf8 } from "../../internal/bytes.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { pageAtOffset, readFrom, readPage } from "../../log/read/logReads.js"
import { Offset } from "../../model/Offset.js"
import { endOf, type PageRecord, type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { Header } from "../../wire/protocol.js"
import { formatEvent } from "../../wire/sse.js"
import type { Answer } from "../exchange/Answer.js"
import { type Exchange, feedIdOf, type Server } from "../exchange/Exchange.js"
import { checkContinues } from "../exchange/longPoll.js"
import type { Content } from "../exchange/representations.js"
import { dataEvent, endsMidCharacter, EVENT_PIECE_BYTES, isBinary, joinMessages } from "./messageFormats.js"

/** The protocol has servers end an event stream about once a minute. */
const EVENT_STREAM_MILLIS = 60_000
/** How many pages are joined in search of a character's end, before the text is taken not to be UTF-8. */
const MOST_PAGES_JOINED = 8

/** The messages from an offset to the end of their page, rendered once for all their readers. */
export const messagesFrom = ({ store }: Server, stream: StreamRecord, page: PageRecord, offset: number): Content => ({
  key: `messages ${page.boundary} ${offset}`,
  render: () =>
    Effect.map(readPage(store, stream, page, offset), (entities) => joinMessages(stream.contentType, entities))
})

const controlEvent = (stream: StreamRecord, next: number, cursor: string) => {
  const isAtEnd = next === tailOf(stream)
  const isClosed = isAtEnd && stream.closed
  return encodeUtf8(formatEvent(
    "control",
    JSON.stringify({
      streamNextOffset: Offset.fromCount(next),
      streamCursor: isClosed ? undefined : cursor,
      upToDate: isAtEnd || undefined,
      streamClosed: isClosed || undefined
    })
  ))
}

/** An event is text, so it cannot carry half a character. Messages that end in one wait for the rest of it. */
const wholeCharacters = Effect.fnUntraced(function*({ store }: Server, stream: StreamRecord, offset: number) {
  const messages: Array<Uint8Array> = []
  let whole = 0
  let lastBytes = EMPTY
  for (let pages = 0; whole === 0 && offset + messages.length < tailOf(stream); pages++) {
    for (const { body } of yield* readFrom(store, stream, offset + messages.length)) {
      messages.push(body.bytes())
      lastBytes = copyBytes([lastBytes, body.bytes().subarray(-3)]).subarray(-3)
      if (!endsMidCharacter(lastBytes) || pages === MOST_PAGES_JOINED) whole = messages.length
    }
  }
  if (whole === 0 && stream.closed) whole = messages.length
  return { joined: copyBytes(messages.slice(0, whole)), next: offset + whole }
})

/** The next data event and its control event, in pieces, and the offset after them. */
const eventsAt = Effect.fnUntraced(function*(server: Server, stream: StreamRecord, offset: number, cursor: string) {
  const { contentType } = stream
  const page = yield* pageAtOffset(server.store, stream, offset)
  const { key, render } = messagesFrom(server, stream, page, offset)
  const all = yield* server.cache(key, render)
  const { joined, next } = !isBinary(contentType) && endsMidCharacter(all)
    ? yield* wholeCharacters(server, stream, offset)
    : { joined: all, next: endOf(page) }
  function* pieces() {
    if (next > offset) yield* dataEvent(contentType, joined)
    yield controlEvent(stream, next, cursor)
  }
  if (joined !== all || joined.length > EVENT_PIECE_BYTES) return { pieces: pieces(), next }
  const state = next < tailOf(stream) ? "" : stream.closed ? "closed" : "end"
  const frame = server.cache(
    `events ${page.boundary} ${offset} ${state} ${cursor}`,
    () => Effect.sync(() => copyBytes([...pieces()]))
  )
  return { pieces: [yield* frame].values(), next }
})

/** An event stream. It is pulled as the socket drains and holds one page of messages at most, which its readers share. */
export const readEvents = Effect.fnUntraced(
  function*({ server }: Exchange, first: StreamRecord, start: number, cursor: string) {
    const awaitChange = yield* server.live.join(first, EVENT_STREAM_MILLIS)
    let stream = first
    let offset = start
    let hasNews = true
    let pieces: Iterator<Uint8Array> = [].values()

    const nextPiece = Effect.gen(function*() {
      const rest = pieces.next()
      // A socket that keeps up never makes a long event wait.
      if (!rest.done) return yield* Effect.as(yieldToEventLoop, Option.some(rest.value))
      if (!hasNews) {
        const changed = stream.closed ? undefined : yield* awaitChange(stream)
        if (changed === undefined || changed === stream) return Option.none()
        yield* checkContinues(server, stream, changed)
        stream = changed
      }
      hasNews = false
      if (offset === tailOf(stream)) return Option.some(controlEvent(stream, offset, cursor))
      const events = yield* eventsAt(server, stream, offset, cursor)
      hasNews = events.next > offset && events.next < tailOf(stream)
      offset = events.next
      pieces = events.pieces
      return Option.fromNullable<Uint8Array>(pieces.next().value)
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
      // Any failure ends the stream between two events. The client comes back, and is then told why.
      body: Stream.repeatEffectOption(Effect.mapError(Effect.flatten(nextPiece), Option.none))
    } satisfies Answer
  }
)

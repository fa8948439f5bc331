import * as Effect from "effect/Effect"
import { copyBytes, EMPTY, encodeUtf8 } from "../../internal/bytes.js"
import { pageAtOffset, readFrom, readPage } from "../../log/read/logReads.js"
import { endOf, type PageRecord, type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { formatEvent } from "../../wire/sse.js"
import { type Exchange, isUpToDate, type Server } from "../exchange/Exchange.js"
import { isBehind } from "../exchange/liveReaders.js"
import type { Content } from "../exchange/representations.js"
import { dataEvent, endsMidCharacter, EVENT_PIECE_BYTES, isBinary, joinJson, joinMessages } from "./messageFormats.js"
import { formOf, messagesOf, messageTypeOf } from "./stateMessages.js"
import { messagesAtPlace, offsetAt, offsetOfPlace, placeAfter, type SnapshotPlace } from "./stateOffsets.js"

/** How many pages are joined in search of a character's end, before the text is taken not to be UTF-8. */
const MAX_PAGES_JOINED = 8

/** The messages from an offset to the end of their page, rendered once for all their readers. */
export const messagesFrom = (exchange: Exchange, stream: StreamRecord, page: PageRecord, offset: number): Content => ({
  key: `messages ${formOf(exchange, stream)} ${page.boundary} ${offset}`,
  render: () =>
    readPage(exchange.server.store, stream, page, offset).pipe(
      Effect.flatMap((entities) => messagesOf(exchange, stream, entities)),
      Effect.map((messages) => stream.hasTables ? joinJson(messages) : joinMessages(stream.contentType, messages))
    )
})

/** The messages of a snapshot's page. They do not push feed pages out of the cache. */
export const snapshotMessages = (exchange: Exchange, stream: StreamRecord, place: SnapshotPlace): Content => ({
  key: `messages ${offsetOfPlace(place)}`,
  render: () => Effect.map(messagesAtPlace(exchange, stream, place), joinJson),
  keep: false
})

/** The event that tells a reader where it now stands. */
export const controlEvent = (stream: StreamRecord, next: number, cursor: string) => {
  const isAtEnd = next === tailOf(stream)
  const isClosed = isAtEnd && stream.closed
  return encodeUtf8(formatEvent(
    "control",
    JSON.stringify({
      streamNextOffset: offsetAt(stream, next),
      streamCursor: isClosed ? undefined : cursor,
      upToDate: isUpToDate(stream, next) || undefined,
      feedBehind: (isAtEnd && isBehind(stream)) || undefined,
      streamClosed: isClosed || undefined
    })
  ))
}

/** An event is text, so it cannot carry half a character. Messages that end in one wait for the rest of it. */
const wholeCharacters = Effect.fnUntraced(function*({ store }: Server, stream: StreamRecord, offset: number) {
  const messages: Array<Uint8Array> = []
  let completeCount = 0
  let lastBytes = EMPTY
  for (let pages = 0; completeCount === 0 && offset + messages.length < tailOf(stream); pages++) {
    for (const { body } of yield* readFrom(store, stream, offset + messages.length)) {
      messages.push(body.bytes())
      lastBytes = copyBytes([lastBytes, body.bytes().subarray(-3)]).subarray(-3)
      if (!endsMidCharacter(lastBytes) || pages === MAX_PAGES_JOINED) completeCount = messages.length
    }
  }
  if (completeCount === 0 && stream.closed) completeCount = messages.length
  return { joined: copyBytes(messages.slice(0, completeCount)), next: offset + completeCount }
})

/** What a control event says besides its offset and cursor, for the cache's key. */
const stateAt = (stream: StreamRecord, next: number) => {
  if (next < tailOf(stream)) return ""
  if (isBehind(stream)) return "behind"
  return stream.closed ? "closed" : "end"
}

/** The next data event and its control event, in pieces, and the offset after them. */
export const eventsAt = Effect.fnUntraced(
  function*(exchange: Exchange, stream: StreamRecord, offset: number, cursor: string) {
    const { server } = exchange
    const contentType = messageTypeOf(stream)
    const page = yield* pageAtOffset(server.store, stream, offset)
    const { key, render } = messagesFrom(exchange, stream, page, offset)
    const restOfPage = yield* server.cache(key, render)
    const { joined, next } = !isBinary(contentType) && endsMidCharacter(restOfPage)
      ? yield* wholeCharacters(server, stream, offset)
      : { joined: restOfPage, next: endOf(page) }
    function* pieces() {
      if (next > offset) yield* dataEvent(contentType, joined)
      yield controlEvent(stream, next, cursor)
    }
    // Only a small event for the rest of a page is cached. A large one is made piece by piece, as the socket takes it.
    if (joined !== restOfPage || joined.length > EVENT_PIECE_BYTES) return { pieces: pieces(), next }
    const state = stateAt(stream, next)
    const frame = server.cache(
      `events ${key} ${offsetAt(stream, next)} ${state} ${cursor}`,
      () => Effect.sync(() => copyBytes([...pieces()]))
    )
    return { pieces: [yield* frame].values(), next }
  }
)

/** The data event of a snapshot's page and its control event, in pieces. */
export const eventsAtPlace = Effect.fnUntraced(
  function*(exchange: Exchange, stream: StreamRecord, place: SnapshotPlace, cursor: string) {
    const { key, render } = snapshotMessages(exchange, stream, place)
    const joined = yield* exchange.server.cache(key, render, { keep: false })
    const next = placeAfter(place)
    function* pieces() {
      yield* dataEvent(messageTypeOf(stream), joined)
      if (next === undefined) {
        yield controlEvent(stream, place.snapshot.offset, cursor)
        return
      }
      const control = { streamNextOffset: offsetOfPlace(next), streamCursor: cursor }
      yield encodeUtf8(formatEvent("control", JSON.stringify(control)))
    }
    return pieces()
  }
)

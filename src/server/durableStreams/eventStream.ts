import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { generationOf } from "../../log/read/history.js"
import { type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { Header } from "../../wire/protocol.js"
import type { Answer } from "../exchange/Answer.js"
import { type Exchange, feedIdOf } from "../exchange/Exchange.js"
import { checkContinues } from "../exchange/longPoll.js"
import { currentLease, millisLeft } from "../internal/grants.js"
import { isClosedToWeb } from "../internal/webAccess.js"
import { controlEvent, eventsAt, eventsAtPlace } from "./eventRendering.js"
import { isBinary } from "./messageFormats.js"
import { messageTypeOf } from "./stateMessages.js"
import { placeAfter, requireGeneration, type SnapshotPlace } from "./stateOffsets.js"

// An event stream may have far more to send than fits in memory, to a client that reads slowly. So nothing is pushed:
// whenever the socket has room, it pulls one piece, which is the first of these that applies.
//
// 1. The next piece of the event that is being sent.
// 2. The first piece of the next page's events, if the snapshot or the feed has more. A reader who starts at the end gets a
//    control event.
// 3. The same, after waiting for a change. The response ends if the stream is closed or gone, or its time is up.
//
// Once the reader's token has expired, no new event is begun.

/** The protocol has servers end an event stream about once a minute. */
const EVENT_STREAM_MILLIS = 60_000

/** Answers with an event stream. It holds one page of messages at most, which its readers share. */
export const readEvents = Effect.fnUntraced(
  function*(exchange: Exchange, first: StreamRecord, start: number | SnapshotPlace, cursor: string) {
    const { server } = exchange
    const lease = yield* currentLease
    const hasExpired = Effect.map(millisLeft(lease), (left) => left === 0)
    const awaitChange = yield* server.live.join(first, Math.min(EVENT_STREAM_MILLIS, yield* millisLeft(lease)))
    let stream = first
    let place = typeof start === "number" ? undefined : start
    let offset = typeof start === "number" ? start : start.snapshot.offset
    let hasMoreToSend = true
    let pieces: Iterator<Uint8Array> = [].values()

    const nextPiece = Effect.gen(function*() {
      const rest = pieces.next()
      // A fast socket never makes this wait, so without yielding a long event would hold up all other requests.
      if (!rest.done) return yield* Effect.as(yieldToEventLoop, Option.some(rest.value))
      if (yield* hasExpired) return Option.none()
      if (place) {
        pieces = yield* eventsAtPlace(exchange, stream, place, cursor)
        place = placeAfter(place)
        hasMoreToSend = offset < tailOf(stream)
        return Option.fromNullable<Uint8Array>(pieces.next().value)
      }
      if (!hasMoreToSend) {
        const changed = stream.closed ? undefined : yield* awaitChange(stream)
        if (changed === undefined || changed === stream) return Option.none()
        if (yield* hasExpired) return Option.none()
        // The headers that have been sent are those of another kind of stream.
        if (changed.hasTables !== first.hasTables || isClosedToWeb(changed) !== isClosedToWeb(first)) {
          return Option.none()
        }
        yield* checkContinues(server, stream, changed)
        yield* requireGeneration(changed, generationOf(first))
        stream = changed
      }
      hasMoreToSend = false
      if (offset === tailOf(stream)) return Option.some(controlEvent(stream, offset, cursor))
      const events = yield* eventsAt(exchange, stream, offset, cursor)
      hasMoreToSend = events.next > offset && events.next < tailOf(stream)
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
        // A reader whose only plain read was a 204 has not learnt the type from that.
        [Header.sseContentType]: messageTypeOf(first),
        [Header.sseEncoding]: isBinary(messageTypeOf(first)) ? "base64" : undefined
      },
      // Any failure ends the stream between two events. The client comes back, and is then told why.
      body: Stream.repeatEffectOption(Effect.mapError(Effect.flatten(nextPiece), Option.none))
    } satisfies Answer
  }
)

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { Header, SHARED_ANSWER_SECONDS } from "../../wire/protocol.js"
import type { AnswerHeaders } from "./Answer.js"
import type { Exchange, Handler } from "./Exchange.js"
import { failureAnswer } from "./responses.js"

// A thousand followers at the end of a stream make a thousand long polls. A cache in front of the server can answer
// them all with one, if they ask for the same URL at the same time. With `cacheLive`, the server arranges that:
//
// 1. An answer offers a cursor: a number for the stream, plus the reader's offset, plus the number of the present time
//    interval. It grows with every answer, as the protocol asks, yet all readers at one position get the same.
// 2. A long poll that repeats the cursor is a shared poll. It waits until the cursor's interval ends, and not for a fixed
//    time, so that those who came at different moments ask again together.
// 3. Its answer may be cached for a moment, so that the cache can give it to all who waited.

const INTERVAL_MILLIS = 20_000
/** A cursor that is ahead of this node's clock waits a little longer than an interval, so the clock catches up with it. */
const LONGEST_WAIT_MILLIS = 25_000

/** The part of a cursor that does not depend on the time. */
const cursorBase = ({ id }: StreamRecord, offset: number) => (id % 1_000_000) * 1_000_000 + offset

const cursorIn = (query: URLSearchParams): number | undefined => {
  const text = query.get("cursor") ?? ""
  return /^\d{1,15}$/.test(text) ? Number(text) : undefined
}

/** The cursor of a shared poll, or undefined for any other request. */
const sharedPollCursor = ({ query, server }: Exchange): number | undefined => {
  if (!server.isLiveShared || query.get("live") !== "long-poll") return undefined
  if (query.has("timeout") || query.get("offset") === "now") return undefined
  return cursorIn(query)
}

/** The headers that offer a shared poll to a reader who goes on at `offset`. There are none without `cacheLive`. */
export const sharedPollHeaders = (
  exchange: Exchange,
  stream: StreamRecord,
  offset: number
): Effect.Effect<AnswerHeaders> => {
  if (!exchange.server.isLiveShared) return Effect.succeed({})
  return Effect.map(Clock.currentTimeMillis, (now) => {
    const previous = cursorIn(exchange.query) ?? -1
    const present = cursorBase(stream, offset) + Math.floor(now / INTERVAL_MILLIS)
    return { [Header.cursor]: String(Math.max(present, previous + 1)), [Header.feedTime]: String(now) }
  })
}

/** How long a shared poll waits, or undefined for any other request. */
export const sharedWaitMillis = (
  exchange: Exchange,
  stream: StreamRecord,
  offset: number,
  now: number
): number | undefined => {
  const cursor = sharedPollCursor(exchange)
  if (cursor === undefined) return undefined
  const interval = cursor - cursorBase(stream, offset)
  const endsAt = (interval + 1) * INTERVAL_MILLIS
  return Math.max(0, Math.min(endsAt - now, LONGEST_WAIT_MILLIS))
}

/**
 * Makes every answer to a shared poll cacheable, failures too. A cache that may not keep an answer forwards the requests
 * that waited for it one at a time.
 */
export const withSharedPolls = (handler: Handler): Handler => (exchange) => {
  if (sharedPollCursor(exchange) === undefined) return handler(exchange)
  return Effect.map(Effect.catchAll(handler(exchange), failureAnswer), (answer) => ({
    ...answer,
    headers: { ...answer.headers, "cache-control": `public, s-maxage=${SHARED_ANSWER_SECONDS}, max-age=0` }
  }))
}

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { Header, SHARED_ANSWER_SECONDS } from "../../wire/protocol.js"
import type { AnswerHeaders } from "./Answer.js"
import type { Exchange, Handler } from "./Exchange.js"
import { failureAnswer } from "./responses.js"

// With `cacheLive`, a cursor is the sum of a number of the stream's, the reader's offset and the present interval. So it
// grows with every answer, as the protocol asks, and yet all readers at one position get the same. Their long polls end
// together, at the end of the cursor's interval, and a cache can answer them all with one.

const INTERVAL_MILLIS = 20_000
/** A cursor that is ahead of this node's clock waits a little longer than an interval, and so falls back in step. */
const LONGEST_WAIT_MILLIS = 25_000

const baseOf = ({ id }: StreamRecord, offset: number) => (id % 1_000_000) * 1_000_000 + offset

const givenCursor = ({ query, server }: Exchange): number | undefined => {
  const text = query.get("cursor") ?? ""
  return server.isLiveShared && query.get("live") === "long-poll" && !query.has("timeout")
      && query.get("offset") !== "now" && /^\d{1,15}$/.test(text)
    ? Number(text)
    : undefined
}

/** The headers that invite a reader who goes on at `offset` to share its next wait, if this server does that. */
export const invitation = (exchange: Exchange, stream: StreamRecord, offset: number): Effect.Effect<AnswerHeaders> =>
  !exchange.server.isLiveShared ? Effect.succeed({}) : Effect.map(Clock.currentTimeMillis, (now) => {
    const echoed = Number(/^\d{1,15}$/.exec(exchange.query.get("cursor") ?? "")?.[0] ?? -1)
    const cursor = Math.max(baseOf(stream, offset) + Math.floor(now / INTERVAL_MILLIS), echoed + 1)
    return { [Header.cursor]: String(cursor), [Header.feedTime]: String(now) }
  })

/** How long a shared long poll waits, or undefined if this is none. */
export const sharedWaitMillis = (
  exchange: Exchange,
  stream: StreamRecord,
  offset: number,
  now: number
): number | undefined => {
  const cursor = givenCursor(exchange)
  return cursor === undefined
    ? undefined
    : Math.max(0, Math.min((cursor - baseOf(stream, offset) + 1) * INTERVAL_MILLIS - now, LONGEST_WAIT_MILLIS))
}

/** Lets a cache keep whatever a shared long poll is answered. Otherwise it would send those who wait on one at a time. */
export const sharing = (handler: Handler): Handler => (exchange) =>
  givenCursor(exchange) === undefined
    ? handler(exchange)
    : Effect.map(Effect.catchAll(handler(exchange), failureAnswer), (answer) => ({
      ...answer,
      headers: { ...answer.headers, "cache-control": `public, s-maxage=${SHARED_ANSWER_SECONDS}, max-age=0` }
    }))

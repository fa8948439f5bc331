import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import { encodeUtf8 } from "../../internal/bytes.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { summaryOf } from "../../log/read/summary.js"
import { isExpired } from "../../log/streams/streamRecords.js"
import { JSON_TYPE } from "../../model/Body.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { Header } from "../../wire/protocol.js"
import { ListingJson, SummaryJson } from "../../wire/summaries.js"
import { type Answer, badRequest, flag, type Refusal } from "../exchange/Answer.js"
import { feedIdOf, type Handler, type Server, streamToDescribe } from "../exchange/Exchange.js"

const DEFAULT_LIMIT = 100
const MAX_LIMIT = 1000
/** Other requests get their turn after this many streams have been checked. */
const SCANNED_AT_ONCE = 250

/** A 200 with this JSON. */
export const jsonAnswer = (text: string): Answer => ({
  status: 200,
  headers: { "content-type": JSON_TYPE },
  body: encodeUtf8(text)
})

/** `GET S/summary`. */
export const getSummary: Handler = Effect.fnUntraced(function*(exchange) {
  const stream = yield* streamToDescribe(exchange)
  const summary = yield* summaryOf(exchange.server.store, stream)
  const answer = jsonAnswer(Schema.encodeSync(SummaryJson)(summary))
  // The page at the root goes by this header.
  return { ...answer, headers: { ...answer.headers, [Header.feedTables]: flag(stream.hasTables === true) } }
})

/** What the caller of `/streams` may see. */
export interface ListingAccess<R> {
  readonly mayRead: (name: string) => Effect.Effect<boolean, Refusal, R>
  /** Fails with the cause of an empty list, if that lies in the caller's token. */
  readonly checkCaller: Effect.Effect<unknown, Refusal, R>
}

/** Reads on until it has `limit` streams, since a short page, or a cursor at another's stream, would tell of the others. */
const readableAfter = Effect.fnUntraced(
  function*<R>(store: Server["store"], afterId: number, limit: number, { mayRead }: ListingAccess<R>) {
    const now = yield* Clock.currentTimeMillis
    const readable: Array<StreamRecord> = []
    let page = yield* store.streams.list(afterId, limit)
    while (page.length > 0) {
      for (const stream of page) {
        if (stream.deleted || isExpired(stream, now)) continue
        if (yield* mayRead(stream.name)) readable.push(stream)
        if (readable.length === limit) return readable
      }
      yield* yieldToEventLoop
      page = yield* store.streams.list(page.at(-1)!.id, SCANNED_AT_ONCE)
    }
    return readable
  }
)

/** `GET /streams`: a page of the streams that pass `mayRead`, in no particular order. */
export const listStreams = Effect.fnUntraced(
  function*<R>(
    { backlogs, store }: Server,
    query: URLSearchParams,
    access: ListingAccess<R>
  ) {
    const after = query.get("after")
    const limit = Number(query.get("limit") ?? DEFAULT_LIMIT)
    if (after !== null && !/^[0-9a-z]{1,11}$/.test(after)) {
      return yield* badRequest("after is the next of an earlier page")
    }
    if (!(Number.isInteger(limit) && limit >= 1 && limit <= MAX_LIMIT)) {
      return yield* badRequest(`limit is 1 to ${MAX_LIMIT}`)
    }
    const afterId = after === null ? -1 : Math.min(parseInt(after, 36), Number.MAX_SAFE_INTEGER)
    const readable = yield* readableAfter(store, afterId, limit, access)
    if (readable.length === 0) yield* access.checkCaller
    const streams = yield* Effect.forEach(
      readable,
      (stream) => Effect.zipLeft(summaryOf(store, backlogs.asKnown(stream)), yieldToEventLoop)
    )
    const next = readable.length === limit ? feedIdOf(readable.at(-1)!) : undefined
    return jsonAnswer(Schema.encodeSync(ListingJson)({ streams, next }))
  }
)

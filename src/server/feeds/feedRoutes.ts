import * as Effect from "effect/Effect"
import { decodeRange, encodeUtf8 } from "../../internal/bytes.js"
import { parseIsoDate, wholeSecond } from "../../internal/calendar.js"
import { checkMark, generationOf, markOf, newestMark } from "../../log/read/history.js"
import { pageAtOffset, pageAtTime, pageById, readPage } from "../../log/read/logReads.js"
import { requireCount } from "../../model/internal/offsetCounts.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { Header } from "../../wire/protocol.js"
import { badRequest, Refusal } from "../exchange/Answer.js"
import { type Exchange, feedIdOf, type Handler, streamToRead } from "../exchange/Exchange.js"
import { longPoll, notInHistory } from "../exchange/longPoll.js"
import { endOfFeedAnswer, feedSharedPollHeaders, pageAnswer } from "./feedAnswers.js"
import { parsePageName } from "./pageNames.js"

// A feed is read by a page's URL, or from an offset. An offset alone is not safe: after a restore, or when a stream was
// deleted and made again, the same offset has other entities before it. So a read from an offset has these steps:
//
// 1. Check what the reader says it has read (stream ID, generation, history mark, last content ID), or answer 409.
// 2. For a long poll, wait for a change. If a new generation began meanwhile, check again.
// 3. Answer with the rest of the offset's page, or with 204 at the end of the feed.

/** Whether the entity before an offset, if it is still there, is the one that a reader says it has read. */
const isPrecededBy = (
  { server: { cache, store } }: Exchange,
  stream: StreamRecord,
  offset: number,
  contentId: string
) =>
  Effect.gen(function*() {
    const page = yield* pageAtOffset(store, stream, offset - 1)
    const stored = yield* cache(
      `id ${page.boundary} ${offset}`,
      () => Effect.map(readPage(store, stream, page, offset - 1, 1), ([entity]) => encodeUtf8(entity!.header.contentId))
    )
    return decodeRange(stored) === contentId
  }).pipe(Effect.catchTag("StreamError", () => Effect.succeed(true)))

/** Whether a stream has the ID, the generation and the mark that a query names. */
export const isInHistory = Effect.fnUntraced(
  function*(store: Repositories, stream: StreamRecord, query: URLSearchParams) {
    const history = query.get("history")
    const isAbsentOr = (name: string, actual: string) => (query.get(name) ?? actual) === actual
    if (!isAbsentOr("id", feedIdOf(stream)) || !isAbsentOr("generation", generationOf(stream))) return false
    if (history === null) return true
    const verdict = yield* checkMark(store, stream, history)
    return verdict !== "Other"
  }
)

/** Refuses a reader whose position is not in the stream as it is now. */
const checkPosition = Effect.fnUntraced(function*(exchange: Exchange, stream: StreamRecord, offset: number) {
  const { query, server: { store } } = exchange
  const after = query.get("after")
  if (offset > tailOf(stream)) return yield* notInHistory(stream)
  const hasSameHistory = yield* isInHistory(store, stream, query)
  if (!hasSameHistory) return yield* notInHistory(stream)
  // The newest mark stands for every entity, so a follower at the end needs no look at the last one.
  const isAtMarkedEnd = offset === tailOf(stream) && query.get("history") === newestMark(stream)
  if (after === null || offset === 0 || isAtMarkedEnd) return
  const hasSameEntity = yield* isPrecededBy(exchange, stream, offset, after)
  if (!hasSameEntity) return yield* notInHistory(stream)
})

const readFromOffset = Effect.fnUntraced(function*(exchange: Exchange, found: StreamRecord, offset: number) {
  const { query, server: { store } } = exchange
  const live = query.get("live")
  if (live !== null && live !== "long-poll") return yield* badRequest("a feed's only live mode is long-poll")
  yield* checkPosition(exchange, found, offset)
  const stream = live === null ? found : yield* longPoll(exchange, found, offset)
  if (generationOf(stream) !== generationOf(found)) yield* checkPosition(exchange, stream, offset)
  // A mark that has passed the check is well formed, and so is safe in a header.
  const checkedHeaders = { [Header.feedHistory]: query.get("history") ?? undefined }
  if (offset === tailOf(stream)) {
    const pollHeaders = yield* feedSharedPollHeaders(exchange, stream, offset)
    return endOfFeedAnswer(exchange, stream, { ...checkedHeaders, ...pollHeaders })
  }
  const page = yield* pageAtOffset(store, stream, offset)
  return yield* pageAnswer(exchange, stream, page, { from: offset, checkedHeaders })
})

/** `GET S/feed`: the newest page, or the place that the query names. */
export const getFeed: Handler = Effect.fnUntraced(function*(exchange) {
  const { query, server: { store } } = exchange
  const stream = yield* streamToRead(exchange)
  const offset = query.get("offset")
  const since = query.get("since")
  if (offset !== null && offset !== "-1") {
    const count = yield* requireCount(offset)
    return yield* readFromOffset(exchange, stream, count)
  }
  const millis = since === null ? 0 : parseIsoDate(since)
  if (millis === undefined) return yield* badRequest("since is an ISO 8601 date")
  if (!stream.newestPage) return endOfFeedAnswer(exchange, stream)
  const pageId = offset === "-1" ? stream.firstPage : stream.newestPage.id
  const page = since === null
    ? yield* pageById(store, stream, pageId)
    : yield* pageAtTime(store, stream, wholeSecond(millis) * 1000)
  return yield* pageAnswer(exchange, stream, page)
})

/** `GET S/feed/{page}`. A page name from another stream, or from a history that a restore has lost, is a 404. */
export const getFeedPage: Handler = Effect.fnUntraced(function*(exchange) {
  const { params, server: { store } } = exchange
  const stream = yield* streamToRead(exchange)
  const name = parsePageName(params[0]!)
  const noPage = () => new Refusal({ status: 404, detail: "there is no such page" })
  if (name?.feedId !== feedIdOf(stream) || name.id > (stream.newestPage?.id ?? -1)) return yield* noPage()
  const page = yield* pageById(store, stream, name.id)
  if (name.mark === undefined || name.mark === markOf(page)) {
    return yield* pageAnswer(exchange, stream, page, { mark: name.mark })
  }
  const verdict = yield* checkMark(store, stream, name.mark)
  if (verdict === "Other") return yield* noPage()
  return yield* pageAnswer(exchange, stream, page, { mark: verdict === "Same" ? name.mark : undefined })
})

import * as Clock from "effect/Clock"
import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import { decodeRange, encodeUtf8 } from "../model/bytes.js"
import type { Change } from "../model/Entity.js"
import { PageId } from "../model/ids.js"
import { Offset, requireCount } from "../model/Offset.js"
import { millisOfMicros, parseIsoDate, wholeSecond } from "../model/time.js"
import { touchStream } from "../producer/lifecycle.js"
import { pageAtOffset, pageAtTime, pageById, readPage } from "../producer/logReads.js"
import { requireStream } from "../producer/streamRecords.js"
import { type PageRecord, type StreamRecord, tailOf } from "../storage/records.js"
import { formatHttpDate } from "../wire/dates.js"
import { checkChanges } from "../wire/entityCheck.js"
import { feedHeaderDecoder } from "../wire/entityHeaders.js"
import { EntityParser, type Parsed } from "../wire/entityReader.js"
import { writeEntity } from "../wire/entityWriter.js"
import { formatLink } from "../wire/link.js"
import { boundaryOf, multipartType } from "../wire/mediaType.js"
import { MultipartWriter } from "../wire/MultipartWriter.js"
import { Header } from "../wire/protocol.js"
import {
  type Answer,
  badRequest,
  conditionally,
  type Exchange,
  type Failure,
  feedIdOf,
  type Handler,
  positionHeaders,
  Refusal
} from "./Exchange.js"
import { longPoll } from "./longPoll.js"
import { readBody, tooManyEntities } from "./requestBody.js"
import { appendAnswer } from "./streamWrites.js"

/** About the size of an entity's header block. */
const HEADER_BYTES = 256

/** The stream that a read is for. A GET renews its sliding expiry. */
export const streamToRead = (
  { isHead, name, server: { isStandby, store } }: Exchange
): Effect.Effect<StreamRecord, Failure> =>
  Effect.tap(requireStream(store, name), (stream) => isHead || isStandby ? Effect.void : touchStream(store, stream))

const feedHeaders = ({ url }: Exchange, stream: StreamRecord, first: number, next: number) => ({
  ...positionHeaders(stream, next, tailOf(stream)),
  [Header.feedOffset]: Offset.fromCount(first),
  [Header.feedLocation]: `${url}/feed`
})

/** A page from an offset within it. Only a sealed page at its own URL never changes. */
const pageAnswer = (exchange: Exchange, stream: StreamRecord, page: PageRecord, from = page.firstOffset) => {
  const { params, server: { cache, caching, store }, url } = exchange
  const hasPrev = page.id > stream.firstPage, hasNext = page.id !== stream.newestPage?.id
  const link = (id: number, relation: "self" | "prev" | "next") =>
    formatLink(`${url}/feed/${feedIdOf(stream)}-${id}`, relation)
  const links = [link(page.id, "self")]
  if (hasPrev) links.push(link(page.id - 1, "prev"))
  if (hasNext) links.push(link(page.id + 1, "next"))

  const render = () =>
    Effect.map(readPage(store, stream, page, from), (entities) => {
      const size = entities.reduce((sum, { body }) => sum + body.contentLength + HEADER_BYTES, 0)
      const writer = new MultipartWriter(page.boundary, size)
      for (const { body, header } of entities) writeEntity(writer, header, millisOfMicros(header.lastModified), body)
      return writer.close()
    })
  const headers = {
    ...feedHeaders(exchange, stream, from, page.firstOffset + page.count),
    "content-type": multipartType(page.boundary),
    "last-modified": formatHttpDate(millisOfMicros(page.lastModified)),
    // The boundary changes with the content, but a page gains and loses links without gaining a byte.
    etag: `"${page.boundary}-${from}-${hasPrev ? "p" : ""}${hasNext ? "n" : stream.closed ? "c" : ""}"`,
    "cache-control": hasNext && params.length > 0 ? caching.forever : caching.revalidate
  }
  return conditionally(exchange, { headers, links }, cache(`page ${page.boundary} ${from}`, render))
}

const nothingAfter = (exchange: Exchange, stream: StreamRecord): Effect.Effect<Answer> =>
  Effect.succeed({ status: 204, headers: feedHeaders(exchange, stream, tailOf(stream), tailOf(stream)) })

/** Whether the entity before an offset, if it is still there, is the one that a reader says it has read. */
const follows = ({ server: { cache, store } }: Exchange, stream: StreamRecord, offset: number, contentId: string) =>
  Effect.gen(function*() {
    const page = yield* pageAtOffset(store, stream, offset - 1)
    const stored = yield* cache(
      `id ${page.boundary} ${offset}`,
      () => Effect.map(readPage(store, stream, page, offset - 1, 1), ([entity]) => encodeUtf8(entity!.header.contentId))
    )
    return decodeRange(stored) === contentId
  }).pipe(Effect.catchTag("StreamError", () => Effect.succeed(true)))

const fromOffset = Effect.fnUntraced(function*(exchange: Exchange, found: StreamRecord, offset: number) {
  const { query, server: { store } } = exchange
  const after = query.get("after"), live = query.get("live")
  if (live !== null && live !== "long-poll") return yield* badRequest("a feed's only live mode is long-poll")
  const isSameHistory = (query.get("id") ?? feedIdOf(found)) === feedIdOf(found) && offset <= tailOf(found)
    && (after === null || offset === 0 || (yield* follows(exchange, found, offset, after)))
  if (!isSameHistory) {
    const headers = { [Header.feedId]: feedIdOf(found) }
    return yield* new Refusal({ status: 409, detail: "this position is not in the stream's history", headers })
  }
  const stream = live === null ? found : yield* longPoll(exchange, found, offset)
  if (offset === tailOf(stream)) return yield* nothingAfter(exchange, stream)
  return yield* pageAnswer(exchange, stream, yield* pageAtOffset(store, stream, offset), offset)
})

/** `GET S/feed`: the newest page, or the place that the query names. */
export const getFeed: Handler = Effect.fnUntraced(function*(exchange) {
  const { query, server: { store } } = exchange
  const stream = yield* streamToRead(exchange)
  const offset = query.get("offset"), since = query.get("since")
  if (offset !== null && offset !== "-1") return yield* fromOffset(exchange, stream, yield* requireCount(offset))
  const millis = since === null ? 0 : parseIsoDate(since)
  if (millis === undefined) return yield* badRequest("since is an ISO 8601 date")
  if (!stream.newestPage) return yield* nothingAfter(exchange, stream)
  const page = since !== null
    ? yield* pageAtTime(store, stream, wholeSecond(millis) * 1000)
    : yield* pageById(store, stream, offset === null ? stream.newestPage.id : stream.firstPage)
  return yield* pageAnswer(exchange, stream, page)
})

/** `GET S/feed/{page}`. A page's name holds its stream's ID, so it never names a page of a later stream. */
export const getFeedPage: Handler = Effect.fnUntraced(function*(exchange) {
  const stream = yield* streamToRead(exchange)
  const [, feedId, number] = /^(\w+)-(0|[1-9]\d{0,14})$/.exec(exchange.params[0]!) ?? []
  if (feedId !== feedIdOf(stream) || Number(number) > (stream.newestPage?.id ?? -1)) {
    return yield* new Refusal({ status: 404, detail: "there is no such page" })
  }
  return yield* pageAnswer(exchange, stream, yield* pageById(exchange.server.store, stream, PageId(Number(number))))
})

/** `POST S/feed`: publishes a page of entities, all or none. */
export const postFeed: Handler = Effect.fnUntraced(function*(exchange) {
  const { name, request, server } = exchange
  const boundary = boundaryOf(request.headers["content-type"] ?? "")
  if (boundary === undefined) {
    return yield* new Refusal({ status: 415, detail: "the body must be multipart, with a boundary" })
  }
  const now = DateTime.unsafeMake(yield* Clock.currentTimeMillis)
  const parser = new EntityParser(boundary, server.settings, feedHeaderDecoder(now), (header, body) => ({
    ...header,
    body
  }))
  const changes: Array<Change> = []
  const collect = ({ error, items }: Parsed<Change>): Effect.Effect<void, Failure> => {
    for (const item of items) changes.push(item)
    if (changes.length > server.settings.maxRequestEntities) return Effect.fail(tooManyEntities(exchange))
    const failure = error?.at("the request")
    if (failure === undefined) return Effect.void
    return Effect.fail(failure._tag === "LimitExceeded" ? failure : badRequest(`${failure._tag}: ${failure.detail}`))
  }
  yield* readBody(exchange, "maxRequestBytes", (chunks) => collect(parser.write(chunks)))
  yield* collect(parser.end())
  if (changes.length === 0) return yield* badRequest("a page has at least one entity")
  const append = { changes: yield* checkChanges(changes, server.settings, "feed") }
  return yield* appendAnswer(name, append, yield* server.append(name, append))
})

import * as Clock from "effect/Clock"
import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import { decodeRange, encodeUtf8 } from "../../internal/bytes.js"
import { millisOfMicros, parseIsoDate, wholeSecond } from "../../internal/calendar.js"
import { PACKED_FROM_BYTES } from "../../internal/gzip.js"
import { checkMark, generationOf, markOf } from "../../log/read/history.js"
import { pageAtOffset, pageAtTime, pageById, readPage } from "../../log/read/logReads.js"
import type { Change } from "../../model/Entity.js"
import { requireCount } from "../../model/internal/offsetCounts.js"
import { Offset } from "../../model/Offset.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { endOf, type PageRecord, type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { checkChanges } from "../../wire/entities/entityCheck.js"
import { feedHeaderDecoder } from "../../wire/entities/entityHeaders.js"
import { EntityParser, type Parsed } from "../../wire/entities/entityReader.js"
import { writeEntity } from "../../wire/entities/entityWriter.js"
import { formatHttpDate } from "../../wire/headers/httpDates.js"
import { formatLink } from "../../wire/headers/linkHeader.js"
import { boundaryOf, multipartType } from "../../wire/headers/mediaType.js"
import { MultipartWriter } from "../../wire/multipart/MultipartWriter.js"
import { Header } from "../../wire/protocol.js"
import { type Answer, type AnswerHeaders, badRequest, type Failure, Refusal } from "../exchange/Answer.js"
import { appendAnswer } from "../exchange/appendAnswer.js"
import { type Exchange, feedIdOf, type Handler, positionHeaders, streamToRead } from "../exchange/Exchange.js"
import { longPoll, notInHistory } from "../exchange/longPoll.js"
import { preconditionOf } from "../exchange/preconditions.js"
import { negotiated } from "../exchange/representations.js"
import { readBody, tooManyEntities } from "../exchange/requestBody.js"
import { invitation } from "../exchange/sharedPolls.js"
import { namesAhead, namesAround, parsePageName } from "./pageNames.js"

/** About the size of an entity's header block. */
const HEADER_BYTES = 256

const feedHeaders = ({ url }: Exchange, stream: StreamRecord, first: number, next: number) => ({
  ...positionHeaders(stream, next, tailOf(stream)),
  [Header.feedOffset]: Offset.fromCount(first),
  [Header.feedLocation]: `${url}/feed`,
  [Header.feedGeneration]: generationOf(stream)
})

/** A follower that shares its wait leaves out the content ID, so the store has to know its marks. */
const feedInvitation: typeof invitation = (exchange, ...place) =>
  exchange.server.store.pages.getMark ? invitation(exchange, ...place) : Effect.succeed({})

/** A page from an offset within it. `mark` is the one in the page's URL, if it was asked for by a URL of this history. */
const pageAnswer = Effect.fnUntraced(function*(
  exchange: Exchange,
  stream: StreamRecord,
  page: PageRecord,
  { checked, from = page.firstOffset, mark }: { from?: number; mark?: string | undefined; checked?: AnswerHeaders } = {}
) {
  const { server: { caching, store }, url } = exchange
  const { isFixed, ...names } = yield* namesAround(store, stream, page, mark)
  const links = (["self", "prev", "next"] as const).flatMap((relation) =>
    names[relation] === undefined ? [] : formatLink(`${url}/feed/${names[relation]}`, relation)
  )
  const boundary = markOf(page)
  const render = () =>
    Effect.map(readPage(store, stream, page, from), (entities) => {
      const size = entities.reduce((sum, { body }) => sum + body.contentLength + HEADER_BYTES, 0)
      const writer = new MultipartWriter(boundary, size)
      for (const { body, header } of entities) writeEntity(writer, header, millisOfMicros(header.lastModified), body)
      return writer.close()
    })
  const ahead = checked ? (yield* namesAhead(store, stream, page)).join(" ") : ""
  // The boundary changes with the content, but a page's links and generation change without it gaining a byte.
  const state = `${names.prev ? "p" : ""}${names.next ?? (stream.closed ? "c" : "")}-${generationOf(stream)}`
  const headers = {
    ...feedHeaders(exchange, stream, from, endOf(page)),
    ...checked,
    ...!isFixed && (yield* feedInvitation(exchange, stream, endOf(page))),
    [Header.feedAhead]: ahead || undefined,
    "content-type": multipartType(boundary),
    "last-modified": formatHttpDate(millisOfMicros(page.lastModified)),
    etag: `"${boundary}-${from}-${state}${ahead && `-${ahead.slice(-32)}`}"`,
    "cache-control": isFixed ? caching.forever : caching.revalidate
  }
  // Header blocks repeat, so a page with many of them is sure to shrink.
  const headerBytes = (endOf(page) - from) * HEADER_BYTES
  const isSmall = headerBytes + (page.bytes / page.count) * (endOf(page) - from) < PACKED_FROM_BYTES
  const shrinks = isSmall ? false : headerBytes > Math.max(page.bytes, 8 * PACKED_FROM_BYTES) ? true : undefined
  return yield* negotiated(exchange, { headers, links }, { key: `page ${boundary} ${from}`, render, shrinks })
})

const nothingAfter = (exchange: Exchange, stream: StreamRecord, checked?: AnswerHeaders): Answer => ({
  status: 204,
  headers: { ...feedHeaders(exchange, stream, tailOf(stream), tailOf(stream)), ...checked }
})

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

/** Whether a stream has the ID, the generation and the mark that a query names. */
export const isInHistory = Effect.fnUntraced(
  function*(store: Repositories, stream: StreamRecord, query: URLSearchParams) {
    const history = query.get("history")
    const holds = (name: string, actual: string) => (query.get(name) ?? actual) === actual
    return holds("id", feedIdOf(stream)) && holds("generation", generationOf(stream))
      && (history === null || (yield* checkMark(store, stream, history)) !== "Other")
  }
)

/** Refuses a reader whose position is not in the stream as it is now. */
const checkPosition = Effect.fnUntraced(function*(exchange: Exchange, stream: StreamRecord, offset: number) {
  const { query, server: { store } } = exchange
  const after = query.get("after")
  const isSame = offset <= tailOf(stream) && (yield* isInHistory(store, stream, query))
    && (after === null || offset === 0 || (yield* follows(exchange, stream, offset, after)))
  if (!isSame) return yield* notInHistory(stream)
})

const fromOffset = Effect.fnUntraced(function*(exchange: Exchange, found: StreamRecord, offset: number) {
  const { query, server: { store } } = exchange
  const live = query.get("live")
  if (live !== null && live !== "long-poll") return yield* badRequest("a feed's only live mode is long-poll")
  yield* checkPosition(exchange, found, offset)
  const stream = live === null ? found : yield* longPoll(exchange, found, offset)
  if (generationOf(stream) !== generationOf(found)) yield* checkPosition(exchange, stream, offset)
  // A mark that has passed the check is well formed, and so is safe in a header.
  const checked = { [Header.feedHistory]: query.get("history") ?? undefined }
  if (offset === tailOf(stream)) {
    return nothingAfter(exchange, stream, { ...checked, ...yield* feedInvitation(exchange, stream, offset) })
  }
  return yield* pageAnswer(exchange, stream, yield* pageAtOffset(store, stream, offset), { from: offset, checked })
})

/** `GET S/feed`: the newest page, or the place that the query names. */
export const getFeed: Handler = Effect.fnUntraced(function*(exchange) {
  const { query, server: { store } } = exchange
  const stream = yield* streamToRead(exchange)
  const offset = query.get("offset")
  const since = query.get("since")
  if (offset !== null && offset !== "-1") return yield* fromOffset(exchange, stream, yield* requireCount(offset))
  const millis = since === null ? 0 : parseIsoDate(since)
  if (millis === undefined) return yield* badRequest("since is an ISO 8601 date")
  if (!stream.newestPage) return nothingAfter(exchange, stream)
  const page = since !== null
    ? yield* pageAtTime(store, stream, wholeSecond(millis) * 1000)
    : yield* pageById(store, stream, offset === null ? stream.newestPage.id : stream.firstPage)
  return yield* pageAnswer(exchange, stream, page)
})

/** `GET S/feed/{page}`. A name from another stream or from a lost history names nothing. */
export const getFeedPage: Handler = Effect.fnUntraced(function*(exchange) {
  const { params, server: { store } } = exchange
  const stream = yield* streamToRead(exchange)
  const name = parsePageName(params[0]!)
  const noPage = () => new Refusal({ status: 404, detail: "there is no such page" })
  if (name?.feedId !== feedIdOf(stream) || name.id > (stream.newestPage?.id ?? -1)) return yield* noPage()
  const page = yield* pageById(store, stream, name.id)
  const verdict = name.mark === undefined
    ? "Unknown"
    : name.mark === markOf(page)
    ? "Same"
    : yield* checkMark(store, stream, name.mark)
  if (verdict === "Other") return yield* noPage()
  return yield* pageAnswer(exchange, stream, page, { mark: verdict === "Same" ? name.mark : undefined })
})

/** `POST S/feed`: publishes a page of entities, all or none. A dry run only checks them, and needs no closing delimiter. */
export const postFeed: Handler = Effect.fnUntraced(function*(exchange) {
  const { name, request, server } = exchange
  const boundary = boundaryOf(request.headers["content-type"] ?? "")
  if (boundary === undefined) {
    return yield* new Refusal({ status: 415, detail: "the body must be multipart, with a boundary" })
  }
  const now = DateTime.unsafeMake(yield* Clock.currentTimeMillis)
  // Spelt out, because a spread makes objects that are slow to read.
  const parser = new EntityParser(
    boundary,
    server.settings,
    feedHeaderDecoder(now),
    ({ contentId, extraHeaders, key, lastModified, operation }, body) => (
      { contentId, operation, lastModified, key, extraHeaders, body }
    )
  )
  const changes: Array<Change> = []
  const collect = ({ error, items }: Parsed<Change>): Effect.Effect<void, Failure> => {
    for (const item of items) changes.push(item)
    if (changes.length > server.settings.maxRequestEntities) return Effect.fail(tooManyEntities(exchange))
    const failure = error?.at("the request")
    if (failure === undefined) return Effect.void
    return Effect.fail(failure._tag === "LimitExceeded" ? failure : badRequest(`${failure._tag}: ${failure.detail}`))
  }
  yield* readBody(exchange, "maxRequestBytes", (chunks) => collect(parser.write(chunks)))
  const isDryRun = exchange.query.has("dry-run")
  if (!isDryRun) yield* collect(parser.end())
  if (changes.length === 0) return yield* badRequest("a page has at least one entity")
  const append = {
    changes: yield* checkChanges(changes, server.settings, "feed"),
    precondition: preconditionOf(exchange)
  }
  if (isDryRun) return { status: 204 }
  return yield* appendAnswer(name, append, yield* server.append(name, append))
})

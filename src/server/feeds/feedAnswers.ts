import * as Effect from "effect/Effect"
import { millisOfMicros } from "../../internal/calendar.js"
import { PACKED_FROM_BYTES } from "../../internal/gzip.js"
import { generationOf, markOf } from "../../log/read/history.js"
import { readPage } from "../../log/read/logReads.js"
import { Offset } from "../../model/Offset.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { endOf, type PageRecord, type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { recordWriter } from "../../wire/entities/recordWriter.js"
import { formatHttpDate } from "../../wire/headers/httpDates.js"
import { formatLink } from "../../wire/headers/linkHeader.js"
import { multipartType } from "../../wire/headers/mediaType.js"
import { MultipartWriter } from "../../wire/multipart/MultipartWriter.js"
import { Header } from "../../wire/protocol.js"
import type { Answer, AnswerHeaders } from "../exchange/Answer.js"
import { type Exchange, positionHeaders } from "../exchange/Exchange.js"
import { isBehind } from "../exchange/liveReaders.js"
import { negotiated } from "../exchange/representations.js"
import { sharedPollHeaders } from "../exchange/sharedPolls.js"
import { namesAhead, namesAround } from "./pageNames.js"

/** About the size of an entity's header block. */
const HEADER_BYTES = 256

const feedHeaders = ({ url }: Exchange, stream: StreamRecord, first: number, next: number) => ({
  ...positionHeaders(stream, next, tailOf(stream)),
  [Header.feedOffset]: Offset.fromCount(first),
  [Header.feedLocation]: `${url}/feed`,
  [Header.feedGeneration]: generationOf(stream)
})

/**
 * Offers a shared poll only if the store keeps history marks. Such a poll leaves out the reader's last content ID, so
 * its position can be checked by its mark alone.
 */
export const feedSharedPollHeaders: typeof sharedPollHeaders = (exchange, stream, offset) =>
  exchange.server.store.pages.getMark ? sharedPollHeaders(exchange, stream, offset) : Effect.succeed({})

const renderPage = (store: Repositories, stream: StreamRecord, page: PageRecord, from: number) =>
  Effect.map(readPage(store, stream, page, from), (entities) => {
    const size = entities.reduce((sum, { body }) => sum + body.contentLength + HEADER_BYTES, 0)
    const writer = new MultipartWriter(markOf(page), size)
    const write = recordWriter(writer.boundary)
    for (const { body, header } of entities) write(writer, header, millisOfMicros(header.lastModified), body)
    return writer.close()
  })

/** Whether gzip makes the page from `from` on smaller, or undefined if only trying can tell. */
const predictShrinks = (page: PageRecord, from: number): boolean | undefined => {
  const entities = endOf(page) - from
  const headerBytes = entities * HEADER_BYTES
  const bodyBytes = (page.bytes / page.count) * entities
  if (headerBytes + bodyBytes < PACKED_FROM_BYTES) return false
  // Header blocks repeat, so a page with many of them is sure to shrink.
  return headerBytes > Math.max(page.bytes, 8 * PACKED_FROM_BYTES) ? true : undefined
}

/** The part of a page's ETag for what can change while its entities stay the same: its links and the generation. */
const linkState = (stream: StreamRecord, prev: string | undefined, next: string | undefined) => {
  const before = prev ? "p" : ""
  const after = next ?? (stream.closed ? "c" : "")
  return `${before}${after}-${generationOf(stream)}`
}

interface PageRequest {
  /** The offset to start at. Defaults to the page's first. */
  readonly from?: number
  /** The mark in the page's URL, if it belongs to this stream's history. */
  readonly mark?: string | undefined
  /** For a read from an offset: the headers that confirm the reader's position. */
  readonly checkedHeaders?: AnswerHeaders
}

/** The answer that carries a page, or the rest of one. */
export const pageAnswer = Effect.fnUntraced(function*(
  exchange: Exchange,
  stream: StreamRecord,
  page: PageRecord,
  { checkedHeaders, from = page.firstOffset, mark }: PageRequest = {}
) {
  const { server: { caching, store }, url } = exchange
  // All of the feed has been trimmed. With an offset, a reader who starts from a time would take that for its place.
  if (page.count === 0) return { status: 204, headers: { "cache-control": caching.revalidate } } satisfies Answer
  const { isImmutable, ...names } = yield* namesAround(store, stream, page, mark)
  const links = (["self", "prev", "next"] as const).flatMap((relation) =>
    names[relation] === undefined ? [] : formatLink(`${url}/feed/${names[relation]}`, relation)
  )
  const boundary = markOf(page)
  const laterPages = checkedHeaders ? yield* namesAhead(store, stream, page) : []
  const ahead = laterPages.join(" ")
  const aheadSuffix = ahead === "" ? "" : `-${ahead.slice(-32)}`
  // A 304 cannot take a header away from a cached page.
  const behindSuffix = endOf(page) === tailOf(stream) && isBehind(stream) ? "-behind" : ""
  const pollHeaders = isImmutable ? undefined : yield* feedSharedPollHeaders(exchange, stream, endOf(page))
  const headers = {
    ...feedHeaders(exchange, stream, from, endOf(page)),
    ...checkedHeaders,
    ...pollHeaders,
    [Header.feedAhead]: ahead || undefined,
    "content-type": multipartType(boundary),
    "last-modified": formatHttpDate(millisOfMicros(page.lastModified)),
    etag: `"${boundary}-${from}-${linkState(stream, names.prev, names.next)}${aheadSuffix}${behindSuffix}"`,
    "cache-control": isImmutable ? caching.forever : caching.revalidate
  }
  return yield* negotiated(
    exchange,
    { headers, links },
    {
      key: `page ${boundary} ${from}`,
      render: () => renderPage(store, stream, page, from),
      shrinks: predictShrinks(page, from)
    }
  )
})

/** The 204 for a reader who has read all there is. */
export const endOfFeedAnswer = (exchange: Exchange, stream: StreamRecord, extraHeaders?: AnswerHeaders): Answer => ({
  status: 204,
  headers: { ...feedHeaders(exchange, stream, tailOf(stream), tailOf(stream)), ...extraHeaders }
})

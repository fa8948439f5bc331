// Turns a `StartFrom` into a cursor. An offset or a checkpoint is a position already. For the beginning, a time or a
// content ID, the page has to be found: this library's server is asked for it, and any other server's feed is walked
// back by its prev links. The entities of that page that precede the start are dropped later, by `feedSkipping.ts`.

import * as Effect from "effect/Effect"
import type * as Schedule from "effect/Schedule"
import { type Http, invalidRequest, withReply } from "../../http/internal/Http.js"
import { formatError } from "../../http/internal/Reply.js"
import { retrying } from "../../http/internal/retry.js"
import { wholeSecond } from "../../internal/calendar.js"
import { printableUrl, quoted } from "../../internal/safeText.js"
import {
  ContentIdNotFound,
  type FeedError,
  FeedNotOldEnough,
  type HttpError,
  type PageError
} from "../../model/errors.js"
import { countOf } from "../../model/internal/offsetCounts.js"
import type { FeedPageHeader } from "../../model/Page.js"
import type { StartFrom } from "../../model/StartFrom.js"
import { Header, withQuery } from "../../wire/protocol.js"
import { boundaryIn, feedPageHeader, snapshotPageHeader } from "../pages/pageReading.js"
import { OffsetCursor, type OffsetStart } from "./OffsetCursor.js"
import { hasOffsets, markIn } from "./offsetHeaders.js"
import { PageCursor } from "./PageCursor.js"

/** Where reading goes on. It changes as entities are read. */
export type Cursor = OffsetCursor | PageCursor

/** What to skip at the start. */
export interface Skip {
  /** Entities before this whole second. */
  readonly since: number
  /** Then, entities up to this one. */
  readonly after?: string | undefined
  /** Whether only an entity before `since` can prove that none has been trimmed. */
  readonly needsOlder?: boolean | undefined
}

/** Where a start leads. An empty feed on another server has no cursor. */
export interface Start {
  readonly cursor: Cursor | undefined
  readonly skip?: Skip | undefined
  /** Whether all of the feed is older than the start. */
  readonly isPastHead?: boolean
}

/** Requests with the retry schedule that goes with them. */
export interface FeedSource {
  readonly http: Http
  readonly url: string
  readonly retry: Schedule.Schedule<unknown, HttpError>
}

/** What a feed's URL answers, without the body. An empty feed has no page. */
export interface Probe {
  readonly headers: Readonly<Record<string, string>>
  readonly page: FeedPageHeader | undefined
}

/** Makes a function that loads headers by HEAD, or by GET once the server has refused HEAD. */
export const makeProber = ({ http, retry }: Pick<FeedSource, "http" | "retry">) => {
  let method: "HEAD" | "GET" = "HEAD"
  const probe = (url: string, forcedMethod?: "GET"): Effect.Effect<Probe, PageError> =>
    withReply(
      Effect.suspend(() => http.open({ url, method: forcedMethod ?? method })),
      (reply) =>
        Effect.gen(function*() {
          // 403 is how a store that signs URLs for GET refuses HEAD.
          if (method === "HEAD" && [403, 405, 501].includes(reply.status)) {
            method = "GET"
            return yield* probe(url)
          }
          // Only a GET brings the line of text that says why the request failed.
          const wasHead = !forcedMethod && method === "HEAD"
          const hasReason = [404, 503].includes(reply.status) && reply.headers["content-type"]?.startsWith("text/plain")
          if (wasHead && hasReason) return yield* probe(url, "GET")
          yield* reply.expectOk
          if (reply.status === 204) return { headers: reply.headers, page: undefined }
          if (reply.headers["link"] === undefined) yield* boundaryIn(reply)
          // This library's server is read by offset, which needs no link.
          if (reply.headers["link"] === undefined && hasOffsets(reply.headers)) {
            return { headers: reply.headers, page: snapshotPageHeader(reply) }
          }
          return { headers: reply.headers, page: yield* feedPageHeader(reply) }
        })
    )
  return (url: string) => retrying(retry, probe(url))
}

/** The error for a start that the feed does not reach back to. */
export const notOldEnough = (url: string, since: number): FeedNotOldEnough =>
  new FeedNotOldEnough({ url: printableUrl(url), since: new Date(since).toISOString() })

/** The error for an entity that is not where a start says. */
export const contentIdNotFound = (url: string, contentId: string): ContentIdNotFound =>
  new ContentIdNotFound({ url: printableUrl(url), contentId })

const isOlder = (page: FeedPageHeader | undefined, skip: Skip | undefined): Effect.Effect<boolean, PageError> => {
  if (page === undefined || skip === undefined) return Effect.succeed(false)
  return page.lastModified
    ? Effect.succeed(page.lastModified.epochMillis < skip.since)
    : Effect.fail(formatError(page.self, "it has no valid Last-Modified header, which a start from a time needs"))
}

type Prober = ReturnType<typeof makeProber>

const pageAt = (probe: Prober, url: string) =>
  Effect.flatMap(
    probe(url),
    ({ page }) => page ? Effect.succeed(page) : Effect.fail(formatError(url, "the page is empty"))
  )

/** Whether the page before this one has been trimmed. A cached page of this library's server still links to it. */
export const isTrimmedBefore = ({ httpHeaders }: FeedPageHeader) => (error: PageError): boolean =>
  error._tag === "HttpError" && error.status === 410 && (hasOffsets(httpHeaders) || markIn(httpHeaders) !== undefined)

/** Walks back to the page after the first that is older than the start, or to the oldest. */
const crawl = Effect.fnUntraced(function*(probe: Prober, entry: FeedPageHeader, skip: Skip | undefined) {
  const seen = new Set([entry.self])
  const pagesAhead: Array<string> = []
  let page = entry
  while (page.prev !== undefined) {
    if (seen.has(page.prev)) return yield* formatError(page.self, "the prev links form a loop")
    seen.add(page.prev)
    const previous: FeedPageHeader | undefined = yield* Effect.catchIf(
      pageAt(probe, page.prev),
      isTrimmedBefore(page),
      () => Effect.succeed(undefined)
    )
    if (!previous) return { page: { ...page, prev: undefined }, pagesAhead }
    const isBeforeStart = yield* isOlder(previous, skip)
    if (isBeforeStart) break
    pagesAhead.push(page.self)
    page = previous
  }
  return { page, pagesAhead }
})

/** Where a response of this library's server starts; undefined for any other server's. */
const offsetStartOf = (url: string, { headers, page }: Probe): Effect.Effect<OffsetStart | undefined, PageError> => {
  if (!hasOffsets(headers)) return Effect.succeed(undefined)
  const feedId = headers[Header.feedId]
  const location = headers[Header.feedLocation]
  const count = countOf(headers[Header.feedOffset])
  return feedId && location && count !== undefined
    ? Effect.succeed({ location, feedId, count, page: headers["link"] && page?.self })
    : Effect.fail(formatError(url, "one of Feed-Id, Feed-Location and Feed-Offset has been lost on the way"))
}

const cursorAt = (
  url: string,
  probed: Probe,
  pagesAhead: Array<string> = []
): Effect.Effect<Cursor | undefined, PageError> =>
  Effect.map(
    offsetStartOf(url, probed),
    (start) =>
      start ? new OffsetCursor(url, start) : probed.page && new PageCursor(probed.page.self, undefined, pagesAhead)
  )

const searchForStart = Effect.fnUntraced(function*(source: FeedSource, skip?: Skip) {
  const probe = makeProber(source)
  const entry = yield* probe(source.url)
  const isBeforeStart = yield* isOlder(entry.page, skip)
  if (!entry.page || isBeforeStart) {
    const isPastHead = entry.page?.next === undefined
    return { cursor: yield* cursorAt(source.url, entry), skip: skip && { ...skip, needsOlder: false }, isPastHead }
  }
  const offsetStart = yield* offsetStartOf(source.url, entry)
  const query = skip ? { since: new Date(skip.since).toISOString() } : { offset: "-1" }
  // The offset says whether there is an older page, where a missing prev link may only have been lost.
  const { page, pagesAhead } = offsetStart && offsetStart.count > 0
    ? { page: yield* pageAt(probe, withQuery(offsetStart.location, query)), pagesAhead: [] }
    : yield* crawl(probe, entry.page, skip)
  const cursor = yield* cursorAt(source.url, { headers: page.httpHeaders, page }, pagesAhead)
  const isOldest = page.prev === undefined
  if (skip && isOldest && !skip.needsOlder) return yield* notOldEnough(source.url, skip.since)
  const isComplete = cursor?._tag === "Offset" && cursor.count === 0
  return { cursor, skip: skip && { ...skip, needsOlder: isOldest && !isComplete } }
})

/** Finds where a start lies. Offsets and checkpoints need no request. */
export const findStart = (source: FeedSource, start: StartFrom): Effect.Effect<Start, FeedError> => {
  const atOffset = (position: Omit<OffsetStart, "location">) =>
    Effect.succeed<Start>({ cursor: new OffsetCursor(source.url, { ...position, location: source.url }) })
  const fromTime = (millis: number, more?: Omit<Skip, "since">) =>
    Number.isNaN(millis)
      ? Effect.fail(invalidRequest(source.url, "the time to start from is not a valid date"))
      : searchForStart(source, { since: wholeSecond(millis), ...more })

  if (start._tag === "Beginning") return searchForStart(source)
  if (start._tag === "Timestamp") return fromTime(start.epochMillis)
  if (start._tag === "ContentId") return fromTime(start.epochMillis, { after: start.contentId })
  if (start._tag === "Offset") {
    const count = countOf(start.offset)
    return count === undefined
      ? Effect.fail(invalidRequest(source.url, `${quoted(start.offset)} is not an offset of 20 digits`))
      : atOffset({ count })
  }
  const { checkpoint } = start
  if (checkpoint._tag === "Offset") return atOffset(checkpoint)
  if (checkpoint._tag === "Time") return fromTime(checkpoint.epochMillis, { needsOlder: true })
  return Effect.succeed({ cursor: new PageCursor(checkpoint.page, checkpoint.contentId) })
}

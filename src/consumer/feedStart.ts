import * as Effect from "effect/Effect"
import type * as Schedule from "effect/Schedule"
import { ContentIdNotFound, type FeedError, FeedNotOldEnough, type HttpError, type PageError } from "../model/errors.js"
import { countOf } from "../model/Offset.js"
import type { FeedPageHeader } from "../model/Page.js"
import type { StartFrom } from "../model/StartFrom.js"
import { printableUrl, quoted } from "../model/text.js"
import { wholeSecond } from "../model/time.js"
import { Header, withQuery } from "../wire/protocol.js"
import { type Http, invalidRequest, withReply } from "./Http.js"
import { boundaryIn, feedPageHeader } from "./pageReading.js"
import { formatError } from "./Reply.js"
import { retrying } from "./retry.js"

/** A place in a feed of this library's server, which can be asked for any offset. */
export interface OffsetCursor {
  readonly _tag: "Offset"
  /** The URL that takes `?offset=`. */
  location: string
  feedId: string | undefined
  count: number
  /** That of the entity before `count`. */
  contentId: string | undefined
  /** The page that starts at `count`, if it is known. Unlike a query, it can come from a cache. */
  page: string | undefined
}

/** A place in any other feed. */
export interface PageCursor {
  readonly _tag: "Page"
  page: string
  /** The last entity of that page that has been read. */
  contentId: string | undefined
  etag: string | undefined
}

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
  const probe = (url: string): Effect.Effect<Probe, PageError> =>
    withReply(Effect.suspend(() => http.open({ url, method })), (reply) =>
      Effect.gen(function*() {
        // 403 is how a store that signs URLs for GET refuses HEAD.
        if (method === "HEAD" && [403, 405, 501].includes(reply.status)) {
          method = "GET"
          return yield* probe(url)
        }
        yield* reply.expectOk
        if (reply.status === 204) return { headers: reply.headers, page: undefined }
        if (reply.headers["link"] === undefined) yield* boundaryIn(reply)
        return { headers: reply.headers, page: yield* feedPageHeader(reply) }
      }))
  return (url: string) => retrying(retry, probe(url))
}

/** The error for a start that the feed does not reach back to. */
export const notOldEnough = (url: string, since: number): FeedNotOldEnough =>
  new FeedNotOldEnough({ url: printableUrl(url), since: new Date(since).toISOString() })

/** The error for an entity that is not where a start says. */
export const contentIdNotFound = (url: string, contentId: string): ContentIdNotFound =>
  new ContentIdNotFound({ url: printableUrl(url), contentId })

const isOlder = (page: FeedPageHeader, skip: Skip | undefined): Effect.Effect<boolean, PageError> => {
  if (skip === undefined) return Effect.succeed(false)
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

/** Walks back to the page after the first that is older than the start, or to the oldest. */
const crawl = Effect.fnUntraced(function*(probe: Prober, entry: FeedPageHeader, skip: Skip | undefined) {
  const seen = new Set([entry.self])
  let page = entry
  while (page.prev !== undefined) {
    if (seen.has(page.prev)) return yield* formatError(page.self, "the prev links form a loop")
    seen.add(page.prev)
    const previous = yield* pageAt(probe, page.prev)
    if (yield* isOlder(previous, skip)) break
    page = previous
  }
  return page
})

const cursorAt = ({ headers, page }: Probe): Cursor | undefined => {
  const feedId = headers[Header.feedId], location = headers[Header.feedLocation]
  const count = countOf(headers[Header.feedOffset])
  if (feedId && location && count !== undefined) {
    return { _tag: "Offset", location, feedId, count, contentId: undefined, page: page?.self }
  }
  return page && { _tag: "Page", page: page.self, contentId: undefined, etag: undefined }
}

const search = Effect.fnUntraced(function*(source: FeedSource, skip?: Skip) {
  const probe = makeProber(source)
  const entry = yield* probe(source.url)
  const atEntry = cursorAt(entry)
  if (!entry.page || (yield* isOlder(entry.page, skip))) {
    const isPastHead = entry.page?.next === undefined
    return { cursor: atEntry, skip: skip && { ...skip, needsOlder: false }, isPastHead }
  }
  const query = skip ? { since: new Date(skip.since).toISOString() } : { offset: "-1" }
  const page = atEntry?._tag === "Offset" && entry.page.prev !== undefined
    ? yield* pageAt(probe, withQuery(atEntry.location, query))
    : yield* crawl(probe, entry.page, skip)
  const cursor = cursorAt({ headers: page.httpHeaders, page })
  const isOldest = page.prev === undefined
  if (skip && isOldest && !skip.needsOlder) return yield* notOldEnough(source.url, skip.since)
  const isComplete = cursor?._tag === "Offset" && cursor.count === 0
  return { cursor, skip: skip && { ...skip, needsOlder: isOldest && !isComplete } }
})

/** Finds where a start lies. Offsets and checkpoints need no request. */
export const findStart = (source: FeedSource, start: StartFrom): Effect.Effect<Start, FeedError> => {
  const atOffset = (count: number, feedId?: string, contentId?: string) =>
    Effect.succeed<Start>({
      cursor: { _tag: "Offset", location: source.url, feedId, count, contentId, page: undefined }
    })
  const fromTime = (millis: number, more?: Omit<Skip, "since">) =>
    Number.isNaN(millis)
      ? Effect.fail(invalidRequest(source.url, "the time to start from is not a valid date"))
      : search(source, { since: wholeSecond(millis), ...more })

  if (start._tag === "Beginning") return search(source)
  if (start._tag === "Timestamp") return fromTime(start.epochMillis)
  if (start._tag === "ContentId") return fromTime(start.epochMillis, { after: start.contentId })
  if (start._tag === "Offset") {
    const count = countOf(start.offset)
    return count === undefined
      ? Effect.fail(invalidRequest(source.url, `${quoted(start.offset)} is not an offset of 20 digits`))
      : atOffset(count)
  }
  const { checkpoint } = start
  if (checkpoint._tag === "Offset") return atOffset(checkpoint.count, checkpoint.feedId, checkpoint.contentId)
  if (checkpoint._tag === "Time") return fromTime(checkpoint.epochMillis, { needsOlder: true })
  return Effect.succeed({
    cursor: { _tag: "Page", page: checkpoint.page, contentId: checkpoint.contentId, etag: undefined }
  })
}

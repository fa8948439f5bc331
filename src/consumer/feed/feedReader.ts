import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import * as Stream from "effect/Stream"
import { type Http, withReply } from "../../http/internal/Http.js"
import { formatError } from "../../http/internal/Reply.js"
import { makeRetrier, type Retrier, retrying } from "../../http/internal/retry.js"
import type { Emit } from "../../internal/batchStream.js"
import type { FeedEntity, FeedEntityHeader } from "../../model/Entity.js"
import type { FeedError } from "../../model/errors.js"
import type { FeedPageHeader, StreamingPage } from "../../model/Page.js"
import type { StartFrom } from "../../model/StartFrom.js"
import { feedHeaderDecoder } from "../../wire/entities/entityHeaders.js"
import { Header, isSet, SHARED_ANSWER_SECONDS } from "../../wire/protocol.js"
import { counted, feedPageHeader, pageSpan } from "../pages/pageReading.js"
import { makePageOpener } from "../pages/streamingPages.js"
import { concurrencyOf } from "../snapshot/snapshotReader.js"
import { Skipper } from "./feedSkipping.js"
import { type FeedSource, findStart } from "./feedStart.js"
import { type Arrival, visitOffset, type Visitor, visitPage } from "./feedVisits.js"
import { hasOffsets, type OffsetCursor } from "./OffsetCursor.js"
import { makePrefetcher } from "./pagePrefetch.js"

/** How long the server may hold a request: less than the idle time of common proxies. */
export const LONG_POLL_SECONDS = 25
/** A long poll that comes back empty sooner than this was not held. */
const SHORTEST_HOLD_MILLIS = 1000

/** Longer than a cache keeps the answer to a shared wait. */
const UNSHARED_MILLIS = 2 * SHARED_ANSWER_SECONDS * 1000

/** What the head of a feed looked like. */
export interface Head {
  /** Whether anything has been delivered since the last one, or this is the first. */
  readonly hasNews: boolean
  /** Whether the feed has no page at all, and no offsets. */
  readonly isEmpty: boolean
}

/** How to read a feed. */
export interface FeedRead<E> {
  readonly follow?: boolean | undefined
  readonly poll?: Schedule.Schedule<unknown> | undefined
  readonly networkConcurrency?: number | undefined
  /** Runs each time that the server confirms that nothing follows. */
  readonly onHead?: (head: Head) => Effect.Effect<void, E>
  /** For a read that is part of a longer one. */
  readonly retrier?: Retrier
}

/** Reads a feed in order. */
export const readFeed = Effect.fnUntraced(function*<E = never>(
  http: Http,
  url: string,
  startFrom: StartFrom,
  { follow = false, networkConcurrency = 8, onHead, poll = Schedule.spaced("1 second"), retrier }: FeedRead<E>,
  emit: Emit<FeedEntity>
) {
  const retry = retrier ?? makeRetrier(http.settings, follow)
  const find = (from: StartFrom) => retry(findStart({ http, url, retry: Schedule.stop }, from))
  const polls = yield* Schedule.driver(poll)
  const waitForPoll = Effect.isSuccess(polls.next(undefined))
  let start = yield* findStart({ http, url, retry: follow ? http.settings.liveRetry : http.settings.retry }, startFrom)
  let skipper = new Skipper(url, start.skip)
  let hasNews = true

  const reachHead = Effect.gen(function*() {
    const error = skipper.atHead()
    if (error) return yield* error
    if (onHead) yield* onHead({ hasNews, isEmpty: start.cursor === undefined })
    if (hasNews) yield* polls.reset
    hasNews = false
  })
  while (start.cursor === undefined) {
    yield* retry(reachHead)
    if (!follow || !(yield* waitForPoll)) return
    // The feed was empty a moment ago, so it is old enough for any time.
    start = yield* find(startFrom._tag === "Timestamp" ? { _tag: "Beginning" } : startFrom)
    if (startFrom._tag !== "Timestamp") skipper = new Skipper(url, start.skip)
  }

  const { cursor } = start
  const window = concurrencyOf({ networkConcurrency })
  const prefetcher = yield* makePrefetcher(http, window)
  const visitor: Visitor = {
    http,
    url,
    open: prefetcher.open,
    window,
    prefetch: prefetcher.start,
    deliver: (entities) => {
      const wanted = skipper.filter(entities)
      if ("_tag" in wanted) return Effect.fail(wanted)
      hasNews ||= wanted.length > 0
      return counted(emit)(wanted)
    }
  }
  let isAtHead = false
  let unheld = 0
  let shareFrom = 0
  const visit = Effect.gen(function*() {
    if (cursor._tag === "Page") return yield* visitPage(visitor, cursor)
    // After a failure the server is asked without waiting, so that its answer ends the outage at once.
    const waitSeconds = isAtHead ? LONG_POLL_SECONDS : undefined
    isAtHead = false
    const before = cursor.count
    const failures = cursor.sharingFailures
    const askedAt = yield* Clock.currentTimeMillis
    const arrival = yield* visitOffset(visitor, cursor, waitSeconds, askedAt >= shareFrom)
    const now = yield* Clock.currentTimeMillis
    if (cursor.sharingFailures > failures) shareFrom = now + UNSHARED_MILLIS
    if (cursor.count > before || now - askedAt >= SHORTEST_HOLD_MILLIS) unheld = 0
    else if (waitSeconds !== undefined) unheld++
    return arrival
  })
  const progress = () => cursor._tag === "Page" ? cursor.contentId : cursor.count
  while (true) {
    const arrival: Arrival = yield* retry(visit, progress).pipe(pageSpan("FeedConsumer.page", cursor.page ?? url))
    isAtHead = arrival !== "More"
    if (!isAtHead) continue
    yield* reachHead
    if (!follow || arrival === "End") return
    if (cursor._tag === "Page" && !(yield* waitForPoll)) return
    // A shared wait ends at a fixed time, so one may be short.
    if (unheld > (cursor._tag === "Offset" && cursor.wasShared ? 1 : 0)) yield* Effect.sleep(SHORTEST_HOLD_MILLIS)
  }
}, Effect.scoped)

/** The page that holds what comes after a cursor, or undefined at the head. */
const pageAfter = (
  source: FeedSource,
  cursor: OffsetCursor
): Effect.Effect<string | undefined, FeedError> =>
  retrying(
    source.retry,
    withReply(
      Effect.suspend(() => source.http.open({ url: cursor.query(), method: "HEAD" })),
      Effect.fnUntraced(function*(reply) {
        if (!(yield* cursor.accept(reply))) return yield* pageAfter(source, cursor)
        return reply.status === 204 ? undefined : (yield* feedPageHeader(reply)).self
      })
    )
  )

/** A feed's pages, whole and in order, from the one that holds the start. */
export const feedPages = (
  http: Http,
  url: string,
  startFrom: StartFrom
): Stream.Stream<StreamingPage<FeedPageHeader, FeedEntityHeader>, FeedError> =>
  Stream.unwrapScoped(Effect.gen(function*() {
    const source = { http, url, retry: http.settings.retry }
    const { cursor, isPastHead } = yield* findStart(source, startFrom)
    if (!cursor || isPastHead) return Stream.empty
    const first = cursor._tag === "Offset" ? cursor.page ?? (yield* pageAfter(source, cursor)) : cursor.page
    if (first === undefined) return Stream.empty
    const pages = yield* makePageOpener(http, 1, feedPageHeader, feedHeaderDecoder)
    const seen = new Set<string>()
    return Stream.paginateEffect(first, (pageUrl) =>
      Effect.gen(function*() {
        if (seen.has(pageUrl)) return yield* formatError(pageUrl, "the next links form a loop")
        seen.add(pageUrl)
        const page = yield* Effect.tap(pages.open(pageUrl), pages.emitted)
        const { httpHeaders, next } = page.header
        if (next === undefined && hasOffsets(httpHeaders) && !isSet(httpHeaders[Header.upToDate])) {
          return yield* formatError(pageUrl, "it has no next link, and does not say that it is the newest page")
        }
        return [page, Option.fromNullable(next)] as const
      }))
  }))

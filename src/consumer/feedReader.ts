import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import * as Stream from "effect/Stream"
import type { FeedEntity, FeedEntityHeader } from "../model/Entity.js"
import type { FeedError } from "../model/errors.js"
import type { FeedPageHeader, StreamingPage } from "../model/Page.js"
import type { StartFrom } from "../model/StartFrom.js"
import { feedHeaderDecoder } from "../wire/entityHeaders.js"
import type { Emit } from "./batches.js"
import type { ClientOptions } from "./ClientOptions.js"
import { Skipper } from "./feedSkipping.js"
import { type FeedSource, findStart, type OffsetCursor } from "./feedStart.js"
import { type Arrival, checkOffsetReply, offsetQuery, visitOffset, type Visitor, visitPage } from "./feedVisits.js"
import { type Http, withReply } from "./Http.js"
import { counted, feedPageHeader, pageSpan } from "./pageReading.js"
import { makePrefetcher } from "./prefetch.js"
import { formatError } from "./Reply.js"
import { retrying } from "./retry.js"
import { makePageOpener } from "./streamingPages.js"

/** The options of a `FeedConsumer`. */
export interface FeedConsumerOptions extends ClientOptions {
  /**
   * When a follower asks a server that cannot push. It starts afresh after news, and following ends if it does.
   * Defaults to every second.
   */
  readonly poll?: Schedule.Schedule<unknown> | undefined
}

/** Whether to stay at the head. */
export interface FollowOptions {
  /** Goes on with new entities until the stream is closed. Defaults to false. */
  readonly follow?: boolean | undefined
}

/** A page of a feed that has not been read. */
export type FeedPage = StreamingPage<FeedPageHeader, FeedEntityHeader>

/** How long the server may hold a request: less than the idle time of common proxies. */
const LONG_POLL_SECONDS = 25
/** Every so many polls go without `If-None-Match`, in case the server's ETag misses a new link. */
const UNCONDITIONAL_EVERY = 10

/** Reads a feed in order. `onHead` runs each time the reader catches up. */
export const readFeed = Effect.fnUntraced(function*(
  http: Http,
  url: string,
  startFrom: StartFrom,
  { follow = false, poll = Schedule.spaced("1 second") }: FollowOptions & Pick<FeedConsumerOptions, "poll">,
  emit: Emit<FeedEntity>,
  onHead: Effect.Effect<void> = Effect.void
) {
  const source: FeedSource = { http, url, retry: follow ? http.settings.liveRetry : http.settings.retry }
  const polls = yield* Schedule.driver(poll)
  const waitForPoll = Effect.isSuccess(polls.next(undefined))
  let start = yield* findStart(source, startFrom)
  let skipper = new Skipper(url, start.skip)
  let hasNews = true

  const reachHead = Effect.gen(function*() {
    const error = skipper.atHead()
    if (error) return yield* error
    if (hasNews) yield* Effect.zipRight(onHead, polls.reset)
    hasNews = false
  })
  while (start.cursor === undefined) {
    yield* reachHead
    if (!follow || !(yield* waitForPoll)) return
    // The feed was empty a moment ago, so it is old enough for any time.
    start = yield* findStart(source, startFrom._tag === "Timestamp" ? { _tag: "Beginning" } : startFrom)
    if (startFrom._tag !== "Timestamp") skipper = new Skipper(url, start.skip)
  }

  const { cursor } = start
  const prefetcher = yield* makePrefetcher(http)
  const visitor: Visitor = {
    ...source,
    open: prefetcher.open,
    prefetch: prefetcher.start,
    deliver: (entities) => {
      const wanted = skipper.filter(entities)
      if ("_tag" in wanted) return Effect.fail(wanted)
      hasNews ||= wanted.length > 0
      return counted(emit)(wanted)
    }
  }
  const seen = new Set<string>()
  for (let isAtHead = false, polled = 0;;) {
    const visit: Effect.Effect<Arrival, FeedError> = cursor._tag === "Offset"
      ? visitOffset(visitor, cursor, isAtHead ? LONG_POLL_SECONDS : undefined)
      : visitPage(visitor, cursor, seen)
    const arrival: Arrival = yield* retrying(source.retry, visit, { progress: () => cursor.contentId }).pipe(
      pageSpan("FeedConsumer.page", cursor.page ?? url)
    )
    isAtHead = arrival !== "More"
    if (!isAtHead) continue
    yield* reachHead
    if (!follow || arrival === "End") return
    if (cursor._tag === "Page") {
      if (!(yield* waitForPoll)) return
      if (++polled % UNCONDITIONAL_EVERY === 0) cursor.etag = undefined
    }
  }
}, Effect.scoped)

/** The page that holds what comes after a cursor, or undefined at the head. */
const pageAfter = (
  { http, retry, url }: FeedSource,
  cursor: OffsetCursor
): Effect.Effect<string | undefined, FeedError> =>
  retrying(
    retry,
    withReply(
      Effect.suspend(() => http.open({ url: offsetQuery(cursor), method: "HEAD" })),
      Effect.fnUntraced(function*(reply) {
        if (!(yield* checkOffsetReply(url, cursor, reply))) return yield* pageAfter({ http, retry, url }, cursor)
        return reply.status === 204 ? undefined : (yield* feedPageHeader(reply)).self
      })
    )
  )

/** A feed's pages, whole and in order, from the one that holds the start. */
export const feedPages = (http: Http, url: string, startFrom: StartFrom): Stream.Stream<FeedPage, FeedError> =>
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
        return [page, Option.fromNullable(page.header.next)] as const
      }))
  }))

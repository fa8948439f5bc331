// A reader's place in a feed of this library's server, and the request that it makes next.
//
// The problem: reads are cheapest when a cache answers them, but a cache can hold answers from a stream that has since
// been deleted, reset or restored from a backup. Only the server can say whether the reader's position still exists. So
// the cursor uses requests that a cache can answer while their answers fit, and asks the server as soon as one does not.
//
// Besides the offset, a position has a mark, which is a random token for the history that has been read, and a
// generation, which changes when the stream's state is replaced other than through its feed.
//
// Its state is the kind of request that comes next:
//
//   Query          Asks the server for what follows the offset, without waiting. The server checks the position. Every
//                  other state falls back to this one, because its answer settles what is true.
//   UncachedQuery  The same with `Cache-Control: no-cache`, after a query was answered from another stream. If that
//                  happens again, no cache is to blame, and the stream has been replaced.
//   Pages          Fetches the pages whose URLs a checked answer has listed. Caches can serve them, and they can be
//                  requested ahead, which is what makes catching up fast.
//   LongPoll       At the head of the feed: a query that the server holds until there is news.
//   SharedPoll     A long poll whose URL is the same for every follower at this position, so that a cache can answer
//                  them all from one request. It is used when the server has offered it, except for a while after one
//                  was set aside: the cache would only give that answer again.
//
// `nextState` has every change of state. `offsetAnswers.ts` decides which `Answer` a response is.

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { Call } from "../../http/internal/Http.js"
import type { Reply } from "../../http/internal/Reply.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { FeedEntity } from "../../model/Entity.js"
import type { FeedError } from "../../model/errors.js"
import { Offset } from "../../model/Offset.js"
import { OffsetCheckpoint } from "../../wire/entities/plainObjects.js"
import { parseMark } from "../../wire/marks.js"
import { Header, SHARED_ANSWER_SECONDS, withQuery } from "../../wire/protocol.js"
import { type Answer, judgePage, judgeQuery, judgeSharedPoll, type Position } from "./offsetAnswers.js"
import { markIn } from "./offsetHeaders.js"

/** How long the server may hold a request: less than the idle time of common proxies. */
export const LONG_POLL_SECONDS = 25

/** How long polls are not shared after one was set aside: longer than a cache keeps its answer. */
const SHARING_PAUSE_MILLIS = 2 * SHARED_ANSWER_SECONDS * 1000

/** `Feed-Ahead`: the names of the next pages, with spaces between them. */
const PAGE_NAMES = /^[\w-]+( [\w-]+)*$/

/** The parameters that the server has told all followers to put in a shared poll. */
interface SharedPollOffer {
  readonly cursor: string
  readonly generation: string
}

type State =
  | { readonly _tag: "Query" }
  | { readonly _tag: "UncachedQuery" }
  | { readonly _tag: "Pages"; readonly urls: ReadonlyArray<string> }
  | { readonly _tag: "LongPoll" }
  | { readonly _tag: "SharedPoll"; readonly offer: SharedPollOffer }

type Event =
  | Answer
  /** A page is about to be read, and these are known to follow it. */
  | { readonly _tag: "PagesListed"; readonly urls: ReadonlyArray<string> }
  /** Nothing follows, and the reader wants to wait. There is an offer if the wait may be shared. */
  | { readonly _tag: "ReachedHead"; readonly offer: SharedPollOffer | undefined }
  /** No connection can be spared for a poll that the server would hold. */
  | { readonly _tag: "CannotWait" }
  /** The request, or the reading of its body, has failed. */
  | { readonly _tag: "RequestFailed" }

const QUERY: State = { _tag: "Query" }

const nextState = (state: State, event: Event): State => {
  switch (event._tag) {
    case "Continues":
      return state._tag === "Pages" ? state : QUERY
    case "SetAside":
    case "QueryLost":
    case "Rejected":
    case "CannotWait":
      return QUERY
    case "OtherStream":
      return { _tag: "UncachedQuery" }
    case "PagesListed":
      return event.urls.length > 0 ? { _tag: "Pages", urls: event.urls } : QUERY
    case "ReachedHead":
      if (state._tag === "Pages") return state
      return event.offer ? { _tag: "SharedPoll", offer: event.offer } : { _tag: "LongPoll" }
    case "RequestFailed":
      // Never a poll: the server would hold it, and the reader would not learn at once that an outage is over.
      return state._tag === "UncachedQuery" ? state : QUERY
  }
}

/** Where an `OffsetCursor` starts. */
export interface OffsetStart {
  /** The URL that takes `?offset=`. */
  readonly location: string
  readonly count: number
  readonly feedId?: string | undefined
  /** That of the entity before `count`. */
  readonly contentId?: string | undefined
  readonly history?: string | undefined
  readonly generation?: string | undefined
  /** The URL of the page that starts at `count`, if it is known. */
  readonly page?: string | undefined
}

/** A place in a feed of this library's server. For each request, call `request`, `accept`, `enterPage` and `pass`. */
export class OffsetCursor {
  readonly _tag = "Offset"
  private readonly position: Position
  private state: State
  /** From the last answer. */
  private offer: SharedPollOffer | undefined
  private sharingPausedUntil = 0
  /** What the server last said. A poll repeats it, so that the server answers at once if it is no longer so. */
  private isBehind = false

  constructor(url: string, { contentId, count, feedId, generation, history, location, page }: OffsetStart) {
    this.position = {
      url,
      location,
      mayRelocate: true,
      feedId,
      count,
      contentId,
      history,
      generation,
      serverTime: undefined
    }
    this.state = page === undefined ? QUERY : { _tag: "Pages", urls: [page] }
  }

  /** The number of entities before the cursor. */
  get count(): number {
    return this.position.count
  }

  /** The page that starts at the cursor, if it is known. */
  get page(): string | undefined {
    return this.state._tag === "Pages" ? this.state.urls[0] : undefined
  }

  /** The kind of request that comes next. */
  get requestKind(): State["_tag"] {
    return this.state._tag
  }

  /** Whether the server may hold the next request. */
  get isWaiting(): boolean {
    return this.state._tag === "LongPoll" || this.state._tag === "SharedPoll"
  }

  /** The request for what lies after the cursor. */
  request(): Call {
    const { state } = this
    const waitMillis = LONG_POLL_SECONDS * 1000
    switch (state._tag) {
      case "Query":
        return { url: this.queryUrl() }
      case "UncachedQuery":
        return { url: this.queryUrl(), headers: { "cache-control": "no-cache" } }
      case "Pages":
        return { url: state.urls[0]! }
      case "LongPoll":
        return { url: this.pollUrl({ timeout: String(LONG_POLL_SECONDS) }), waitMillis }
      case "SharedPoll":
        return { url: this.sharedPollUrl(state.offer), waitMillis }
    }
  }

  /** Takes the response to `request`. True if it continues what has been read, false if the cursor has to ask again. */
  accept(reply: Reply): Effect.Effect<boolean, FeedError> {
    const { position } = this
    const wasShared = this.state._tag === "SharedPoll"
    const answer = this.judge(reply)
    this.apply(answer)

    const cursor = reply.headers[Header.cursor]
    const generation = reply.headers[Header.feedGeneration]
    this.offer = cursor && generation ? { cursor, generation } : undefined
    // A start from a bare offset learns from its first answer which stream it reads.
    if (reply.isOk) position.feedId ??= reply.headers[Header.feedId]
    if (!wasShared) position.serverTime = reply.headers[Header.feedTime]
    if (answer._tag === "QueryLost") {
      position.location = answer.location
      position.mayRelocate = false
    }

    if (answer._tag === "Rejected") return answer.failure
    if (answer._tag === "SetAside" && wasShared) return Effect.as(this.pauseSharing(), false)
    return Effect.succeed(answer._tag === "Continues")
  }

  /** Starts on an accepted page, and gives the URLs of the pages after it, as far as they are known. */
  enterPage(reply: Reply, nextLink: string | undefined): ReadonlyArray<string> {
    const { position } = this
    const mark = markIn(reply.headers)
    // After a snapshot, the mark may cover entities beyond this page. A shorter one would hide their loss.
    const coveredCount = parseMark(position.history)?.end ?? 0
    if (mark && parseMark(mark)!.end >= coveredCount) position.history = mark
    const urls = this.pagesAfter(reply, nextLink, mark)
    this.apply({ _tag: "PagesListed", urls })
    return urls
  }

  /** Makes the checkpoints of the page that has just been entered. */
  checkpoints(): (contentId: string, index: number) => Checkpoint {
    const { count, feedId = "", generation, history } = this.position
    return (contentId, index) => new OffsetCheckpoint(feedId, count + index + 1, contentId, history, generation)
  }

  /** Moves past entities that are being delivered. */
  pass(entities: ReadonlyArray<FeedEntity>): void {
    this.position.count += entities.length
    this.position.contentId = entities.at(-1)!.header.contentId
    this.position.mayRelocate = true
  }

  /** Makes the next request one that waits for news. */
  waitForNews(nowMillis: number, { isBehind }: { readonly isBehind: boolean }): void {
    this.isBehind = isBehind
    const mayShare = nowMillis >= this.sharingPausedUntil
    this.apply({ _tag: "ReachedHead", offer: mayShare ? this.offer : undefined })
  }

  /** Makes the next request one that the server answers at once. */
  stopWaiting(): void {
    this.apply({ _tag: "CannotWait" })
  }

  /** Notes that the request, or the reading of its body, has failed. */
  requestFailed(): void {
    this.apply({ _tag: "RequestFailed" })
  }

  private apply(event: Event): void {
    this.state = nextState(this.state, event)
  }

  private judge(reply: Reply): Answer {
    const { position, state } = this
    if (state._tag === "Pages") return judgePage(position, reply)
    if (state._tag === "SharedPoll") return judgeSharedPoll(position, reply)
    return judgeQuery(position, reply, { bypassedCache: state._tag === "UncachedQuery" })
  }

  private pauseSharing(): Effect.Effect<void> {
    return Effect.map(Clock.currentTimeMillis, (now) => {
      this.sharingPausedUntil = now + SHARING_PAUSE_MILLIS
    })
  }

  private pagesAfter(reply: Reply, nextLink: string | undefined, mark: string | undefined): ReadonlyArray<string> {
    if (mark === undefined) return nextLink === undefined ? [] : [nextLink]
    // Only the list in a query's answer has been checked against the position, so a page's own is not used.
    if (this.state._tag === "Pages") return this.state.urls.slice(1)
    const names = reply.headers[Header.feedAhead] ?? ""
    if (!nextLink || !PAGE_NAMES.test(names)) return []
    return names.split(" ").map((name) => new URL(name, nextLink).href)
  }

  /** Names the whole position, so that the server can refuse it if its own history is another. */
  private queryUrl(overrides?: Readonly<Record<string, string | undefined>>): string {
    const { contentId, count, feedId, generation, history, location } = this.position
    // Every name is listed, so that the parameters are always in this order, as caches need.
    return withQuery(location, {
      after: contentId,
      behind: undefined,
      cursor: undefined,
      generation,
      history,
      id: feedId,
      live: undefined,
      offset: Offset.fromCount(count),
      timeout: undefined,
      ...overrides
    })
  }

  private pollUrl(overrides: Readonly<Record<string, string | undefined>>): string {
    return this.queryUrl({ behind: String(this.isBehind), live: "long-poll", ...overrides })
  }

  private sharedPollUrl(offer: SharedPollOffer): string {
    const { contentId, count, generation, history } = this.position
    // Some followers do not know the last content ID. A mark that ends here makes it needless, so all leave it out.
    const markEndsHere = parseMark(history)?.end === count
    return this.pollUrl({
      after: markEndsHere ? undefined : contentId,
      cursor: offer.cursor,
      generation: generation ?? offer.generation
    })
  }
}

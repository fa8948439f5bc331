import * as Effect from "effect/Effect"
import { formatError, historyGone, networkError, type Reply } from "../../http/internal/Reply.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { FeedEntity } from "../../model/Entity.js"
import type { FeedError } from "../../model/errors.js"
import { countOf } from "../../model/internal/offsetCounts.js"
import { Offset } from "../../model/Offset.js"
import { OffsetCheckpoint } from "../../wire/entities/plainObjects.js"
import { boundaryOf } from "../../wire/headers/mediaType.js"
import { FIRST_GENERATION, parseMark } from "../../wire/marks.js"
import { Header, isFromLostHistory, withQuery } from "../../wire/protocol.js"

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

/** The mark of a response, which only a page of this library's server has. */
export const markIn = (headers: Reply["headers"]): string | undefined => {
  const boundary = boundaryOf(headers["content-type"] ?? "")
  return parseMark(boundary) && boundary
}

/** Whether a response has any of the headers that this library's server adds to a feed. */
export const hasOffsets = (headers: Reply["headers"]): boolean =>
  [Header.feedId, Header.feedLocation, Header.feedOffset].some((name) => headers[name] !== undefined)

const AHEAD = /^[\w-]+( [\w-]+)*$/

/**
 * A place in a feed of this library's server.
 *
 * A query for the offset is the way on: the server checks the position and answers afresh. Page URLs are only a short
 * cut that a cache can serve, and any doubt about one leads back to the query.
 */
export class OffsetCursor {
  readonly _tag = "Offset"
  private location: string
  private feedId: string | undefined
  private offset: number
  private contentId: string | undefined
  private history: string | undefined
  private readonly generation: string | undefined
  /** The URLs of the pages from `offset` on, as far as they are known. */
  private pages: ReadonlyArray<string>
  private hasMoved = false
  private isDoubting = false
  /** What the last answer has given for a wait that a cache can share. */
  private invitation: { readonly cursor: string; readonly generation: string } | undefined
  private headAt: string | undefined
  private isSharing = false
  private failedShares = 0

  constructor(private readonly url: string, start: OffsetStart) {
    this.location = start.location
    this.feedId = start.feedId
    this.offset = start.count
    this.contentId = start.contentId
    this.history = start.history
    this.generation = start.generation
    this.pages = start.page === undefined ? [] : [start.page]
  }

  /** The number of entities before the cursor. */
  get count(): number {
    return this.offset
  }

  /** The page that starts at the cursor, if it is known. */
  get page(): string | undefined {
    return this.pages[0]
  }

  /** The headers of the next request. */
  get conditions(): Readonly<Record<string, string | undefined>> {
    return { "cache-control": this.isDoubting ? "no-cache" : undefined }
  }

  /** Whether the last query was one that followers share. */
  get wasShared(): boolean {
    return this.isSharing
  }

  /** How often an answer to a shared request has been set aside. */
  get sharingFailures(): number {
    return this.failedShares
  }

  /**
   * The request for what lies after the cursor. The server refuses it unless its history is the one that was read. If
   * the server has invited that, a wait is asked for in the same words by every follower at this position.
   */
  query(waitSeconds?: number, mayShare = false): string {
    const shared = mayShare && waitSeconds !== undefined ? this.invitation : undefined
    this.isSharing = shared !== undefined
    return withQuery(this.location, {
      after: shared && parseMark(this.history)?.end === this.offset ? undefined : this.contentId,
      cursor: shared?.cursor,
      generation: this.generation ?? shared?.generation,
      history: this.history,
      id: this.feedId,
      live: waitSeconds === undefined ? undefined : "long-poll",
      offset: Offset.fromCount(this.offset),
      timeout: shared ? undefined : waitSeconds?.toString()
    })
  }

  /** Goes back to asking by offset. */
  forgetPages(): void {
    this.pages = []
  }

  /** Checks that a response continues what has been read. False means that the cursor has to ask again. */
  accept(reply: Reply): Effect.Effect<boolean, FeedError> {
    const { [Header.cursor]: cursor, [Header.feedGeneration]: generation } = reply.headers
    this.invitation = cursor && generation ? { cursor, generation } : undefined
    if (this.page === undefined && this.isSharing) return Effect.succeed(this.acceptShared(reply))
    this.headAt = reply.headers[Header.feedTime]
    if (this.page === undefined) return this.acceptQueried(reply)
    const isNext = this.isNextPage(reply)
    if (!isNext) this.forgetPages()
    return Effect.succeed(isNext)
  }

  /** Starts on an accepted page, and gives the URLs of the pages after it, as far as they are known. */
  enter(reply: Reply, nextLink: string | undefined): ReadonlyArray<string> {
    const mark = markIn(reply.headers)
    const ahead = reply.headers[Header.feedAhead] ?? ""
    // A snapshot's mark may reach further than the page's, and then says more.
    if (mark && parseMark(mark)!.end >= (parseMark(this.history)?.end ?? 0)) this.history = mark
    if (mark === undefined) this.pages = nextLink === undefined ? [] : [nextLink]
    else if (this.page !== undefined) this.pages = this.pages.slice(1)
    else if (nextLink && AHEAD.test(ahead)) this.pages = ahead.split(" ").map((name) => new URL(name, nextLink).href)
    return this.pages
  }

  /** Makes the checkpoints of the page that has just been entered. */
  checkpoints(): (contentId: string, index: number) => Checkpoint {
    const { feedId = "", generation, history, offset } = this
    return (contentId, index) => new OffsetCheckpoint(feedId, offset + index + 1, contentId, history, generation)
  }

  /** Moves past entities that are being delivered. */
  pass(entities: ReadonlyArray<FeedEntity>): void {
    this.offset += entities.length
    this.contentId = entities.at(-1)!.header.contentId
    this.hasMoved = false
  }

  private isNextPage({ headers, status }: Reply): boolean {
    // Its name came from an answer that was checked, so it is of this history and precedes any later reset.
    return status === 200 && headers[Header.feedId] === this.feedId && this.startsHere(headers)
  }

  private startsHere(headers: Reply["headers"]): boolean {
    return countOf(headers[Header.feedOffset]) === this.offset
  }

  /** A cache may have given it, so it is taken only if all is well. Anything else is for the server itself to say. */
  private acceptShared({ headers, isOk, status }: Reply): boolean {
    const isGood = isOk && headers[Header.feedId] === this.feedId && this.startsHere(headers)
      && this.wasChecked(headers) && !isFromLostHistory(status, headers, this.headAt)
    if (!isGood) this.failedShares++
    return isGood
  }

  private acceptQueried(reply: Reply): Effect.Effect<boolean, FeedError> {
    const { url } = this
    const { headers, status } = reply
    const feedId = headers[Header.feedId]
    const isRefused = status === 409 && (feedId ?? this.feedId) !== undefined
    const isOther = feedId !== undefined && feedId !== (this.feedId ?? feedId)
    // Our server would have refused, so a page of another stream may be a cache's.
    this.isDoubting = isOther && !isRefused && !this.isDoubting
    if (this.isDoubting) return Effect.succeed(false)
    if (isRefused || isOther) return historyGone(url, "Replaced")
    if (status === 410) return historyGone(url, "Trimmed")
    if (!reply.isOk) return reply.statusError
    if (feedId === undefined) return this.withoutFeedId(reply)
    this.feedId = feedId
    if (this.startsHere(headers) && this.wasChecked(headers)) return Effect.succeed(true)
    const location = headers[Header.feedLocation]
    if (location !== undefined && !this.hasMoved && this.location.split("?")[0] !== location) {
      // The query was lost on the way, say in a redirect, and the reply says where to send it.
      this.location = location
      this.hasMoved = true
      return Effect.succeed(false)
    }
    if (!this.startsHere(headers)) return formatError(reply.url, "its Feed-Offset is missing or wrong")
    // A server that gives no marks has never had this position. Otherwise another node, or a later try, may tell.
    return status === 200 && markIn(headers) === undefined ? historyGone(url, "Replaced") : networkError(
      reply.url,
      "the answer does not confirm the position: a proxy has changed Feed-History or Feed-Generation, or the server "
        + "is older than the one that the position is from"
    )
  }

  private wasChecked(headers: Reply["headers"]): boolean {
    const generation = headers[Header.feedGeneration] ?? FIRST_GENERATION
    return (this.history === undefined || headers[Header.feedHistory] === this.history)
      && (this.generation ?? generation) === generation
  }

  private withoutFeedId({ headers, url }: Reply): FeedError {
    if (hasOffsets(headers) || markIn(headers)) return formatError(url, "its Feed-Id header has been lost on the way")
    return this.feedId === undefined
      ? formatError(this.url, "this feed has no offsets; start from a time or a checkpoint")
      : historyGone(this.url, "Replaced")
  }
}

import * as Effect from "effect/Effect"
import type { Checkpoint } from "../model/Checkpoint.js"
import type { FeedEntity } from "../model/Entity.js"
import { type FeedError, HistoryGone, type PageError } from "../model/errors.js"
import { countOf, Offset } from "../model/Offset.js"
import { printableUrl } from "../model/text.js"
import { feedHeaderDecoder } from "../wire/entityHeaders.js"
import { EntityParser } from "../wire/entityReader.js"
import { FeedItem, OffsetCheckpoint, PageCheckpoint } from "../wire/plainObjects.js"
import { Header, isSet, withQuery } from "../wire/protocol.js"
import type { FeedSource, OffsetCursor, PageCursor } from "./feedStart.js"
import { type Call, withReply } from "./Http.js"
import { boundaryIn, feedPageHeader, parseReply } from "./pageReading.js"
import { formatError, type Reply } from "./Reply.js"

// A visit is one request. It delivers what lies after the cursor and moves the cursor as it goes, so that the next
// visit goes on from there even if this one was cut off.

/** What a visit needs. */
export interface Visitor extends FeedSource {
  readonly open: (call: Call) => Effect.Effect<Reply, PageError>
  readonly prefetch: (url: string | undefined) => Effect.Effect<void>
  readonly deliver: (entities: ReadonlyArray<FeedEntity>) => Effect.Effect<void, FeedError>
}

/** Where a visit ended: before more of the feed, at its head, or at the end of a closed stream. */
export type Arrival = "More" | "Head" | "End"

/** The error for a position that no longer exists. */
export const historyGone = (url: string, reason: HistoryGone["reason"]): HistoryGone =>
  new HistoryGone({ url: printableUrl(url), reason })

const readPage = (
  { http }: Visitor,
  reply: Reply,
  checkpointOf: (contentId: string, index: number) => Checkpoint,
  consume: (entities: Array<FeedEntity>) => Effect.Effect<void, FeedError>
) =>
  Effect.flatMap(boundaryIn(reply), (boundary) => {
    const parser = new EntityParser(
      boundary,
      http.settings,
      feedHeaderDecoder(),
      (header, body, index) => new FeedItem(header, body, checkpointOf(header.contentId, index))
    )
    return parseReply(reply, parser, consume, "maxPageBytes")
  })

/** The request for what lies after a cursor. The server refuses it unless its history is the one that was read. */
export const offsetQuery = (cursor: OffsetCursor, waitSeconds?: number): string =>
  withQuery(cursor.location, {
    after: cursor.contentId,
    id: cursor.feedId,
    live: waitSeconds === undefined ? undefined : "long-poll",
    offset: Offset.fromCount(cursor.count),
    timeout: waitSeconds?.toString()
  })

/** Checks the answer to an `offsetQuery` or to a request for the cursor's page. False if it must be asked again. */
export const checkOffsetReply = Effect.fnUntraced(function*(url: string, cursor: OffsetCursor, reply: Reply) {
  const feedId = reply.headers[Header.feedId], location = reply.headers[Header.feedLocation]
  if (cursor.page !== undefined && (reply.status === 404 || reply.status === 410)) {
    // A query tells why the page has gone.
    cursor.page = undefined
    return false
  }
  if (feedId !== undefined && (reply.status === 409 || feedId !== (cursor.feedId ?? feedId))) {
    return yield* historyGone(url, "Replaced")
  }
  if (reply.status === 410) return yield* historyGone(url, "Trimmed")
  yield* reply.expectOk
  if (feedId === undefined || location === undefined) {
    return yield* cursor.feedId === undefined
      ? formatError(url, "this feed has no offsets; start from a time or a checkpoint")
      : historyGone(url, "Replaced")
  }
  const isThere = countOf(reply.headers[Header.feedOffset]) === cursor.count
  // The query was lost on the way, say in a redirect, and the reply says where to send it.
  if (!isThere && cursor.location === location) return yield* formatError(reply.url, "the page is at the wrong offset")
  cursor.feedId = feedId
  cursor.location = location
  return isThere
})

/** Visits this library's server. With `waitSeconds`, the server holds the request until there is news. */
export const visitOffset = (
  visitor: Visitor,
  cursor: OffsetCursor,
  waitSeconds?: number
): Effect.Effect<Arrival, FeedError> =>
  Effect.suspend(() =>
    withReply(
      visitor.open({ url: cursor.page ?? offsetQuery(cursor, waitSeconds), waitMillis: (waitSeconds ?? 0) * 1000 }),
      Effect.fnUntraced(function*(reply) {
        if (!(yield* checkOffsetReply(visitor.url, cursor, reply))) return "More"
        const arrival = isSet(reply.headers[Header.closed]) ? "End" : "Head"
        if (reply.status === 204) return arrival
        const { next } = yield* feedPageHeader(reply)
        yield* visitor.prefetch(next)
        const feedId = cursor.feedId!, first = cursor.count
        yield* readPage(
          visitor,
          reply,
          (contentId, index) => new OffsetCheckpoint(feedId, first + index + 1, contentId),
          (entities) => {
            cursor.page = undefined
            cursor.count += entities.length
            cursor.contentId = entities.at(-1)!.header.contentId
            return visitor.deliver(entities)
          }
        )
        if (cursor.count === first) return yield* formatError(reply.url, "the page has no entities")
        cursor.page = next
        return next === undefined ? arrival : "More"
      })
    )
  )

/** Visits any other server. `seen` holds the pages that have been left behind. */
export const visitPage = (visitor: Visitor, cursor: PageCursor, seen: Set<string>): Effect.Effect<Arrival, FeedError> =>
  Effect.suspend(() =>
    withReply(
      visitor.open({ url: cursor.page, headers: { "if-none-match": cursor.etag } }),
      Effect.fnUntraced(function*(reply) {
        let resumeAfter = cursor.contentId
        if (resumeAfter !== undefined && (reply.status === 404 || reply.status === 410)) {
          return yield* historyGone(visitor.url, "Trimmed")
        }
        if (reply.status === 304 && cursor.etag !== undefined) {
          // An ETag that covers only the body does not change when the page gains its next link.
          const links = feedPageHeader(reply)
          if (links._tag === "Left" || links.right.next === undefined) return "Head"
          cursor.etag = undefined
          return "More"
        }
        yield* reply.expectOk
        yield* boundaryIn(reply)
        const { next, self: page } = yield* feedPageHeader(reply)
        if (next !== undefined && (next === page || seen.has(next))) {
          return yield* formatError(page, "the next links form a loop")
        }
        yield* visitor.prefetch(next)
        yield* readPage(visitor, reply, (contentId) => new PageCheckpoint(page, contentId), (entities) => {
          const found = resumeAfter === undefined
            ? -1
            : entities.findIndex(({ header }) => header.contentId === resumeAfter)
          if (resumeAfter !== undefined && found < 0) return Effect.void
          resumeAfter = undefined
          cursor.contentId = entities.at(-1)!.header.contentId
          return visitor.deliver(found < 0 ? entities : entities.slice(found + 1))
        })
        if (resumeAfter !== undefined) return yield* historyGone(visitor.url, "Replaced")
        if (next === undefined) {
          cursor.etag = reply.headers["etag"]
          return "Head"
        }
        seen.add(page)
        cursor.page = next
        cursor.contentId = cursor.etag = undefined
        return "More"
      })
    )
  )

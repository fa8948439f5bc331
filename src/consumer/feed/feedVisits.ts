import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { type Call, type Http, withReply } from "../../http/internal/Http.js"
import { formatError, historyGone, type Reply } from "../../http/internal/Reply.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { FeedEntity } from "../../model/Entity.js"
import type { FeedError, PageError } from "../../model/errors.js"
import { behindIn } from "../../wire/behind.js"
import { feedHeaderDecoder } from "../../wire/entities/entityHeaders.js"
import { EntityParser } from "../../wire/entities/entityReader.js"
import { FeedItem, PageCheckpoint } from "../../wire/entities/plainObjects.js"
import { parseMark } from "../../wire/marks.js"
import { Header, isSet } from "../../wire/protocol.js"
import { boundaryIn, feedPageHeader, parseReply } from "../pages/pageReading.js"
import type { OffsetCursor } from "./OffsetCursor.js"
import { markIn } from "./offsetHeaders.js"
import type { PageCursor } from "./PageCursor.js"

// A visit is one request. It delivers what lies after the cursor and moves the cursor as it goes, so that the next
// visit goes on from there even if this one was cut off.

/** What a visit needs. */
export interface Visitor {
  readonly http: Http
  readonly url: string
  readonly open: (call: Call) => Effect.Effect<Reply, PageError>
  readonly window: number
  readonly prefetch: (urls: ReadonlyArray<string>) => Effect.Effect<void>
  readonly deliver: (entities: ReadonlyArray<FeedEntity>) => Effect.Effect<void, FeedError>
}

/** Where a visit ended: before more of the feed, at its head, at the end of a closed stream, or at the head of one that is behind. */
export type Arrival = "More" | "Head" | "End" | { readonly behind: string }

const headOf = ({ headers }: Reply): Arrival => {
  const behind = behindIn(headers)
  return behind === undefined ? "Head" : { behind }
}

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

/** Only the server can say that nothing follows. Where it does not, the next request asks. */
const arrivalOf = (reply: Reply, hasNext: boolean): Arrival => {
  const { headers, status } = reply
  const isNewest = isSet(headers[Header.upToDate]) || behindIn(headers) !== undefined
  if (status !== 204 && (hasNext || !isNewest)) return "More"
  return isSet(headers[Header.closed]) ? "End" : headOf(reply)
}

/** Visits this library's server. */
export const visitOffset = (visitor: Visitor, cursor: OffsetCursor): Effect.Effect<Arrival, FeedError> =>
  Effect.suspend(() =>
    withReply(
      visitor.open(cursor.request()),
      Effect.fnUntraced(function*(reply) {
        const isAccepted = yield* cursor.accept(reply)
        if (!isAccepted) return "More"
        if (reply.status === 204) return arrivalOf(reply, false)
        const next = Either.getOrUndefined(feedPageHeader(reply))?.next
        const first = cursor.count
        const mark = parseMark(markIn(reply.headers))
        const pagesAhead = cursor.enterPage(reply, next)
        yield* visitor.prefetch(pagesAhead)
        yield* readPage(visitor, reply, cursor.checkpoints(), (entities) => {
          cursor.pass(entities)
          return visitor.deliver(entities)
        })
        if (cursor.count === first) return yield* formatError(reply.url, "the page has no entities")
        if (mark && mark.end !== cursor.count) return yield* formatError(reply.url, "the page ends at the wrong offset")
        return arrivalOf(reply, next !== undefined)
      })
    )
  ).pipe(Effect.tapError(() => Effect.sync(() => cursor.requestFailed())))

/** This library's server lets caches keep only a page that has a next one. */
const isSealed = ({ headers }: Reply) =>
  markIn(headers) !== undefined && /immutable/.test(headers["cache-control"] ?? "")

/** A stale cache may have given a wrong answer, so it is an error only if it comes again with the cache bypassed. */
const retryOrFail = (cursor: PageCursor, error: FeedError): Effect.Effect<Arrival, FeedError> =>
  Effect.suspend(() => cursor.retryPastCache() ? Effect.succeed("More") : Effect.fail(error))

/** Delivers a page's entities after the cursor. False if the cursor's own entity is not on the page. */
const deliverAfterCursor = (visitor: Visitor, cursor: PageCursor, reply: Reply, self: string) => {
  let resumeAfter = cursor.contentId
  const deliver = (entities: Array<FeedEntity>) => {
    let unread = entities
    if (resumeAfter !== undefined) {
      const index = entities.findIndex(({ header }) => header.contentId === resumeAfter)
      if (index < 0) return Effect.void
      resumeAfter = undefined
      unread = entities.slice(index + 1)
    }
    cursor.pass(entities)
    return visitor.deliver(unread)
  }
  const read = readPage(visitor, reply, (contentId) => new PageCheckpoint(self, contentId), deliver)
  return Effect.map(read, () => resumeAfter === undefined)
}

/** Reads a page of any other server, and moves the cursor on by its next link. */
const readLinkedPage = Effect.fnUntraced(function*(
  visitor: Visitor,
  cursor: PageCursor,
  reply: Reply
): Effect.fn.Return<Arrival, FeedError> {
  yield* reply.expectOk
  yield* boundaryIn(reply)
  const { next, self } = yield* feedPageHeader(reply)
  if (next !== undefined && (next === self || cursor.hasRead(next))) {
    return yield* formatError(self, "the next links form a loop")
  }
  yield* visitor.prefetch(cursor.pagesFrom(next, visitor.window))
  const foundCursor = yield* deliverAfterCursor(visitor, cursor, reply, self)
  if (!foundCursor) return yield* retryOrFail(cursor, historyGone(visitor.url, "Replaced"))
  if (next !== undefined) {
    cursor.moveToNext(self, next)
    return "More"
  }
  if (cursor.expectsNext || isSealed(reply)) {
    return yield* retryOrFail(cursor, formatError(self, "it has no next link, but it is not the newest page"))
  }
  cursor.stay(reply.headers["etag"])
  return headOf(reply)
})

/** Visits any other server. */
export const visitPage = (visitor: Visitor, cursor: PageCursor): Effect.Effect<Arrival, FeedError> =>
  Effect.suspend(() => {
    const headers = cursor.conditions
    const etag = headers["if-none-match"]
    return withReply(visitor.open({ url: cursor.page, headers }), (reply): Effect.Effect<Arrival, FeedError> => {
      const isGone = reply.status === 404 || reply.status === 410
      if (isGone && cursor.contentId !== undefined) return retryOrFail(cursor, historyGone(visitor.url, "Trimmed"))
      if (reply.status === 304 && etag !== undefined) {
        // An ETag that covers only the body does not change when the page gains its next link.
        const hasNext = Either.getOrUndefined(feedPageHeader(reply))?.next !== undefined
        cursor.stay(hasNext ? undefined : etag)
        return Effect.succeed(hasNext ? "More" : headOf(reply))
      }
      return readLinkedPage(visitor, cursor, reply)
    })
  })

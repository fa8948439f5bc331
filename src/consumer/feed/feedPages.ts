import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { type Http, withReply } from "../../http/internal/Http.js"
import { formatError } from "../../http/internal/Reply.js"
import { retrying } from "../../http/internal/retry.js"
import type { FeedEntityHeader } from "../../model/Entity.js"
import type { FeedError } from "../../model/errors.js"
import type { FeedPageHeader, StreamingPage } from "../../model/Page.js"
import type { StartFrom } from "../../model/StartFrom.js"
import { behindIn } from "../../wire/behind.js"
import { feedHeaderDecoder } from "../../wire/entities/entityHeaders.js"
import { Header, isSet } from "../../wire/protocol.js"
import { feedPageHeader } from "../pages/pageReading.js"
import { makePageOpener } from "../pages/streamingPages.js"
import { type FeedSource, findStart } from "./feedStart.js"
import type { OffsetCursor } from "./OffsetCursor.js"
import { hasOffsets } from "./offsetHeaders.js"

/** The page that holds what comes after a cursor, or undefined at the head. */
const pageAfter = (
  source: FeedSource,
  cursor: OffsetCursor
): Effect.Effect<string | undefined, FeedError> =>
  retrying(
    source.retry,
    withReply(
      Effect.suspend(() => source.http.open({ url: cursor.request().url, method: "HEAD" })),
      Effect.fnUntraced(function*(reply) {
        const isAccepted = yield* cursor.accept(reply)
        if (!isAccepted) return yield* pageAfter(source, cursor)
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
    let first = cursor.page
    if (first === undefined && cursor._tag === "Offset") first = yield* pageAfter(source, cursor)
    if (first === undefined) return Stream.empty
    const pages = yield* makePageOpener(http, 1, feedPageHeader, feedHeaderDecoder)
    const seen = new Set<string>()
    return Stream.paginateEffect(first, (pageUrl) =>
      Effect.gen(function*() {
        if (seen.has(pageUrl)) return yield* formatError(pageUrl, "the next links form a loop")
        seen.add(pageUrl)
        const page = yield* Effect.tap(pages.open(pageUrl), pages.emitted)
        const { httpHeaders, next } = page.header
        const isNewest = isSet(httpHeaders[Header.upToDate]) || behindIn(httpHeaders) !== undefined
        if (next === undefined && hasOffsets(httpHeaders) && !isNewest) {
          return yield* formatError(pageUrl, "it has no next link, and does not say that it is the newest page")
        }
        return [page, Option.fromNullable(next)] as const
      }))
  }))

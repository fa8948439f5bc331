// Says whether a response continues what an `OffsetCursor` has read. Nothing here changes the cursor.
//
// A page or a shared poll may come from a cache, so a wrong one is only set aside. The answer to a query is the
// server's own, so a wrong one is an error, with two exceptions that get one more try: `OtherStream` and `QueryLost`.

import type * as Effect from "effect/Effect"
import { formatError, historyGone, networkError, type Reply } from "../../http/internal/Reply.js"
import type { FeedError } from "../../model/errors.js"
import { countOf } from "../../model/internal/offsetCounts.js"
import { FIRST_GENERATION } from "../../wire/marks.js"
import { Header, isFromLostHistory } from "../../wire/protocol.js"
import { hasOffsets, markIn } from "./offsetHeaders.js"

/** What has been read, which an answer has to continue. */
export interface Position {
  /** The feed's URL as the user gave it, for errors. */
  readonly url: string
  /** The URL that takes `?offset=`. */
  location: string
  /** False from a change of `location` until the next entity, so that two locations cannot name each other for ever. */
  mayRelocate: boolean
  /** Tells the stream from an earlier or later one of the same name. */
  feedId: string | undefined
  /** The number of entities before the position. */
  count: number
  /** That of the last of those entities. */
  contentId: string | undefined
  /** The mark of the history that has been read. A server that was restored from a backup may not have it. */
  history: string | undefined
  /** Changes when the stream's state is replaced other than through its feed. */
  readonly generation: string | undefined
  /** The `Feed-Time` of the last answer that was not to a shared poll. */
  serverTime: string | undefined
}

/** What a response means for the cursor. */
export type Answer =
  /** It starts at the position, in the same stream and history. */
  | { readonly _tag: "Continues" }
  /** It does not, but a cache may have given it. */
  | { readonly _tag: "SetAside" }
  /** It is from another stream. The server would have refused the query, so a cache may have ignored it. */
  | { readonly _tag: "OtherStream" }
  /** The query string was dropped on the way, say by a redirect, and the response says where to send it. */
  | { readonly _tag: "QueryLost"; readonly location: string }
  /** It is an error. */
  | { readonly _tag: "Rejected"; readonly failure: Effect.Effect<never, FeedError> }

const CONTINUES: Answer = { _tag: "Continues" }
const SET_ASIDE: Answer = { _tag: "SetAside" }
const rejected = (failure: Effect.Effect<never, FeedError>): Answer => ({ _tag: "Rejected", failure })

const isSameStream = (position: Position, { headers }: Reply) => headers[Header.feedId] === position.feedId

const startsAt = (position: Position, { headers }: Reply) => countOf(headers[Header.feedOffset]) === position.count

/** The server repeats the history and the generation that it has checked. */
const confirmsHistory = (position: Position, { headers }: Reply): boolean => {
  const generation = headers[Header.feedGeneration] ?? FIRST_GENERATION
  const isSameHistory = position.history === undefined || headers[Header.feedHistory] === position.history
  const isSameGeneration = position.generation === undefined || generation === position.generation
  return isSameHistory && isSameGeneration
}

/** A page's history needs no check: its URL came from an answer whose history was checked. */
export const judgePage = (position: Position, reply: Reply): Answer =>
  reply.status === 200 && isSameStream(position, reply) && startsAt(position, reply) ? CONTINUES : SET_ASIDE

/** Judges the answer to a shared poll, which a cache may have kept from before the server lost its history. */
export const judgeSharedPoll = (position: Position, reply: Reply): Answer => {
  const continues = reply.isOk
    && isSameStream(position, reply)
    && startsAt(position, reply)
    && confirmsHistory(position, reply)
    && !isFromLostHistory(reply.status, reply.headers, position.serverTime)
  return continues ? CONTINUES : SET_ASIDE
}

/** Judges the answer to a query, or to a long poll that is not shared. */
export const judgeQuery = (position: Position, reply: Reply, { bypassedCache }: { bypassedCache: boolean }): Answer => {
  const feedId = reply.headers[Header.feedId]
  const isRefused = reply.status === 409 && (feedId ?? position.feedId) !== undefined
  if (isRefused) return rejected(historyGone(position.url, "Replaced"))

  const isOtherStream = feedId !== undefined && position.feedId !== undefined && feedId !== position.feedId
  if (isOtherStream) return bypassedCache ? rejected(historyGone(position.url, "Replaced")) : { _tag: "OtherStream" }

  if (reply.status === 410) return rejected(historyGone(position.url, "Trimmed"))
  if (!reply.isOk) return rejected(reply.statusError)
  if (feedId === undefined) return rejected(missingFeedIdError(position, reply))
  if (startsAt(position, reply) && confirmsHistory(position, reply)) return CONTINUES
  return judgeUnconfirmed(position, reply)
}

/** The answer is from the right stream, but does not show that the server has seen and checked the position. */
const judgeUnconfirmed = (position: Position, reply: Reply): Answer => {
  const location = reply.headers[Header.feedLocation]
  if (location !== undefined && position.mayRelocate && location !== position.location.split("?")[0]) {
    return { _tag: "QueryLost", location }
  }
  if (!startsAt(position, reply)) return rejected(formatError(reply.url, "its Feed-Offset is missing or wrong"))
  // A server whose pages have no marks cannot be the one that this position is from.
  if (reply.status === 200 && markIn(reply.headers) === undefined) {
    return rejected(historyGone(position.url, "Replaced"))
  }
  // A network error is retried, and the next try may reach a node that can confirm the position.
  return rejected(networkError(
    reply.url,
    "the answer does not confirm the position: a proxy has changed Feed-History or Feed-Generation, or the server "
      + "is older than the one that the position is from"
  ))
}

const missingFeedIdError = (position: Position, { headers, url }: Reply): FeedError => {
  if (hasOffsets(headers) || markIn(headers)) return formatError(url, "its Feed-Id header has been lost on the way")
  return position.feedId === undefined
    ? formatError(position.url, "this feed has no offsets; start from a time or a checkpoint")
    : historyGone(position.url, "Replaced")
}

import * as Effect from "effect/Effect"
import * as ParseResult from "effect/ParseResult"
import { type Call, type Http, withReply } from "../../http/internal/Http.js"
import { IN_BROWSER, networkError, type Reply } from "../../http/internal/Reply.js"
import { retrying } from "../../http/internal/retry.js"
import { printableUrl } from "../../internal/safeText.js"
import { type HttpError, type LimitExceeded, type PageError, SnapshotIndexError } from "../../model/errors.js"
import { describeIssue, jsonOf } from "../../model/internal/bodyJson.js"
import { wrapBytes } from "../../model/internal/bodyMemory.js"
import { SnapshotIndex } from "../../model/SnapshotIndex.js"
import { isCutShort } from "../../wire/jsonScanner.js"

const MOST_RESTARTS = 5

/** Uses the response for a "latest" URL, and starts over if what it redirected to has been replaced meanwhile. */
export const withLatest = <A, E>(
  http: Http,
  call: Call,
  use: (reply: Reply) => Effect.Effect<A, E>
): Effect.Effect<A, E | HttpError | LimitExceeded> => {
  const pathOf = (url: string) => new URL(url).pathname
  const open = Effect.gen(function*() {
    for (let restarts = 0;; restarts++) {
      const reply = yield* http.open(call)
      const wasRedirected = IN_BROWSER ? restarts === 0 : pathOf(reply.url) !== pathOf(call.url)
      if (reply.status !== 404 || !wasRedirected || restarts === MOST_RESTARTS) return reply
      yield* reply.release
    }
  })
  return withReply(open, use)
}

const decodeIndex = ParseResult.decodeUnknownEither(SnapshotIndex)

/** Reads a response as a snapshot index. */
export const readIndex = (
  reply: Reply
): Effect.Effect<SnapshotIndex, HttpError | LimitExceeded | SnapshotIndexError> => {
  const refuse = (detail: string) => new SnapshotIndexError({ url: printableUrl(reply.url), detail })
  return reply.expectOk.pipe(
    Effect.zipRight(reply.bytes("maxIndexBytes")),
    Effect.mapError((error: PageError) => error._tag === "PageFormatError" ? refuse(error.detail) : error),
    Effect.filterOrFail(
      (bytes) => !(reply.mayBeCut && isCutShort(bytes)),
      () => networkError(reply.url, "the connection was lost")
    ),
    Effect.flatMap((bytes) => Effect.mapError(jsonOf(wrapBytes(bytes, "")), ({ detail }) => refuse(detail))),
    Effect.flatMap((json) => Effect.mapError(decodeIndex(json), (issue) => refuse(describeIssue(issue))))
  )
}

/** Downloads and decodes an index. */
export const loadIndex = (
  http: Http,
  url: string
): Effect.Effect<SnapshotIndex, HttpError | LimitExceeded | SnapshotIndexError> =>
  retrying(http.settings.retry, withLatest(http, { url }, readIndex))

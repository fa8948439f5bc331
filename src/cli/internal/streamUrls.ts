import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { ClientOptions } from "../../http/ClientOptions.js"
import { type Http, makeHttp, withReply } from "../../http/internal/Http.js"
import { retrying } from "../../http/internal/retry.js"
import { printableUrl, quoted } from "../../internal/safeText.js"
import { HttpError, type PageError } from "../../model/errors.js"
import { Header, isSet, under } from "../../wire/protocol.js"
import { report } from "./terminal.js"

/** What a URL's parser drops or changes without a word, so that the name `a#b` would reach the stream `a`. */
const LOST_IN_A_URL = /#|\\| $/

/** Says so if a URL may hold a stream's name that has not been percent-encoded. */
export const warnIfUnencoded = (url: string): Effect.Effect<void> => {
  const lost = LOST_IN_A_URL.exec(url)?.[0]
  if (lost === undefined) return Effect.void
  return Effect.sync(() =>
    report(
      `The ${quoted(lost)} in this URL is not sent as it is. In a stream's name, write ${encodeURIComponent(lost)}.`
    )
  )
}

/** A URL as it was typed, with `http://` before a loopback address. To any other host, plain HTTP would expose a token. */
export const withScheme = (text: string): string =>
  /^(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?([/?]|$)/i.test(text) ? `http://${text}` : text

const VIEW = /^([^?#]*?\/\/[^/?#]+(?:\/[^/?#]+){2,})\/(?:feed|snapshot(?:\/\d{20})?)\/?([?#].*)?$/

/** What a server says about a URL: that it is a stream's, that it could be and is not, or neither. */
const probe = (
  http: Http,
  url: string,
  schedule = http.settings.retry
): Effect.Effect<"stream" | "missing" | "other", PageError> =>
  retrying(
    schedule,
    withReply(http.open({ url, method: "HEAD" }), (reply): Effect.Effect<"stream" | "missing" | "other", PageError> => {
      if (reply.status !== 404) {
        return Effect.succeed(
          reply.isOk && reply.headers[Header.nextOffset] && reply.headers[Header.feedOffset] === undefined
            ? "stream"
            : "other"
        )
      }
      if (isSet(reply.headers[Header.feedMissing])) return Effect.succeed("missing")
      // An older release says so only in the body.
      return withReply(
        http.open({ url }),
        (again) =>
          Effect.match(again.expectOk, {
            onSuccess: () => "other" as const,
            onFailure: ({ detail }) => /no such stream/.test(detail) ? "missing" : "other"
          })
      )
    })
  )

/** The error for a stream that does not exist. */
const noStream = (url: string): HttpError =>
  new HttpError({
    reason: "Status",
    status: 404,
    url: printableUrl(url),
    detail: "status 404: there is no such stream"
  })

/**
 * The stream that a URL stands for, which may be its feed's or its snapshot's. Under a prefix, a stream may itself be
 * called `feed`, so the server is asked. `mustExist` fails for a missing one, and `waits` outlasts a server that is down.
 */
export const streamAt = Effect.fnUntraced(
  function*(given: string, client: ClientOptions, { mustExist = false, waits = false } = {}) {
    const http = (yield* makeHttp(client))(given)
    const schedule = waits ? http.settings.liveRetry : http.settings.retry
    const shorter = given.replace(VIEW, "$1$2")
    const found = shorter === given ? "other" : yield* probe(http, shorter, schedule)
    const url = found === "other" ? given : shorter
    return mustExist && (found === "other" ? yield* probe(http, url, schedule) : found) === "missing"
      ? yield* noStream(url)
      : url
  }
)

/** The stream of this library's server that a URL belongs to, if it does belong to one. */
export const ownStreamAt = Effect.fnUntraced(function*(given: string, client: ClientOptions) {
  const url = yield* streamAt(given, client, { mustExist: true })
  return (yield* probe((yield* makeHttp(client))(url), url)) === "stream" ? url : undefined
})

/** Reads a URL that may be anyone's feed or index. If it is not, but belongs to a stream, that stream's `view` is read. */
export const readView = <A, E extends { readonly _tag: string; readonly status?: number | undefined }, R>(
  given: string,
  view: "feed" | "snapshot",
  client: ClientOptions,
  read: (url: string) => Stream.Stream<A, E, R>
) =>
  Stream.suspend(() => {
    let hasBegun = false
    return Stream.catchAll(
      Stream.mapChunks(read(given), (chunk) => {
        hasBegun = true
        return chunk
      }),
      (error) => {
        const isWrongKind = error._tag === "PageFormatError" || error._tag === "SnapshotIndexError"
          || error.status === 404
        if (hasBegun || !isWrongKind || new RegExp(`/${view}/?([?#]|$)`).test(given)) return Stream.fail(error)
        return Stream.flatMap(
          Effect.orElseFail(ownStreamAt(given, client), () => error),
          (url) => url ? read(under(url, view)) : Stream.fail(error)
        )
      }
    )
  })

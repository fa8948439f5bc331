import * as HttpServerResponse from "@effect/platform/HttpServerResponse"
import * as Effect from "effect/Effect"
import { encodeUtf8 } from "../../internal/bytes.js"
import { printable } from "../../internal/safeText.js"
import { Header } from "../../wire/protocol.js"
import type { Answer, AnswerHeaders, Failure } from "./Answer.js"

// A browser hides from scripts every response header that is not listed.
const EXPOSED = ["link", "etag", "location", "retry-after", "accept-encoding", ...Object.values(Header)].join(", ")

/** Lets a page read an answer, and see by which protocol it came, which tells it how many long polls it can afford. */
const allowing = (origin: string) => ({ "access-control-allow-origin": origin, "timing-allow-origin": origin })

/** The headers of every response, given its request's `Origin`. `credentials` names the headers that access goes by. */
export const sharedHeaders = (corsOrigins: ReadonlyArray<string> | undefined, credentials: ReadonlyArray<string>) => {
  const vary = corsOrigins === undefined ? credentials : ["origin", ...credentials]
  const always = {
    ...vary.length > 0 && { vary: vary.join(", ") },
    "x-content-type-options": "nosniff",
    "cross-origin-resource-policy": "cross-origin",
    // A stream may hold anyone's HTML, which must not run as this origin.
    "content-security-policy": "sandbox",
    "access-control-expose-headers": EXPOSED,
    "cache-control": "no-store"
  }
  const toAll = { ...always, ...allowing("*") }
  return (origin: string | undefined): Record<string, string> =>
    corsOrigins === undefined ? toAll : {
      ...always,
      ...origin !== undefined && corsOrigins.includes(origin) && allowing(origin)
    }
}

/** The answer to a CORS preflight. Authorization is checked on the request that follows. */
export const preflight = (requestedHeaders = ""): Answer => ({
  status: 204,
  headers: {
    "access-control-allow-methods": "GET, HEAD, PUT, POST, DELETE",
    "access-control-allow-headers": /^[\w\s,-]+$/.test(requestedHeaders)
      ? requestedHeaders
      : ["authorization", "content-type", "if-none-match", ...Object.values(Header)].join(", "),
    "access-control-max-age": "86400"
  }
})

/** A line of plain text. */
export const textAnswer = (status: number, text: string, headers?: AnswerHeaders): Answer => ({
  status,
  headers: { ...headers, "content-type": "text/plain; charset=utf-8" },
  body: encodeUtf8(`${text}\n`)
})

const STREAM_STATUS = { NotFound: 404, Closed: 409, Conflict: 409, Gone: 410 }
/** Tells a client to come back soon. */
export const RETRY_SOON = { "retry-after": "1" }

/** The answer to a failed request. What the store said goes to the log, not to the client. */
export const failureAnswer = (failure: Failure): Effect.Effect<Answer> => {
  const tagged = (status: number, headers?: AnswerHeaders) =>
    Effect.succeed(textAnswer(status, `${failure._tag}: ${failure.message}`, headers))
  switch (failure._tag) {
    case "Refusal":
      return Effect.succeed(textAnswer(failure.status, printable(failure.detail), failure.headers))
    case "StreamError":
      return tagged(
        STREAM_STATUS[failure.reason],
        failure.reason === "NotFound" ? { [Header.feedMissing]: "true" } : {}
      )
    case "LimitExceeded":
      return tagged(413)
    case "InvalidInput":
    case "BodyError":
      return tagged(400)
    case "FoldError":
      return tagged(422)
    case "RepositoryError": {
      if (failure.reason === "Unavailable") {
        return Effect.as(
          Effect.logDebug(failure.message),
          textAnswer(503, "RepositoryError: the store is unavailable", RETRY_SOON)
        )
      }
      const isFull = failure.reason === "Full"
      const answer = textAnswer(isFull ? 507 : 500, `RepositoryError: the store ${isFull ? "is full" : "failed"}`)
      return Effect.as(Effect.logError(failure.message), answer)
    }
  }
}

const responseWith = (body: Answer["body"], status: number, headers: AnswerHeaders) => {
  if (body === undefined) return HttpServerResponse.empty({ status, headers })
  const options = { status, headers, contentType: headers["content-type"] }
  return body instanceof Uint8Array
    ? HttpServerResponse.uint8Array(body, options)
    : HttpServerResponse.stream(body, options)
}

/** An answer as the platform's response. */
export const toResponse = (
  { body, headers: own, links, status }: Answer,
  shared: Record<string, string>,
  isHead: boolean
): HttpServerResponse.HttpServerResponse => {
  const headers = { ...shared, ...own }
  if (shared["vary"] && own?.["vary"]) headers["vary"] = `${shared["vary"]}, ${own["vary"]}`
  if (body === undefined && !isHead && status !== 204 && status !== 304) headers["content-length"] = "0"
  const response = responseWith(body, status, headers)
  // The Java consumer needs one line per link. Only an array, which the type does not admit, reaches Node that way.
  return links ? HttpServerResponse.setHeader(response, "link", links as unknown as string) : response
}

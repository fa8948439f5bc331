import type { HttpServerRequest } from "@effect/platform/HttpServerRequest"
import * as Effect from "effect/Effect"
import type { Precondition } from "../../log/append/appendRules.js"
import { newestMark } from "../../log/read/history.js"
import { endOf, type PageRecord, type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { type Answer, Refusal } from "./Answer.js"
import { type Exchange, feedIdOf } from "./Exchange.js"
import { isBehind } from "./liveReaders.js"
import { plainTag } from "./representations.js"

const versionOf = (stream: StreamRecord) => newestMark(stream) ?? feedIdOf(stream)

/** How an ETag ends that reaches the stream's tail: `c` for closed, `b` for behind, `u` for up to date. */
const tailSuffix = (stream: StreamRecord) => {
  if (stream.closed) return "c"
  return isBehind(stream) ? "b" : "u"
}

/** The ETag of a read of a stream from an offset to the end of a page, or of nothing at its tail. */
export const readTag = (stream: StreamRecord, offset: number, page: PageRecord | undefined): string =>
  page && endOf(page) < tailOf(stream)
    ? `"${page.boundary}:${offset}"`
    : `"${versionOf(stream)}:${offset}:${tailSuffix(stream)}"`

/** Whether an ETag stands for the stream as it is now: that of a read that reached its tail, or of its newest feed page. */
const isCurrentTag = (stream: StreamRecord) => (tag: string) => {
  const version = versionOf(stream)
  const isReadTag = tag.startsWith(`"${version}:`)
  return isReadTag ? tag.endsWith(`:${tailSuffix(stream)}"`) : tag.startsWith(`"${version}-`)
}

/** The refusal of a write whose `If-Match` or `If-None-Match` does not hold. */
export const preconditionFailed = (): Refusal =>
  new Refusal({ status: 412, detail: "If-Match or If-None-Match does not hold, so nothing was changed" })

const tagsIn = (header: string) => header.split(",").map((tag) => plainTag(tag.trim()))

/** Whether a request's conditions hold for something that has the ETags which pass `isCurrent`, or that is absent. */
export const conditionsHold = ({ request }: Exchange, isCurrent: ((tag: string) => boolean) | undefined): boolean => {
  const { "if-match": match, "if-none-match": noneMatch } = request.headers
  const anyIsCurrent = (tags: ReadonlyArray<string>) =>
    isCurrent !== undefined && tags.some((tag) => tag === "*" || isCurrent(tag))
  if (match !== undefined && !anyIsCurrent(tagsIn(match))) return false
  if (noneMatch === undefined) return true
  // Unlike `If-Match`, `If-None-Match` takes weak ETags too.
  return !anyIsCurrent(tagsIn(noneMatch).map((tag) => tag.replace(/^W\//, "")))
}

/** A request's conditions on its stream, to be judged under the stream's lock. */
export const preconditionOf = (exchange: Exchange): Precondition => (stream, isAboutToChange = false) => {
  if (stream === undefined) return conditionsHold(exchange, undefined)
  // No client can have the ETag of a state that is not written yet.
  return conditionsHold(exchange, isAboutToChange ? () => false : isCurrentTag(stream))
}

/** Fails unless a request's conditions hold for a stream. */
export const requireConditions =
  (exchange: Exchange) => (stream: StreamRecord | undefined): Effect.Effect<void, Refusal> =>
    preconditionOf(exchange)(stream) ? Effect.void : Effect.fail(preconditionFailed())

/**
 * Refuses a read whose `If-Match` names no ETag of its answer, in either coding. As RFC 9110 has it, that comes before
 * `If-None-Match`, and an error or a redirect stays as it is.
 */
export const requireReadMatch = (request: HttpServerRequest, answer: Answer): Effect.Effect<Answer, Refusal> => {
  const match = request.headers["if-match"]
  const isRead = request.method === "GET" || request.method === "HEAD"
  if (match === undefined || !isRead || (answer.status >= 300 && answer.status !== 304)) return Effect.succeed(answer)
  const etag = answer.headers?.["etag"]
  const holds = tagsIn(match).some((tag) => tag === "*" || (etag !== undefined && tag === plainTag(etag)))
  return holds ? Effect.succeed(answer) : Effect.fail(new Refusal({ status: 412, detail: "If-Match does not hold" }))
}

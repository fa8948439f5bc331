import * as Effect from "effect/Effect"
import type { Precondition } from "../../log/append/appendRules.js"
import { newestMark } from "../../log/read/history.js"
import { endOf, type PageRecord, type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { Refusal } from "./Answer.js"
import { type Exchange, feedIdOf } from "./Exchange.js"
import { plainTag } from "./representations.js"

const versionOf = (stream: StreamRecord) => newestMark(stream) ?? feedIdOf(stream)

/** The ETag of a read of a stream from an offset to the end of a page, or of nothing at its tail. */
export const readTag = (stream: StreamRecord, offset: number, page: PageRecord | undefined): string =>
  page && endOf(page) < tailOf(stream)
    ? `"${page.boundary}:${offset}"`
    : `"${versionOf(stream)}:${offset}:${stream.closed ? "c" : "u"}"`

/** Any read that reached the stream's present end names its present state, and so does its newest page. */
const namesState = (stream: StreamRecord) => (tag: string) =>
  tag.startsWith(`"${versionOf(stream)}:`)
    ? tag.endsWith(stream.closed ? `:c"` : `:u"`)
    : tag.startsWith(`"${versionOf(stream)}-`)

/** The refusal of a write whose `If-Match` or `If-None-Match` does not hold. */
export const preconditionFailed = (): Refusal =>
  new Refusal({ status: 412, detail: "If-Match or If-None-Match does not hold, so nothing was changed" })

const tagsIn = (header: string) => header.split(",").map((tag) => plainTag(tag.trim()))

/** Whether a request's conditions hold for something that has the ETags which pass `isCurrent`, or that is absent. */
export const conditionsHold = ({ request }: Exchange, isCurrent: ((tag: string) => boolean) | undefined): boolean => {
  const { "if-match": match, "if-none-match": noneMatch } = request.headers
  const names = (tags: ReadonlyArray<string>) =>
    isCurrent !== undefined && tags.some((tag) => tag === "*" || isCurrent(tag))
  return (match === undefined || names(tagsIn(match)))
    && (noneMatch === undefined || !names(tagsIn(noneMatch).map((tag) => tag.replace(/^W\//, ""))))
}

/** A request's conditions on its stream, to be judged under the stream's lock. */
export const preconditionOf = (exchange: Exchange): Precondition => (stream, isAboutToChange = false) =>
  conditionsHold(exchange, stream && (isAboutToChange ? () => false : namesState(stream)))

/** Fails unless a request's conditions hold for a stream. */
export const requireConditions =
  (exchange: Exchange) => (stream: StreamRecord | undefined): Effect.Effect<void, Refusal> =>
    preconditionOf(exchange)(stream) ? Effect.void : Effect.fail(preconditionFailed())

import type { Reply } from "../../http/internal/Reply.js"
import { boundaryOf } from "../../wire/headers/mediaType.js"
import { parseMark } from "../../wire/marks.js"
import { Header } from "../../wire/protocol.js"

/** The mark that names a page's history. Only this library's server gives one, as the page's multipart boundary. */
export const markIn = (headers: Reply["headers"]): string | undefined => {
  const boundary = boundaryOf(headers["content-type"] ?? "")
  return parseMark(boundary) && boundary
}

/** Whether a response has any of the headers that this library's server adds to a feed. */
export const hasOffsets = (headers: Reply["headers"]): boolean =>
  [Header.feedId, Header.feedLocation, Header.feedOffset].some((name) => headers[name] !== undefined)

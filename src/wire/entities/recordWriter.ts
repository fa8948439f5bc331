// The entities of a seed or a batch differ in few of their header lines, so the others are encoded once and copied.

import { encodeUtf8 } from "../../internal/bytes.js"
import type { Operation } from "../../model/Entity.js"
import { RangeBody } from "../../model/internal/bodyMemory.js"
import { NO_HEADERS } from "./entityHeaders.js"
import { headerLines, writeEntity } from "./entityWriter.js"

/** What neighbouring entities mostly share. */
interface Kind {
  readonly second: number | undefined
  readonly contentType: string
  readonly operation: Operation | undefined
  readonly hasId: boolean
}

/** One start is kept for each length of a body below this. */
const SHORT_BODY_BYTES = 4096

const BEFORE_KEY = encodeUtf8("\r\nEntity-Key: ")

/** All that lies between the body before and the content ID, or else the key. Their lines are the last. */
const startOf = (boundary: string, { contentType, hasId, operation, second }: Kind, contentLength: number) => {
  const header = { contentId: hasId ? "" : undefined, operation, key: hasId ? undefined : "", extraHeaders: NO_HEADERS }
  const lines = headerLines(header, second === undefined ? undefined : second * 1000, { contentType, contentLength })
  return encodeUtf8(`\r\n--${boundary}\r\n${lines.slice(0, -"\r\n".length)}`)
}

/** Gives a `writeEntity` for pages with this boundary, which is quicker for a keyed entity that is like those before. */
export const recordWriter = (boundary: string): typeof writeEntity => {
  let kind: Kind | undefined
  /** By length. Encoding a start pays only if it is used again, so it is not done for the first of each. */
  const starts = new Map<number, Uint8Array | "SeenOnce">()
  return (writer, header, epochMillis, body) => {
    const { contentId, extraHeaders, key, operation } = header
    const isShort = body instanceof RangeBody && body.contentLength < SHORT_BODY_BYTES
    if (!isShort || key === undefined || extraHeaders !== NO_HEADERS || writer.length === 0) {
      return writeEntity(writer, header, epochMillis, body)
    }
    const { contentLength, contentType } = body
    const second = epochMillis === undefined ? undefined : Math.floor(epochMillis / 1000)
    const hasId = contentId !== undefined
    if (
      kind?.contentType !== contentType || kind.second !== second || kind.operation !== operation
      || kind.hasId !== hasId
    ) {
      kind = { second, contentType, operation, hasId }
      starts.clear()
    }
    let start = starts.get(contentLength)
    if (start === undefined) {
      starts.set(contentLength, "SeenOnce")
      return writeEntity(writer, header, epochMillis, body)
    }
    if (start === "SeenOnce") {
      start = startOf(boundary, kind, contentLength)
      starts.set(contentLength, start)
    }
    writer.bytes(start)
    if (hasId) {
      writer.shortText(contentId)
      writer.bytes(BEFORE_KEY)
    }
    writer.shortText(encodeURIComponent(key))
    writer.shortText("\r\n\r\n")
    writer.bytes(body.bytes())
  }
}

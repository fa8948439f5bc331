// The records of a seed differ in few of their header lines, so the others are encoded once and copied.

import { encodeUtf8 } from "../../internal/bytes.js"
import { type MemoryBody, RangeBody } from "../../model/internal/bodyMemory.js"
import { NO_HEADERS } from "./entityHeaders.js"
import { headerLines, type WritableHeader, writeEntity } from "./entityWriter.js"

/** One start is kept for each length of a body below this. */
const SHORT_BODY_BYTES = 4096

const hasOnlyKey = ({ contentId, extraHeaders, key, operation }: WritableHeader) =>
  key !== undefined && contentId === undefined && operation === undefined && extraHeaders === NO_HEADERS

/** Gives a `writeEntity` for pages with this boundary, which is quicker for records with the time and type of the first. */
export const recordWriter = (boundary: string): typeof writeEntity => {
  let usual: { readonly epochMillis: number | undefined; readonly contentType: string } | undefined
  const starts = new Map<number, Uint8Array>()
  /** All that lies between the body before and the key, whose line is the last. */
  const startOf = (epochMillis: number | undefined, body: MemoryBody) => {
    const known = starts.get(body.contentLength)
    if (known) return known
    const lines = headerLines({ key: "", extraHeaders: NO_HEADERS }, epochMillis, body)
    const start = encodeUtf8(`\r\n--${boundary}\r\n${lines.slice(0, -"\r\n".length)}`)
    starts.set(body.contentLength, start)
    return start
  }
  return (writer, header, epochMillis, body) => {
    usual ??= { epochMillis, contentType: body.contentType }
    const isUsual = epochMillis === usual.epochMillis && body.contentType === usual.contentType && hasOnlyKey(header)
      && body instanceof RangeBody && body.contentLength < SHORT_BODY_BYTES
    if (!isUsual || writer.length === 0) return writeEntity(writer, header, epochMillis, body)
    writer.bytes(startOf(epochMillis, body))
    writer.ascii(encodeURIComponent(header.key!))
    writer.ascii("\r\n\r\n")
    writer.bytes(body.bytes())
  }
}

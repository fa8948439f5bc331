import type { ExtraHeaders, Operation } from "../../model/Entity.js"
import { type MemoryBody, TextBody } from "../../model/internal/bodyMemory.js"
import { formatHttpDate } from "../headers/httpDates.js"
import type { MultipartWriter } from "../multipart/MultipartWriter.js"
import { NO_HEADERS } from "./entityHeaders.js"

/** An entity's headers, checked by `checkChanges` or read from a page. A snapshot's have no ID or operation. */
export interface WritableHeader {
  readonly contentId?: string | undefined
  readonly operation?: Operation | undefined
  readonly key?: string | undefined
  readonly extraHeaders: ExtraHeaders
}

/** One record of a snapshot. */
export interface PageItem {
  readonly header: WritableHeader
  readonly epochMillis: number | undefined
  readonly body: MemoryBody
}

/** The header lines of an entity, each with its CRLF. */
export const headerLines = (
  { contentId, extraHeaders, key, operation }: WritableHeader,
  epochMillis: number | undefined,
  body: { readonly contentType: string; readonly contentLength: number }
): string => {
  let lines = `Content-Type: ${body.contentType}\r\nContent-Length: ${body.contentLength}\r\n`
  if (epochMillis !== undefined) lines += `Last-Modified: ${formatHttpDate(epochMillis)}\r\n`
  if (operation !== undefined) lines += `Operation-Type: http-equiv=${operation}\r\n`
  if (contentId !== undefined) lines += `Content-ID: ${contentId}\r\n`
  if (key !== undefined) lines += `Entity-Key: ${encodeURIComponent(key)}\r\n`
  if (extraHeaders !== NO_HEADERS) {
    for (const [name, value] of Object.entries(extraHeaders)) lines += `${name}: ${value}\r\n`
  }
  return lines
}

/** Longer text is encoded first, because the writer reserves three bytes for each character of a string. */
const SHORT_TEXT_BYTES = 16 * 1024

/** Writes an entity as the next part of a page. */
export const writeEntity = (
  writer: MultipartWriter,
  header: WritableHeader,
  epochMillis: number | undefined,
  body: MemoryBody
): void => {
  const lines = headerLines(header, epochMillis, body)
  if (body instanceof TextBody && body.contentLength < SHORT_TEXT_BYTES) return writer.startPart(lines, body.source())
  writer.startPart(lines)
  for (const piece of body.pieces()) writer.bytes(piece)
}

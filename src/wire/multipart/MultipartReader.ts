import { copyBytes, EMPTY, encodeUtf8, indexOfBytes, matchLength, searchable } from "../../internal/bytes.js"
import { WireError } from "../WireError.js"
import { HeaderBlock, type PartHeaders } from "./HeaderBlock.js"

// A multipart document is a row of parts with a delimiter line (`--boundary`) before each and a closing one
// (`--boundary--`) after the last. It arrives in chunks that may end anywhere, even within a delimiter. So the end of a
// chunk that could be the start of a delimiter is held back, and read again together with the next chunk.
//
//   State      Reads                                           Then
//   preamble   up to the first delimiter, and drops it all     headers, or epilogue if the delimiter is the closing one
//   headers    a part's header lines, through `HeaderBlock`    body
//   body       up to the next delimiter, for the visitor       headers, or epilogue if the delimiter is the closing one
//   epilogue   nothing: what follows the last part is dropped

const LF = 10
const CR = 13
const SPACE = 32
const TAB = 9
const DASH = 45
/** Blanks after a delimiter are held back until the line ends, so their number needs a bound. */
const MAX_PADDING = 256

/** Skipped at the start, where it would hide the first delimiter and so lose the first part. */
const BYTE_ORDER_MARK = Uint8Array.of(0xef, 0xbb, 0xbf)

// What a search for the end of a delimiter line gives in place of a position.
const NOT_A_DELIMITER = -1
/** The chunk ends too early to tell. */
const UNDECIDED = -2

/** Receives the parts of a multipart document as they are read. */
export interface PartVisitor {
  onHeaders(headers: PartHeaders): void
  onBytes(source: Uint8Array, start: number, end: number): void
  onEnd(): void
}

/**
 * Reads an RFC 2046 multipart document from chunks of any size, without copying bodies.
 *
 * It accepts bare LF line ends, a preamble, an epilogue and padded delimiters. `Content-Length` is never trusted: a
 * wrong one could swallow a whole part, and searching for the delimiter is no slower than checking it.
 */
export class MultipartReader {
  private state: "preamble" | "headers" | "body" | "epilogue" = "preamble"
  private readonly headers: HeaderBlock
  /** LF, two dashes and the boundary. */
  private readonly delimiter: Uint8Array
  /** The end of the last chunk, where it may be the start of a delimiter. */
  private held = EMPTY
  /** No body byte has been read, so a delimiter may stand here without its line break. */
  private atStart = true
  private delimiterCloses = false
  private delimiterHadBareLf = false

  constructor(boundary: string, maxHeaderBytes: number, private readonly visitor: PartVisitor) {
    this.delimiter = encodeUtf8(`\n--${boundary}`)
    this.headers = new HeaderBlock(maxHeaderBytes)
  }

  /** Reads the next chunk, which must not change afterwards. Throws a `WireError` on malformed input. */
  write(chunk: Uint8Array): void {
    if (chunk.length > 0) this.read(this.held.length > 0 ? copyBytes([this.held, chunk]) : chunk, false)
  }

  /** Ends the input. Throws a `WireError` if the document is not complete. */
  end(): void {
    this.read(this.held, true)
    if (this.state === "preamble") throw new WireError("the multipart boundary never appears in the body")
    if (this.state !== "epilogue") throw new WireError("the body ends before its closing delimiter")
  }

  private read(chunk: Uint8Array, isLast: boolean): void {
    const bytes = searchable(chunk)
    this.held = EMPTY
    let at = 0
    while (at >= 0 && at < bytes.length && this.state !== "epilogue") {
      if (this.state !== "headers") {
        at = this.readBody(bytes, at, isLast)
      } else {
        at = this.readHeaders(bytes, at)
      }
    }
  }

  /** Reads a part's header lines, and returns where its body starts, or -1 for more input. */
  private readHeaders(bytes: Uint8Array, from: number): number {
    const bodyStart = this.headers.read(bytes, from)
    if (bodyStart >= 0) {
      this.state = "body"
      this.atStart = true
      this.visitor.onHeaders(this.headers)
    }
    return bodyStart
  }

  /** Reads up to and including the next delimiter line, and returns where that ends, or -1 for more input. */
  private readBody(bytes: Uint8Array, from: number, isLast: boolean): number {
    const { delimiter } = this
    if (this.atStart && this.state === "preamble") {
      const markLength = matchLength(bytes, from, BYTE_ORDER_MARK, 0)
      if (markLength === BYTE_ORDER_MARK.length) return from + markLength
      if (from + markLength === bytes.length) return this.emitAndHold(bytes, from, from)
    }
    if (this.atStart) {
      const end = this.leadingDelimiterEnd(bytes, from, isLast)
      if (end === UNDECIDED) return this.emitAndHold(bytes, from, from)
      if (end >= 0) return this.finishPart(end)
    }
    for (let at = indexOfBytes(bytes, delimiter, from); at >= 0; at = indexOfBytes(bytes, delimiter, at + 1)) {
      // In a document with bare LF line ends, a CR before the delimiter belongs to the body.
      const isCrInBody = this.delimiterHadBareLf && this.headers.endedWithBareLf
      const end = this.delimiterEnd(bytes, at + delimiter.length, isLast)
      if (end === NOT_A_DELIMITER) continue
      const beforeCr = at > from && bytes[at - 1] === CR ? at - 1 : at
      if (end === UNDECIDED) return this.emitAndHold(bytes, from, beforeCr)
      this.emit(bytes, from, isCrInBody ? at : beforeCr)
      return this.finishPart(end)
    }
    return this.emitAndHold(bytes, from, this.possibleDelimiterStart(bytes, from))
  }

  /** The end of a delimiter line that starts right at `from`, without a line break before it. */
  private leadingDelimiterEnd(bytes: Uint8Array, from: number, isLast: boolean): number {
    const matched = matchLength(bytes, from, this.delimiter, 1)
    if (matched === this.delimiter.length - 1) return this.delimiterEnd(bytes, from + matched, isLast)
    return from + matched === bytes.length ? UNDECIDED : NOT_A_DELIMITER
  }

  /** Given the position after a boundary, the end of its line if that makes it a delimiter. */
  private delimiterEnd(bytes: Uint8Array, from: number, isLast: boolean): number {
    let at = from
    if (bytes[at] === DASH && at + 1 === bytes.length) return UNDECIDED
    const closes = bytes[at] === DASH && bytes[at + 1] === DASH
    if (closes) at += 2
    while (bytes[at] === SPACE || bytes[at] === TAB) {
      at++
      if (at - from > MAX_PADDING) throw new WireError(`a delimiter is followed by over ${MAX_PADDING} blanks`)
    }
    const hasCr = bytes[at] === CR
    if (hasCr) at++
    if (at === bytes.length && !(isLast && closes)) return UNDECIDED
    if (at < bytes.length) {
      if (bytes[at] !== LF) return NOT_A_DELIMITER
      at++
    }
    this.delimiterCloses = closes
    this.delimiterHadBareLf = !hasCr
    return at
  }

  /** Where the chunk ends in what the next chunk may complete to a delimiter. */
  private possibleDelimiterStart(bytes: Uint8Array, from: number): number {
    let start = bytes.length
    for (let at = start - 1; at >= from && at > bytes.length - this.delimiter.length; at--) {
      if (bytes[at] !== LF) continue
      if (at + matchLength(bytes, at, this.delimiter, 0) === bytes.length) start = at
      break
    }
    return start > from && bytes[start - 1] === CR ? start - 1 : start
  }

  /** Hands over the bytes before `heldFrom`, and keeps the rest for the next chunk. */
  private emitAndHold(bytes: Uint8Array, from: number, heldFrom: number): -1 {
    this.emit(bytes, from, heldFrom)
    if (heldFrom < bytes.length) this.held = bytes.subarray(heldFrom)
    return -1
  }

  private emit(bytes: Uint8Array, start: number, end: number): void {
    if (end === start) return
    this.atStart = false
    if (this.state === "body") this.visitor.onBytes(bytes, start, end)
  }

  private finishPart(next: number): number {
    if (this.state === "body") this.visitor.onEnd()
    this.state = this.delimiterCloses ? "epilogue" : "headers"
    this.headers.reset()
    return next
  }
}

import { copyBytes, decodeRange, EMPTY, searchable } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import { WireError } from "../WireError.js"

// Decoding header lines would be most of the cost of reading a page of small entities. But a part's lines are mostly
// those of the part before, in the same order. So each line is first compared with the previous part's line of the same
// number:
//
// 1. If all of it is equal, the name and value that were decoded then are used again.
// 2. If it is equal past the colon, the name is used again and only the value is decoded.
// 3. Otherwise the name is checked and decoded as well.
//
// A line that a chunk ends within is kept until its end arrives. A line that starts with a blank continues the value
// before it, and an empty line ends the block.

const LF = 10
const CR = 13
const SPACE = 32
const TAB = 9
const COLON = 58

/** The characters of a header name (RFC 9110's token). */
export const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/

// Names are compared for every entity; a literal compares by identity where a decoded string would not.
const COMMON_NAMES = new Map(
  ["content-type", "content-length", "content-id", "last-modified", "operation-type", "entity-key"]
    .map((name) => [name, name])
)

/** The headers of one part. The object is reused for the next part, so read it at once. */
export interface PartHeaders {
  readonly count: number
  /** In lower case. */
  readonly names: ReadonlyArray<string>
  readonly values: ReadonlyArray<string>
}

/** A line of the part before, kept because the same line of the next part is mostly the same. */
interface PreviousLine {
  source: DataView
  start: number
  /** With the line end. */
  length: number
  /** With the colon. */
  nameLength: number
  name: string
  value: string
}

/** Reads the header block of one part after another, in whatever pieces the bytes arrive. */
export class HeaderBlock implements PartHeaders {
  count = 0
  readonly names: Array<string> = []
  readonly values: Array<string> = []
  /** Whether the blank line that ended the block was a bare LF. */
  endedWithBareLf = false
  private size = 0
  private partialLine: Array<Uint8Array> = []
  private readonly previous: Array<PreviousLine> = []
  private chunk = EMPTY
  private chunkView = new DataView(EMPTY.buffer)

  constructor(private readonly maxBytes: number) {}

  /** Starts the next block. */
  reset(): void {
    this.count = 0
    this.size = 0
  }

  /** Reads from `from` on. Returns where the body starts, or -1 if the block goes on in the next chunk. */
  read(bytes: Uint8Array, from: number): number {
    let at = from
    if (this.partialLine.length > 0) {
      const end = bytes.indexOf(LF, at) + 1
      if (end === 0) return this.keepPartialLine(bytes, at)
      this.countBytes(end - at)
      const line = searchable(copyBytes([...this.partialLine, bytes.subarray(at, end)]))
      this.partialLine = []
      if (this.readLine(line, 0, line.length, 0)) return end
      at = end
    }
    const chunkView = this.viewOf(bytes)
    while (at < bytes.length) {
      const previous = this.previous[this.count]
      const shared = previous === undefined ? 0 : sharedLength(previous, chunkView, at, bytes.length)
      if (previous !== undefined && shared > 0 && shared === previous.length) {
        this.countBytes(shared)
        this.add(previous)
        at += shared
        continue
      }
      let end = at + shared
      while (end < bytes.length && bytes[end] !== LF) end++
      if (end === bytes.length) return this.keepPartialLine(bytes, at)
      end++
      this.countBytes(end - at)
      if (this.readLine(bytes, at, end, shared)) return end
      at = end
    }
    return -1
  }

  /** A chunk in the form that lets lines be compared four bytes at a time. */
  private viewOf(bytes: Uint8Array): DataView {
    if (bytes !== this.chunk) {
      this.chunk = bytes
      this.chunkView = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
    }
    return this.chunkView
  }

  private keepPartialLine(bytes: Uint8Array, at: number): -1 {
    this.countBytes(bytes.length - at)
    this.partialLine.push(bytes.subarray(at))
    return -1
  }

  private countBytes(length: number): void {
    this.size += length
    if (this.size > this.maxBytes) {
      throw new WireError("a header block", { name: "maxHeaderBytes", max: this.maxBytes })
    }
  }

  private add(line: PreviousLine): void {
    this.names[this.count] = line.name
    this.values[this.count++] = line.value
  }

  /** Takes one whole line, of which `shared` bytes equal the previous part's. True if it ends the block. */
  private readLine(bytes: Uint8Array, start: number, end: number, shared: number): boolean {
    const first = bytes[start]
    if (end - start === 1 || (end - start === 2 && first === CR)) {
      this.endedWithBareLf = first === LF
      return true
    }
    if ((first === SPACE || first === TAB) && this.count > 0) {
      this.continueValue(trimmed(bytes, start, end))
      return false
    }
    this.previous[this.count] ??= { source: this.chunkView, start, length: 0, nameLength: 0, name: "", value: "" }
    const line = this.previous[this.count]!
    if (shared === 0 || shared < line.nameLength) readName(line, bytes, start, end)
    line.source = this.viewOf(bytes)
    line.start = start
    line.length = end - start
    line.value = trimmed(bytes, start + line.nameLength, end)
    this.add(line)
    return false
  }

  private continueValue(more: string): void {
    if (more === "") return
    const last = this.count - 1
    this.values[last] += this.values[last] === "" ? more : ` ${more}`
  }
}

/** Checks the name of the line from `start` to `end`, and stores it in `line`. */
const readName = (line: PreviousLine, bytes: Uint8Array, start: number, end: number): void => {
  let colon = start
  while (colon < end && bytes[colon] !== COLON) colon++
  const name = trimmed(bytes, start, colon).toLowerCase()
  if (colon === end || !HEADER_NAME.test(name)) {
    throw new WireError(`${quoted(trimmed(bytes, start, end))} is not a header line`)
  }
  line.name = COMMON_NAMES.get(name) ?? name
  line.nameLength = colon + 1 - start
}

/** How many bytes from `at` on equal the start of the previous part's line. */
const sharedLength = (
  { length, source, start }: PreviousLine,
  chunkView: DataView,
  at: number,
  end: number
): number => {
  const most = Math.min(length, end - at)
  let shared = 0
  while (shared + 4 <= most && chunkView.getInt32(at + shared, true) === source.getInt32(start + shared, true)) {
    shared += 4
  }
  while (shared < most && chunkView.getUint8(at + shared) === source.getUint8(start + shared)) shared++
  return shared
}

const isBlank = (byte: number | undefined) => byte === SPACE || byte === LF || byte === CR || byte === TAB

const trimmed = (bytes: Uint8Array, from: number, to: number): string => {
  let start = from
  let end = to
  while (start < end && isBlank(bytes[start])) start++
  while (end > start && isBlank(bytes[end - 1])) end--
  return decodeRange(bytes, start, end)
}

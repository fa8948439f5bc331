import { allocate, EMPTY, randomToken, writeUtf8 } from "../../internal/bytes.js"

/**
 * A random boundary. Bodies need not be searched for it, because nobody can know it before they are written. Even a
 * body that is a copy of the same page holds an older boundary.
 */
export const freshBoundary = (): string => randomToken()

/** Whether this library made a boundary: with `freshBoundary`, or as a history mark (see marks.ts). */
export const isOwnBoundary = (boundary: string): boolean => /^[0-9a-f]{32}$|^[0-9a-f]{24,32}-\w+-\w+$/.test(boundary)

/** Writes an RFC 2046 multipart document into one growing buffer. */
export class MultipartWriter {
  private buffer = EMPTY
  private written = 0
  private lineBreak = ""

  constructor(readonly boundary: string, private readonly expectedBytes = 4096) {}

  /** The bytes written since the last `take`. */
  get length(): number {
    return this.written
  }

  /** Goes on with a document whose earlier parts were written elsewhere. */
  resume(): this {
    this.lineBreak = "\r\n"
    return this
  }

  /** Starts a part. Every line of `headers` ends in CRLF. */
  startPart(headers: string, body = ""): void {
    this.text(`${this.lineBreak}--${this.boundary}\r\n${headers}\r\n${body}`)
    this.lineBreak = "\r\n"
  }

  /** Adds to the body of the current part. */
  bytes(piece: Uint8Array): void {
    this.reserve(piece.length)
    this.buffer.set(piece, this.written)
    this.written += piece.length
  }

  /** Adds a few characters. For ASCII, this is quicker than a call into the engine. */
  shortText(text: string): void {
    this.reserve(text.length)
    const { buffer, written } = this
    for (let at = 0; at < text.length; at++) {
      const code = text.charCodeAt(at)
      if (code > 0x7f) return this.text(text)
      buffer[written + at] = code
    }
    this.written += text.length
  }

  /** Hands over what has been written so far. */
  take(): Uint8Array {
    const taken = this.buffer.subarray(0, this.written)
    this.buffer = EMPTY
    this.written = 0
    return taken
  }

  /** Ends the document and hands over the rest of it. */
  close(): Uint8Array {
    this.text(`${this.lineBreak}--${this.boundary}--\r\n`)
    return this.take()
  }

  private text(text: string): void {
    this.reserve(text.length * 3)
    this.written += writeUtf8(text, this.buffer, this.written)
  }

  private reserve(more: number): void {
    if (this.written + more <= this.buffer.length) return
    const grown = allocate(Math.max(this.written + more + 1024, this.buffer.length * 2, this.expectedBytes))
    grown.set(this.buffer.subarray(0, this.written))
    this.buffer = grown
  }
}

import { decodeRange, encodeUtf8 } from "../internal/bytes.js"
import type { ChunkParser, Parsed } from "./entities/entityReader.js"
import { attempt, WireError } from "./WireError.js"

const LINE_BREAK = /\r\n|\r|\n/
const LF = 10
const CR = 13
const SPACE = 32
const NEXT_LINE = Array.from(encodeUtf8("\ndata:"))

/** One server-sent event. */
export interface SseEvent {
  readonly event: string
  readonly data: string
}

/** Turns an event's data into `data:` lines, a piece at a time. Every line gets the prefix, so no data can forge an event. */
export class DataFramer {
  private isAtLineStart = true
  private isAfterCr = false

  /** What comes before the data. */
  static start(event: string): string {
    return `event: ${event}\ndata:`
  }

  /** What comes after it. */
  static readonly END = "\n\n"

  /** The next piece of the data, framed. */
  frame(data: Uint8Array): Uint8Array {
    let breaks = 0
    for (let at = 0; at < data.length; at++) if (data[at] === LF || data[at] === CR) breaks++
    const framed = new Uint8Array(data.length + breaks * NEXT_LINE.length + 1)
    let length = 0
    for (let at = 0; at < data.length; at++) {
      const byte = data[at]!
      const isBreak = byte === LF || byte === CR
      const endsCrLf = byte === LF && this.isAfterCr
      if (isBreak && !endsCrLf) {
        for (const each of NEXT_LINE) framed[length++] = each
      }
      // A reader drops one space after the colon.
      if (byte === SPACE && this.isAtLineStart) framed[length++] = SPACE
      if (!isBreak) framed[length++] = byte
      this.isAtLineStart = isBreak
      this.isAfterCr = byte === CR
    }
    return framed.subarray(0, length)
  }
}

/** A short event as text. */
export const formatEvent = (event: string, data: string): string =>
  DataFramer.start(event) + decodeRange(new DataFramer().frame(encodeUtf8(data))) + DataFramer.END

/** Reads an event stream as the HTML standard does. An event that the stream ends within is dropped. */
export class SseParser implements ChunkParser<SseEvent> {
  private readonly decoder = new TextDecoder()
  private partialLine = ""
  private endedInCr = false
  private event = ""
  private data: Array<string> = []
  private size = 0

  constructor(private readonly maxEventLength: number) {}

  write(chunks: Iterable<Uint8Array>): Parsed<SseEvent> {
    const items: Array<SseEvent> = []
    const error = attempt(() => {
      for (const chunk of chunks) this.read(this.decoder.decode(chunk, { stream: true }), items)
    })
    return { items, error }
  }

  end(): Parsed<SseEvent> {
    return { items: [], error: undefined }
  }

  private read(text: string, events: Array<SseEvent>): void {
    if (text === "") return
    const lines = (this.endedInCr && text.startsWith("\n") ? text.slice(1) : text).split(LINE_BREAK)
    this.endedInCr = text.endsWith("\r")
    lines.forEach((piece, index) => {
      const isWhole = index < lines.length - 1
      this.size += piece.length + Number(isWhole)
      if (this.size > this.maxEventLength) {
        throw new WireError("an event", { name: "maxEntityBytes", max: this.maxEventLength })
      }
      this.partialLine += piece
      if (!isWhole) return
      this.readLine(this.partialLine, events)
      this.partialLine = ""
    })
  }

  private readLine(line: string, events: Array<SseEvent>): void {
    if (line === "") {
      if (this.data.length > 0) events.push({ event: this.event || "message", data: this.data.join("\n") })
      this.event = ""
      this.data = []
      this.size = 0
      return
    }
    const colon = line.indexOf(":")
    const field = colon < 0 ? line : line.slice(0, colon)
    const value = colon < 0 ? "" : line.slice(line[colon + 1] === " " ? colon + 2 : colon + 1)
    if (field === "event") this.event = value
    else if (field === "data") this.data.push(value)
  }
}

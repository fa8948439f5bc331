import type { ChunkParser, Parsed } from "./entityReader.js"
import { attempt, WireError } from "./WireError.js"

const LINE_BREAK = /\r\n|\r|\n/

/** One server-sent event. */
export interface SseEvent {
  readonly event: string
  readonly data: string
}

/** An event as text. Every line of `data` gets its own field, so no payload can forge an event. */
export const formatEvent = (event: string, data: string): string => {
  // A reader drops one space after the colon.
  const lines = data.split(LINE_BREAK).map((line) => `data:${line.startsWith(" ") ? " " : ""}${line}\n`)
  return `event: ${event}\n${lines.join("")}\n`
}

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
      if ((this.size += piece.length + Number(isWhole)) > this.maxEventLength) {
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

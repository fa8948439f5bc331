import { decodeRange, decodeStrict, EMPTY, joinBytes, view } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import { CLOSE_ARRAY, OPEN_ARRAY, scanValue, skipSpace, withoutSpace } from "../../wire/jsonScanner.js"

const LF = 10
const CR = 13
const SPACE = 32
const TAB = 9
const COMMA = 44
/** A longer record is scanned again only when its buffer has doubled, which keeps the time linear. */
const SHORT_RECORD_BYTES = 1024 * 1024

/** One record, with the line that it starts on. */
export interface InputRecord {
  readonly bytes: Uint8Array
  readonly line: number
}

/** What is wrong with the input, and where. */
export interface InputProblem {
  readonly line: number
  readonly detail: string
}

type Step = "Next" | "NeedsMore" | InputProblem

const countLines = (bytes: Uint8Array, from: number, to: number) => {
  let lines = 0
  for (let at = from; at < to; at++) {
    const byte = bytes[at]!
    if (byte <= CR && (byte === LF || (byte === CR && bytes[at + 1] !== LF))) lines++
  }
  return lines
}

const skipBlanks = (bytes: Uint8Array, from: number) => {
  let at = from
  while (bytes[at] === SPACE || bytes[at] === TAB) at++
  return at
}

/**
 * Cuts UTF-8 JSON Lines, or one JSON array, into records without decoding them. A record on one line keeps every byte.
 * One that spans lines loses the white space between its tokens, so that pretty-printing makes no difference.
 */
export class RecordReader {
  private place: "start" | "lines" | "firstElement" | "element" | "afterArray" = "start"
  private waiting: Array<Uint8Array> = []
  private waitingBytes = 0
  private bytes = EMPTY
  private at = 0
  private line = 1
  private isLast = false

  constructor(private readonly maxRecordBytes: number) {}

  /** Whether the input is one array. */
  get isArray(): boolean {
    return this.place !== "start" && this.place !== "lines"
  }

  /** The records that this chunk completes. They are good even if a problem follows them. */
  write(chunk: Uint8Array, isLast: boolean): { records: Array<InputRecord>; problem: InputProblem | undefined } {
    const records: Array<InputRecord> = []
    const held = this.bytes.length - this.at
    this.waiting.push(chunk)
    this.waitingBytes += chunk.length
    const isWorthScanning = isLast || held < SHORT_RECORD_BYTES || this.waitingBytes >= held
      || held + this.waitingBytes > this.maxRecordBytes
    if (!isWorthScanning) return { records, problem: undefined }
    this.bytes = joinBytes([this.bytes.subarray(this.at), ...this.waiting.splice(0)])
    this.at = this.waitingBytes = 0
    this.isLast = isLast

    let step: Step
    do step = this.step(records)
    while (step === "Next")
    if (step !== "NeedsMore") return { records, problem: step }
    return { records, problem: this.bytes.length - this.at > this.maxRecordBytes + 2 ? this.tooLarge() : undefined }
  }

  private step(records: Array<InputRecord>): Step {
    const { bytes, isLast } = this
    const start = skipSpace(bytes, this.at)
    if (start === bytes.length) {
      // A CR is left for the LF that may follow it.
      this.moveTo(Math.max(this.at, bytes[start - 1] === CR ? start - 1 : start))
      const isInArray = this.place === "firstElement" || this.place === "element"
      return isLast && isInArray
        ? { line: this.line, detail: "the input ends before the array is closed" }
        : "NeedsMore"
    }
    this.moveTo(start)
    // Files that were joined have a byte-order mark each.
    if (bytes[start] === 0xef && bytes.length - start < 3 && !isLast) return "NeedsMore"
    if (bytes[start] === 0xef && bytes[start + 1] === 0xbb && bytes[start + 2] === 0xbf) return this.moveTo(start + 3)
    if (this.place === "start") return this.chooseFormat()
    if (this.place === "afterArray") return this.unexpected(start, "after the end of the array")
    if (this.place === "firstElement" && bytes[start] === CLOSE_ARRAY) {
      this.place = "afterArray"
      return this.moveTo(start + 1)
    }
    return this.readRecord(records)
  }

  /** A first line that is a whole array, with more lines after it, is JSON Lines whose records are arrays. */
  private chooseFormat(): Step {
    const { at, bytes } = this
    let isArray = bytes[at] === OPEN_ARRAY
    if (isArray) {
      const end = scanValue(bytes, at)
      const stop = end < 0 ? ~end : end
      const isOneLine = countLines(bytes, at, stop) === 0
      const isAll = skipSpace(bytes, stop) === bytes.length
      if (isOneLine && isAll && !this.isLast && bytes.length - at < SHORT_RECORD_BYTES) return "NeedsMore"
      isArray = end < 0 || !isOneLine || isAll || stop - at >= SHORT_RECORD_BYTES
    }
    this.place = isArray ? "firstElement" : "lines"
    return this.moveTo(isArray ? at + 1 : at)
  }

  private readRecord(records: Array<InputRecord>): Step {
    const { at, bytes, isLast } = this
    const end = scanValue(bytes, at)
    if (end < 0) {
      if (~end >= bytes.length) {
        return isLast ? { line: this.line, detail: "the input ends inside this record" } : "NeedsMore"
      }
      return this.unexpected(~end, "in this record")
    }
    if (end - at > this.maxRecordBytes) return this.tooLarge()
    // A record counts only with what ends it: "12" may go on as "123", and "{} x" is not a record.
    const isLines = this.place === "lines"
    const after = isLines ? skipBlanks(bytes, end) : skipSpace(bytes, end)
    const ender = bytes[after]
    if (ender === undefined && !isLast) return "NeedsMore"
    if (ender === undefined && !isLines) return { line: this.line, detail: "the input ends before the array is closed" }
    if (isLines ? ender !== undefined && ender !== LF && ender !== CR : ender !== COMMA && ender !== CLOSE_ARRAY) {
      return this.unexpected(after, "after this record")
    }
    const { line } = this
    const record = view(bytes, at, end)
    this.moveTo(end)
    records.push({ line, bytes: this.line === line ? record : withoutSpace(record) })
    if (isLines) return "Next"
    this.place = ender === COMMA ? "element" : "afterArray"
    return this.moveTo(after + 1)
  }

  private moveTo(position: number): "Next" {
    this.line += countLines(this.bytes, this.at, position)
    this.at = position
    return "Next"
  }

  private tooLarge(): InputProblem {
    return { line: this.line, detail: `this record is larger than --max-entity-bytes (${this.maxRecordBytes})` }
  }

  private unexpected(position: number, where: string): Step {
    const { bytes, line } = this
    // The rest of a character may be in the next chunk.
    if (bytes[position]! >= 0x80 && bytes.length - position < 4 && !this.isLast) return "NeedsMore"
    const foundOn = line + countLines(bytes, this.at, position)
    const isText = [1, 2, 3, 4].some((length) =>
      decodeStrict(bytes.subarray(position, position + length)) !== undefined
    )
    if (!isText) {
      const byte = bytes[position]!.toString(16).toUpperCase()
      const detail = `the text is not valid UTF-8 or UTF-16 (byte 0x${byte}); if the file is in a legacy code page `
        + `such as Windows-1252, save it as UTF-8`
      return { line: foundOn, detail }
    }
    const [character = ""] = decodeRange(bytes, position, Math.min(bytes.length, position + 4))
    const what = character === "\n" || character === "\r" ? "line break" : quoted(character)
    return {
      line,
      detail: `not valid JSON: unexpected ${what} ${where}${foundOn === line ? "" : ` (on line ${foundOn})`}`
    }
  }
}

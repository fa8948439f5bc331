import { decodeRange, decodeStrict, EMPTY, joinBytes, matchLength, view } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import { CLOSE_ARRAY, OPEN_ARRAY, scanValue, skipSpace, withoutSpace } from "../../wire/jsonScanner.js"
import { RecordEnd } from "./RecordEnd.js"

// The input of `publish` is JSON Lines or one JSON array, of any size, in chunks that may end anywhere. Records must keep
// their bytes, and a problem must name its line. `write` adds a chunk to the unread bytes and then takes steps until one
// needs more input or finds a problem. A record that is not complete yet is scanned again from its start later.
//
//   State          Expects                                   Then
//   start          enough input to tell the format           lines or firstElement
//   lines          a record, and the end of its line         lines
//   firstElement   `]`, or a record and then `,` or `]`      element after `,`, afterArray after `]`
//   element        a record, and then `,` or `]`             the same as for firstElement
//   afterArray     only white space

const LF = 10
const CR = 13
const SPACE = 32
const TAB = 9
const COMMA = 44
/** Files that were joined have one each, so it is skipped before any record. */
const BYTE_ORDER_MARK = Uint8Array.of(0xef, 0xbb, 0xbf)
/** A longer record is scanned again only when its end has come or its buffer has doubled, which keeps the time linear. */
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

/** What a step says: take the next one, wait for another chunk, or stop at this problem. */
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

/** What finds the end of a long record, unless that has come already or has no bracket or quote to tell it by. */
const followIfLong = (unread: Uint8Array) => {
  if (unread.length < SHORT_RECORD_BYTES) return undefined
  const end = new RecordEnd()
  end.write(unread)
  return end.isFound ? undefined : end
}

/**
 * Cuts UTF-8 JSON Lines, or one JSON array, into records without decoding them. A record on one line keeps every byte.
 * One that spans lines loses the white space between its tokens, so that pretty-printing makes no difference.
 */
export class RecordReader {
  private state: "start" | "lines" | "firstElement" | "element" | "afterArray" = "start"
  /** Chunks that have not been joined to `bytes` yet. */
  private waiting: Array<Uint8Array> = []
  private waitingBytes = 0
  private bytes = EMPTY
  /** The first unread position in `bytes`, which is on line `line` of the input. */
  private at = 0
  private line = 1
  private isLast = false
  /** Follows the unread record, while that is a long one. */
  private longRecord: RecordEnd | undefined

  constructor(
    private readonly maxRecordBytes: number,
    private readonly whenTooLarge = `this record is larger than --max-entity-bytes (${maxRecordBytes})`
  ) {}

  /** Whether the input is one array. */
  get isArray(): boolean {
    return this.state !== "start" && this.state !== "lines"
  }

  /** The records that this chunk completes. They are good even if a problem follows them. */
  write(chunk: Uint8Array, isLast: boolean): { records: Array<InputRecord>; problem: InputProblem | undefined } {
    const records: Array<InputRecord> = []
    this.waiting.push(chunk)
    this.waitingBytes += chunk.length
    const { longRecord } = this
    longRecord?.write(chunk)
    if (longRecord && longRecord.length > this.maxRecordBytes) return { records, problem: this.tooLarge() }
    if (!isLast && !this.isWorthScanning()) return { records, problem: undefined }
    this.bytes = joinBytes([this.bytes.subarray(this.at), ...this.waiting.splice(0)])
    this.at = 0
    this.waitingBytes = 0
    this.isLast = isLast

    let step: Step
    do step = this.step(records)
    while (step === "Next")
    if (step !== "NeedsMore") return { records, problem: step }
    this.longRecord = followIfLong(this.bytes.subarray(this.at))
    const isTooLarge = this.bytes.length - this.at > this.maxRecordBytes + 2
    return { records, problem: isTooLarge ? this.tooLarge() : undefined }
  }

  private isWorthScanning(): boolean {
    if (this.longRecord) return this.longRecord.isFound
    const unreadBytes = this.bytes.length - this.at
    return unreadBytes < SHORT_RECORD_BYTES || this.waitingBytes >= unreadBytes
      || unreadBytes + this.waitingBytes > this.maxRecordBytes
  }

  private step(records: Array<InputRecord>): Step {
    const { bytes, isLast } = this
    const start = skipSpace(bytes, this.at)
    if (start === bytes.length) return this.skipTrailingSpace()
    this.moveTo(start)
    if (bytes[start] === BYTE_ORDER_MARK[0]) {
      const { length } = BYTE_ORDER_MARK
      if (bytes.length - start < length && !isLast) return "NeedsMore"
      if (matchLength(bytes, start, BYTE_ORDER_MARK, 0) === length) return this.moveTo(start + length)
    }
    if (this.state === "start") return this.chooseFormat()
    if (this.state === "afterArray") return this.unexpected(start, "after the end of the array")
    if (this.state === "firstElement" && bytes[start] === CLOSE_ARRAY) {
      this.state = "afterArray"
      return this.moveTo(start + 1)
    }
    return this.readRecord(records)
  }

  /** The step for when only white space is unread. */
  private skipTrailingSpace(): Step {
    const { at, bytes, isLast } = this
    // A last CR stays unread, so that it counts as one line break together with an LF in the next chunk.
    const end = bytes[bytes.length - 1] === CR ? bytes.length - 1 : bytes.length
    this.moveTo(Math.max(at, end))
    const isInArray = this.state === "firstElement" || this.state === "element"
    return isLast && isInArray ? this.unclosedArray() : "NeedsMore"
  }

  /** A first line that is a whole array, with more lines after it, is JSON Lines whose records are arrays. */
  private chooseFormat(): Step {
    const { at, bytes } = this
    let isArray = bytes[at] === OPEN_ARRAY
    if (isArray) {
      const end = scanValue(bytes, at)
      const stop = end < 0 ? ~end : end
      const isOneLine = countLines(bytes, at, stop) === 0
      const isWholeInput = skipSpace(bytes, stop) === bytes.length
      if (isOneLine && isWholeInput && !this.isLast && bytes.length - at < SHORT_RECORD_BYTES) return "NeedsMore"
      isArray = end < 0 || !isOneLine || isWholeInput || stop - at >= SHORT_RECORD_BYTES
    }
    this.state = isArray ? "firstElement" : "lines"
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
    return this.state === "lines" ? this.endLine(end, records) : this.endElement(end, records)
  }

  /** Takes the record that ends at `end`, if its line ends there too. */
  private endLine(end: number, records: Array<InputRecord>): Step {
    const after = skipBlanks(this.bytes, end)
    const terminator = this.bytes[after]
    if (terminator === undefined) {
      if (!this.isLast) return "NeedsMore"
    } else if (terminator !== LF && terminator !== CR) {
      return this.unexpected(after, "after this record")
    }
    records.push(this.takeRecord(end))
    return "Next"
  }

  /** Takes the record that ends at `end`, if a comma or the end of the array follows it. */
  private endElement(end: number, records: Array<InputRecord>): Step {
    const after = skipSpace(this.bytes, end)
    const terminator = this.bytes[after]
    if (terminator === undefined) return this.isLast ? this.unclosedArray() : "NeedsMore"
    if (terminator !== COMMA && terminator !== CLOSE_ARRAY) return this.unexpected(after, "after this record")
    records.push(this.takeRecord(end))
    this.state = terminator === COMMA ? "element" : "afterArray"
    return this.moveTo(after + 1)
  }

  private takeRecord(end: number): InputRecord {
    const { line } = this
    const record = view(this.bytes, this.at, end)
    this.moveTo(end)
    return { line, bytes: this.line === line ? record : withoutSpace(record) }
  }

  private moveTo(position: number): "Next" {
    this.line += countLines(this.bytes, this.at, position)
    this.at = position
    return "Next"
  }

  private unclosedArray(): InputProblem {
    return { line: this.line, detail: "the input ends before the array is closed" }
  }

  private tooLarge(): InputProblem {
    return { line: this.line, detail: this.whenTooLarge }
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

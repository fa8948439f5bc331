// Turns a row's text, such as `(1,"a b",)`, into the bytes of its JSON in one pass. `fieldsOfRow`, `jsonOfPostgres` and
// `rowWriter` give the same through several strings for each value, which keeps the garbage collector busier than all
// else in a seed. Numbers, text and times in UTC are copied here, and any other value is left to `jsonOfPostgres`.

import { allocate, EMPTY, encodeUtf8, matchLength, writeUtf8 } from "../../internal/bytes.js"
import type { ColumnDescription } from "../../model/TableDescription.js"
import { omitsNull } from "../rowJson.js"
import { isPlainText, jsonOfPostgres, readQuoted } from "./postgresValues.js"

const QUOTE = 0x22
const BACKSLASH = 0x5c
const COMMA = 0x2c
const SPACE = 0x20
const OPEN_BRACE = 0x7b
const CLOSE_BRACE = 0x7d
const LETTER_T = 0x54
const LETTER_Z = 0x5a
const FIRST_NON_ASCII = 0x80
const DATE_LENGTH = "2025-03-01".length
const UTC_ZONE = encodeUtf8("+00")

/** The engine's own string functions are quicker for a longer row. */
const LONGEST_ROW = 2048
/** Rows share blocks of memory, which grow to this size. The first is small, since a batch may have one row. */
const LARGEST_BLOCK_BYTES = 64 * 1024
/** A call into Node costs as much as copying this many characters. */
const SHORT_TEXT = 32

/** How a value is copied. One of the key is `Other`, since its JSON is also needed as a string. */
type Form = "Number" | "Text" | "Time" | "Other"

interface Member {
  readonly column: ColumnDescription
  /** With its quotes and its colon. */
  readonly name: Uint8Array
  /** Negative if the key does not have it. */
  readonly placeInKey: number
  readonly form: Form
}

const formOf = ({ isArray, kind }: ColumnDescription): Form => {
  if (isArray) return "Other"
  if (kind === "integer") return "Number"
  if (kind === "timestamptz") return "Time"
  return isPlainText(kind) ? "Text" : "Other"
}

/** Copies characters. False if it has stopped at one that JSON would escape or UTF-8 would widen. */
const copyPlain = (text: string, from: number, to: number, target: Uint8Array, start: number): boolean => {
  for (let at = from; at < to; at++) {
    const code = text.charCodeAt(at)
    if (code < SPACE || code >= FIRST_NON_ASCII || code === QUOTE || code === BACKSLASH) return false
    target[start + at - from] = code
  }
  return true
}

/** Gives the end of what it has written, which is past the target's if there is no room. */
const writeText = (text: string, target: Uint8Array, start: number): number => {
  if (text.length <= SHORT_TEXT && copyPlain(text, 0, text.length, target, start)) return start + text.length
  return start + text.length * 3 > target.length ? target.length + 1 : start + writeUtf8(text, target, start)
}

/** Makes a JSON string of the `length` bytes after `start`, and gives its end. Undefined for a time of another form. */
const closeString = (form: Form, block: Uint8Array, start: number, length: number): number | undefined => {
  let end = start + 1 + length
  if (form === "Time") {
    end -= UTC_ZONE.length
    const isUtc = length > DATE_LENGTH && block[start + 1 + DATE_LENGTH] === SPACE
      && matchLength(block, end, UTC_ZONE, 0) === UTC_ZONE.length
    if (!isUtc) return undefined
    block[start + 1 + DATE_LENGTH] = LETTER_T
    block[end++] = LETTER_Z
  }
  block[start] = QUOTE
  block[end] = QUOTE
  return end + 1
}

/** Writes the JSON of rows with these columns. Its fields describe the last row, until `encode` is called again. */
export class RowEncoder {
  /** The row is in here, from `start` to `end`. Those bytes are never written again. */
  block = EMPTY
  start = 0
  end = 0
  /** The JSON of each column of the key. */
  readonly keyValues: Array<string>
  /** Whether a JSON column is NULL, and so has no member. */
  omitsMember = false

  private written = 0
  private readonly members: ReadonlyArray<Member>
  /** What a row's JSON has beyond its values, at most. */
  private readonly fixedBytes: number

  constructor(columns: ReadonlyArray<ColumnDescription>, key: ReadonlyArray<string>) {
    this.keyValues = key.map(() => "")
    this.members = columns.map((column) => ({
      column,
      name: Uint8Array.from(encodeUtf8(`${JSON.stringify(column.name)}:`)),
      placeInKey: key.indexOf(column.name),
      form: key.includes(column.name) ? "Other" : formOf(column)
    }))
    this.fixedBytes = this.members.reduce((sum, { name }) => sum + name.length + ",null".length, "{}".length)
  }

  /** False if it leaves the row to the slower way: it is long, grows very much as JSON, or has NULL in its key. */
  encode(text: string): boolean {
    if (text.length > LONGEST_ROW) return false
    this.reserve(this.fixedBytes + text.length * 4)
    this.omitsMember = false
    this.block[this.end] = OPEN_BRACE
    this.written = this.end + 1
    let at = 1
    for (const member of this.members) {
      const isNull = at >= text.length - 1 || text.charCodeAt(at) === COMMA
      if (isNull && member.placeInKey >= 0) return false
      if (isNull) this.writeNull(member)
      else at = this.writeField(member, text, at)
      at++
    }
    this.block[this.written++] = CLOSE_BRACE
    // A typed array ignores what is written past its end.
    if (this.written > this.block.length) return false
    this.start = this.end
    this.end = this.written
    return true
  }

  private writeName({ name }: Member): void {
    const { block } = this
    let { written } = this
    if (written > this.end + 1) block[written++] = COMMA
    for (let index = 0; index < name.length; index++) block[written++] = name[index]!
    this.written = written
  }

  private writeNull(member: Member): void {
    if (omitsNull(member.column)) {
      this.omitsMember = true
      return
    }
    this.writeName(member)
    this.written = writeText("null", this.block, this.written)
  }

  /** Gives the end of the field that starts at `at`. */
  private writeField(member: Member, text: string, at: number): number {
    this.writeName(member)
    if (text.charCodeAt(at) === QUOTE) {
      const quote = text.indexOf('"', at + 1)
      const isCopied = text.charCodeAt(quote + 1) !== QUOTE && this.copy(member.form, text, at + 1, quote)
      if (isCopied) return quote + 1
      const [field, end] = readQuoted(text, at)
      this.convert(member, field)
      return end
    }
    let end = at
    while (end < text.length - 1 && text.charCodeAt(end) !== COMMA) end++
    if (!this.copy(member.form, text, at, end)) this.convert(member, text.slice(at, end))
    return end
  }

  /** False if the value's JSON takes more than a copy of its text. */
  private copy(form: Form, text: string, from: number, to: number): boolean {
    if (form === "Other") return false
    const { block, written } = this
    const isBare = form === "Number"
    if (!copyPlain(text, from, to, block, isBare ? written : written + 1)) return false
    const end = isBare ? written + to - from : closeString(form, block, written, to - from)
    this.written = end ?? written
    return end !== undefined
  }

  private convert({ column, placeInKey }: Member, field: string): void {
    const json = jsonOfPostgres(column, field)
    if (placeInKey >= 0) this.keyValues[placeInKey] = json
    this.written = writeText(json, this.block, this.written)
  }

  private reserve(bytes: number): void {
    if (this.end + bytes <= this.block.length) return
    this.block = allocate(Math.max(bytes, Math.min(this.block.length * 2, LARGEST_BLOCK_BYTES)))
    this.end = 0
  }
}

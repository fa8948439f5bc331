// Making strings and arrays of rows, and collecting them again, costs more than writing them. Yet nearly every
// captured row is flat JSON with its fields in a known order, whose values are the very text that PostgreSQL reads. So
// those bytes are copied from each body into one array for each column, in the binary format of `text[]`, which needs no
// quoting. A record of any other form is left to the general way, so nothing here has to say what is wrong with one.
import type { TableColumn } from "../../../database/catalog.js"
import { encodeUtf8, matchLength } from "../../../internal/bytes.js"
import type { MemoryBody } from "../../../model/internal/bodyMemory.js"
import { tableOfArrays } from "./postgresCells.js"

/** A record's key and its body, or undefined if it is deleted. */
export type KeyedBody = readonly [key: string, body: MemoryBody | undefined]

/** Some rows as the SQL of a table `v` and its parameters, and the records that are not among them. */
export interface PackedRows {
  readonly count: number
  readonly rowsTable: string
  readonly arrays: ReadonlyArray<Uint8Array>
  readonly others: ReadonlyArray<KeyedBody>
}

const QUOTE = 0x22
const PLUS = 0x2b
const MINUS = 0x2d
const DOT = 0x2e
const ZERO = 0x30
const NINE = 0x39
const UPPER_Z = 0x5a
const BACKSLASH = 0x5c
const LOWER_N = 0x6e
const CLOSE_OBJECT = 0x7d
const FIRST_PRINTABLE = 0x20
const LAST_ASCII = 0x7f
const WORDS = ["null", "true", "false"].map((word) => encodeUtf8(word))
const DATE_LENGTH = "2000-01-01".length

/** The number of dimensions, a flag for NULLs, the elements' type, their number, and the index of the first. */
const ARRAY_HEADER_BYTES = 20
const TEXT_OID = 25
const LENGTH_BYTES = 4
const NULL_LENGTH = -1
/** Up to this length, a loop copies faster than a call. */
const SHORT_VALUE = 100

const digitsEnd = (bytes: Uint8Array, start: number) => {
  let at = start
  while (at < bytes.length && bytes[at]! >= ZERO && bytes[at]! <= NINE) at++
  return at
}

/** Where a string without escapes, a number without an exponent or a word ends. It is -1 for anything else. */
const plainValueEnd = (bytes: Uint8Array, start: number): number => {
  if (bytes[start] === QUOTE) {
    for (let at = start + 1; at < bytes.length; at++) {
      const byte = bytes[at]!
      if (byte === QUOTE) return at + 1
      if (byte === BACKSLASH || byte < FIRST_PRINTABLE) return -1
    }
    return -1
  }
  const first = bytes[start] === MINUS ? start + 1 : start
  const wholeEnd = bytes[first] === ZERO ? first + 1 : digitsEnd(bytes, first)
  if (wholeEnd === first) {
    for (const word of WORDS) if (matchLength(bytes, start, word, 0) === word.length) return start + word.length
    return -1
  }
  if (bytes[wholeEnd] !== DOT) return wholeEnd
  const end = digitsEnd(bytes, wholeEnd + 1)
  return end > wholeEnd + 1 ? end : -1
}

/** Whether a column reads this text alike in every session. Other times have to be turned into UTC first. */
const isUnambiguous = (kind: TableColumn["kind"], bytes: Uint8Array, start: number, end: number) => {
  if (kind === "timestamptz") return bytes[end - 1] === UPPER_Z
  if (kind !== "timestamp") return true
  for (let at = start + DATE_LENGTH; at < end; at++) if (bytes[at] === PLUS || bytes[at] === MINUS) return false
  return true
}

const spells = (key: string, bytes: Uint8Array, start: number, length: number) => {
  if (key.length !== length) return false
  for (let index = 0; index < length; index++) {
    const byte = bytes[start + index]!
    if (byte > LAST_ASCII || byte !== key.charCodeAt(index)) return false
  }
  return true
}

/** One column's array. `spans` has the start and the length of each row's values, one row after another. */
const arrayOf = (bodies: ReadonlyArray<Uint8Array>, spans: Int32Array, column: number, columns: number) => {
  const step = columns * 2
  let size = ARRAY_HEADER_BYTES
  for (let row = 0; row < bodies.length; row++) size += LENGTH_BYTES + Math.max(0, spans[row * step + column * 2 + 1]!)
  const array = Buffer.allocUnsafe(size)
  const numbers = new DataView(array.buffer, array.byteOffset, size)
  const header = [1, 1, TEXT_OID, bodies.length, 1]
  header.forEach((number, index) => numbers.setInt32(index * LENGTH_BYTES, number))
  let at = ARRAY_HEADER_BYTES
  for (let row = 0; row < bodies.length; row++) {
    const bytes = bodies[row]!
    const start = spans[row * step + column * 2]!
    const length = spans[row * step + column * 2 + 1]!
    numbers.setInt32(at, length)
    at += LENGTH_BYTES
    if (length > SHORT_VALUE) array.set(bytes.subarray(start, start + length), at)
    else for (let index = 0; index < length; index++) array[at + index] = bytes[start + index]!
    at += Math.max(0, length)
  }
  return array
}

/** Whether a column's values are packed as they are spelt. */
export const isPackable = ({ isArray, kind }: TableColumn): boolean => !isArray && kind !== "json" && kind !== "bytes"

/** Packs the records that have just these fields, and whose key is the value of the one at `keyIndex`. */
export const packRows = (
  columns: ReadonlyArray<TableColumn>,
  fields: ReadonlyArray<string>,
  keyIndex: number,
  records: ReadonlyArray<KeyedBody>
): PackedRows => {
  const labels = fields.map((field, index) => encodeUtf8(`${index === 0 ? "{" : ","}${JSON.stringify(field)}:`))
  const kinds = columns.map(({ kind }) => kind)
  const spans = new Int32Array(records.length * columns.length * 2)
  const bodies: Array<Uint8Array> = []
  const others: Array<KeyedBody> = []

  const findValues = (key: string, bytes: Uint8Array): boolean => {
    let span = bodies.length * labels.length * 2
    let at = 0
    for (let index = 0; index < labels.length; index++) {
      const label = labels[index]!
      if (matchLength(bytes, at, label, 0) < label.length) return false
      const first = at + label.length
      at = plainValueEnd(bytes, first)
      if (at < 0) return false
      const quotes = bytes[first] === QUOTE ? 1 : 0
      const start = first + quotes
      const length = bytes[first] === LOWER_N ? NULL_LENGTH : at - quotes - start
      if (length !== NULL_LENGTH && !isUnambiguous(kinds[index]!, bytes, start, start + length)) return false
      if (index === keyIndex && !spells(key, bytes, start, length)) return false
      spans[span++] = start
      spans[span++] = length
    }
    return at === bytes.length - 1 && bytes[at] === CLOSE_OBJECT
  }

  for (const record of records) {
    const bytes = record[1]?.bytes()
    if (bytes && findValues(record[0], bytes)) bodies.push(bytes)
    else others.push(record)
  }
  const arrays = columns.map((_, column) => arrayOf(bodies, spans, column, columns.length))
  return { count: bodies.length, rowsTable: tableOfArrays(columns, bodies.length, () => "text"), arrays, others }
}

import { decodeRange } from "../internal/bytes.js"

// `JSON.parse` rounds large integers and forgets how a value was written, but records must keep their bytes. So this
// file only checks JSON and finds where its values start and end.
//
// Each `scan…` function takes the position where something starts and gives a `ScanResult`. Nothing is thrown, and
// `scanValue` keeps its own stack, so that no nesting can overflow the call stack. The functions after it use the scans
// to take arrays and objects apart.

export const QUOTE = 34
export const BACKSLASH = 92
const COMMA = 44
const COLON = 58
const MINUS = 45
const PLUS = 43
const DOT = 46
const ZERO = 48
const NINE = 57
const SPACE = 32
const LF = 10
const CR = 13
const TAB = 9
const UPPER_E = 69
const LOWER_A = 97
const LOWER_E = 101
const LOWER_F = 102
const LOWER_N = 110
const LOWER_T = 116
const LOWER_U = 117
/** Setting this bit turns an ASCII letter into lower case. */
const LOWER_CASE_BIT = 32
const FIRST_NON_ASCII = 128
/** In ASCII, `]` is this far after `[`, and so is `}` after `{`. */
const OPENER_TO_CLOSER = 2

/** The bytes that open and close JSON's containers. */
export const OPEN_ARRAY = 91
export const CLOSE_ARRAY = 93
export const OPEN_OBJECT = 123
export const CLOSE_OBJECT = 125

/** A scan's result is the position after the value or, if negative, `~position` of the first byte that is wrong. */
export type ScanResult = number

const isSpace = (byte: number | undefined) => byte === SPACE || byte === LF || byte === CR || byte === TAB
const isDigit = (byte: number | undefined) => byte !== undefined && byte >= ZERO && byte <= NINE
const isHex = (byte: number | undefined) =>
  isDigit(byte) || (byte !== undefined && (byte | LOWER_CASE_BIT) >= LOWER_A && (byte | LOWER_CASE_BIT) <= LOWER_F)

/** The first position at or after `from` that is not white space. */
export const skipSpace = (bytes: Uint8Array, from: number): number => {
  let at = from
  while (isSpace(bytes[at])) at++
  return at
}

/** The number of bytes in the UTF-8 character that starts with `lead`. */
const multibyteLength = (lead: number) => {
  if (lead < 0xe0) return 2
  return lead < 0xf0 ? 3 : 4
}

/** Scans a UTF-8 character that is not ASCII. */
const scanMultibyte = (bytes: Uint8Array, from: number): ScanResult => {
  const lead = bytes[from]!
  if (lead < 0xc2 || lead > 0xf4) return ~from
  const length = multibyteLength(lead)
  // The second byte's range rules out overlong forms, surrogates and code points past the last.
  let low = 0x80
  let high = 0xbf
  if (lead === 0xe0) low = 0xa0
  else if (lead === 0xed) high = 0x9f
  else if (lead === 0xf0) low = 0x90
  else if (lead === 0xf4) high = 0x8f
  for (let at = from + 1; at < from + length; at++) {
    const byte = bytes[at]
    if (byte === undefined) return ~at
    if (byte < low || byte > high) return ~from
    low = 0x80
    high = 0xbf
  }
  return from + length
}

const SIMPLE_ESCAPES = new Set(Array.from('"\\/bfnrt', (character) => character.charCodeAt(0)))

const scanEscape = (bytes: Uint8Array, from: number): ScanResult => {
  if (bytes[from + 1] !== LOWER_U) return SIMPLE_ESCAPES.has(bytes[from + 1] ?? 0) ? from + 2 : ~(from + 1)
  for (let at = from + 2; at < from + 6; at++) if (!isHex(bytes[at])) return ~at
  return from + 6
}

/** Scans a string from its opening quote. */
export const scanString = (bytes: Uint8Array, from: number): ScanResult => {
  if (bytes[from] !== QUOTE) return ~from
  let at = from + 1
  while (at >= 0 && at < bytes.length) {
    const byte = bytes[at]!
    if (byte === QUOTE) return at + 1
    if (byte < SPACE) return ~at
    if (byte === BACKSLASH) at = scanEscape(bytes, at)
    else if (byte < FIRST_NON_ASCII) at++
    else at = scanMultibyte(bytes, at)
  }
  return at < 0 ? at : ~at
}

const scanDigits = (bytes: Uint8Array, from: number): ScanResult => {
  let at = from
  while (isDigit(bytes[at])) at++
  return at === from ? ~at : at
}

const scanNumber = (bytes: Uint8Array, from: number): ScanResult => {
  let at = bytes[from] === MINUS ? from + 1 : from
  at = bytes[at] === ZERO ? at + 1 : scanDigits(bytes, at)
  if (at >= 0 && bytes[at] === DOT) at = scanDigits(bytes, at + 1)
  if (at >= 0 && (bytes[at] === LOWER_E || bytes[at] === UPPER_E)) {
    at = scanDigits(bytes, bytes[at + 1] === PLUS || bytes[at + 1] === MINUS ? at + 2 : at + 1)
  }
  return at
}

const scanScalar = (bytes: Uint8Array, from: number): ScanResult => {
  const first = bytes[from]
  if (first === QUOTE) return scanString(bytes, from)
  if (first === LOWER_T) return scanWord(bytes, from, "true")
  if (first === LOWER_F) return scanWord(bytes, from, "false")
  if (first === LOWER_N) return scanWord(bytes, from, "null")
  return scanNumber(bytes, from)
}

/** Scans a word whose first letter is known to match. */
const scanWord = (bytes: Uint8Array, from: number, word: string): ScanResult => {
  for (let index = 1; index < word.length; index++) {
    if (bytes[from + index] !== word.charCodeAt(index)) return ~(from + index)
  }
  return from + word.length
}

/** Scans a member's name and its colon. */
const scanName = (bytes: Uint8Array, from: number): ScanResult => {
  const end = scanString(bytes, skipSpace(bytes, from))
  if (end < 0) return end
  const colon = skipSpace(bytes, end)
  return bytes[colon] === COLON ? colon + 1 : ~colon
}

/** The stack of the bytes that close the open containers. Scans can share it, because none runs inside another. */
const SHALLOW_CLOSERS = new Uint8Array(1024)

/** Scans one RFC 8259 value in valid UTF-8, nested to any depth. An error at `bytes.length` means it is cut short. */
export const scanValue = (bytes: Uint8Array, from: number): ScanResult => {
  let closers = SHALLOW_CLOSERS
  let depth = 0
  let at = from
  while (at >= 0) {
    at = skipSpace(bytes, at)
    const first = bytes[at]
    if (first === OPEN_ARRAY || first === OPEN_OBJECT) {
      const closer = first + OPENER_TO_CLOSER
      at = skipSpace(bytes, at + 1)
      if (bytes[at] !== closer) {
        if (depth === closers.length) closers = grown(closers, Math.min(depth * 16, depth + bytes.length - at + 1))
        closers[depth++] = closer
        if (closer === CLOSE_OBJECT) at = scanName(bytes, at)
        continue
      }
      at++
    } else {
      at = scanScalar(bytes, at)
      if (at < 0) break
    }
    // A value has ended, and so may the containers around it.
    while (depth > 0) {
      at = skipSpace(bytes, at)
      if (bytes[at] !== closers[depth - 1]) break
      depth--
      at++
    }
    if (depth === 0) break
    if (bytes[at] !== COMMA) return ~at
    at = closers[depth - 1] === CLOSE_OBJECT ? scanName(bytes, at + 1) : at + 1
  }
  return at
}

const grown = (bytes: Uint8Array, length: number) => {
  const larger = new Uint8Array(length)
  larger.set(bytes)
  return larger
}

/** Whether the bytes are exactly one JSON value. */
export const isJson = (bytes: Uint8Array): boolean => {
  const end = scanValue(bytes, 0)
  return end >= 0 && skipSpace(bytes, end) === bytes.length
}

/** Whether the bytes are the start of a JSON value, and no more. */
export const isCutShort = (bytes: Uint8Array): boolean => ~scanValue(bytes, 0) >= bytes.length

/** Calls `read` at each item of the container that is all of `bytes`. False if that is not valid JSON. */
const eachItem = (bytes: Uint8Array, opener: number, read: (at: number) => ScanResult): boolean => {
  let at = skipSpace(bytes, 0)
  if (bytes[at] !== opener) return false
  at = skipSpace(bytes, at + 1)
  const closer = opener + OPENER_TO_CLOSER
  if (bytes[at] !== closer) {
    while (true) {
      const end = read(at)
      if (end < 0) return false
      at = skipSpace(bytes, end)
      if (bytes[at] !== COMMA) break
      at = skipSpace(bytes, at + 1)
    }
  }
  return bytes[at] === closer && skipSpace(bytes, at + 1) === bytes.length
}

/**
 * The messages of a JSON-mode body: an array's elements, or else the one value. Undefined if it is not JSON.
 * It stops early, with `max + 1` messages, if there are more than `max`.
 */
export const splitMessages = (bytes: Uint8Array, max = Infinity): Array<Uint8Array> | undefined => {
  const messages: Array<Uint8Array> = []
  const read = (at: number) => {
    const end = scanValue(bytes, at)
    if (end >= 0) messages.push(bytes.subarray(at, end))
    return messages.length > max ? -1 : end
  }
  const start = skipSpace(bytes, 0)
  if (bytes[start] === OPEN_ARRAY) {
    return eachItem(bytes, OPEN_ARRAY, read) || messages.length > max ? messages : undefined
  }
  const end = read(start)
  return end >= 0 && skipSpace(bytes, end) === bytes.length ? messages : undefined
}

/** A member of an object, as it was written. */
export interface Member {
  /** With its quotes. */
  readonly name: Uint8Array
  readonly value: Uint8Array
}

/** The members of a JSON object, or undefined if the bytes are anything else. */
export const splitMembers = (bytes: Uint8Array): Array<Member> | undefined => {
  const members: Array<Member> = []
  const isObject = eachItem(bytes, OPEN_OBJECT, (at) => {
    const afterColon = scanName(bytes, at)
    if (afterColon < 0) return afterColon
    const start = skipSpace(bytes, afterColon)
    const end = scanValue(bytes, start)
    if (end >= 0) members.push({ name: bytes.subarray(at, scanString(bytes, at)), value: bytes.subarray(start, end) })
    return end
  })
  return isObject ? members : undefined
}

/** Whether the JSON string from `start` to `end`, quotes included, spells `name`. It is decoded only if it has escapes. */
const spellsName = (bytes: Uint8Array, start: number, end: number, name: Uint8Array): boolean => {
  let equalBytes = 0
  let isEscaped = false
  for (let at = start + 1; at < end - 1; at++) {
    if (bytes[at] === name[at - start - 1]) equalBytes++
    isEscaped ||= bytes[at] === BACKSLASH
  }
  if (isEscaped) return JSON.parse(decodeRange(bytes, start, end)) === decodeRange(name)
  return equalBytes === name.length && equalBytes === end - start - 2
}

/** The value of the last member with this name in a valid JSON object, if it is one and has one. */
export const memberNamed = (bytes: Uint8Array, name: Uint8Array): Uint8Array | undefined => {
  let from = 0
  let to = 0
  eachItem(bytes, OPEN_OBJECT, (at) => {
    const nameEnd = scanString(bytes, at)
    const start = skipSpace(bytes, skipSpace(bytes, nameEnd) + 1)
    const end = scanValue(bytes, start)
    if (spellsName(bytes, at, nameEnd, name)) {
      from = start
      to = end
    }
    return end
  })
  return to > 0 ? bytes.subarray(from, to) : undefined
}

/** Valid JSON without the white space between its tokens. */
export const withoutSpace = (bytes: Uint8Array): Uint8Array => {
  const compact = new Uint8Array(bytes.length)
  let length = 0
  for (let at = skipSpace(bytes, 0); at < bytes.length; at = skipSpace(bytes, at)) {
    const end = bytes[at] === QUOTE ? scanString(bytes, at) : at + 1
    while (at < end) compact[length++] = bytes[at++]!
  }
  return compact.subarray(0, length)
}

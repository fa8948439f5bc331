import { copyBytes, decodeStrict, EMPTY, encodeUtf8, toBase64 } from "../../internal/bytes.js"
import type { MemoryBody } from "../../model/internal/bodyMemory.js"
import { essenceOf, isJsonMode } from "../../wire/headers/mediaType.js"
import { isJson } from "../../wire/jsonScanner.js"
import { DataFramer } from "../../wire/sse.js"

const OPEN = encodeUtf8("[")
const COMMA = encodeUtf8(",")
const CLOSE = encodeUtf8("]")
const NULL = encodeUtf8("null")

/** A feed can carry any body, such as a DELETE's empty one, but an element of a JSON array has to be JSON. */
export const asJson = (bytes: Uint8Array): Uint8Array => {
  if (isJson(bytes)) return bytes
  return bytes.length === 0 ? NULL : encodeUtf8(JSON.stringify(decodeStrict(bytes) ?? toBase64(bytes)))
}

/** Messages as a Durable Streams reader sees them: an array in JSON mode, else their bytes in a row. */
export const joinMessages = (
  contentType: string,
  messages: ReadonlyArray<{ readonly body: MemoryBody }>
): Uint8Array => {
  if (!isJsonMode(contentType)) return copyBytes(messages.flatMap(({ body }) => body.pieces()))
  const elements = messages.flatMap(({ body }, index) => [index > 0 ? COMMA : EMPTY, asJson(body.bytes())])
  return copyBytes([OPEN].concat(elements, CLOSE))
}

/** Messages that are known to be JSON, as an array. */
export const joinJson = (messages: ReadonlyArray<{ readonly body: MemoryBody }>): Uint8Array => {
  const elements = messages.flatMap(({ body }, index) => [index > 0 ? COMMA : EMPTY, ...body.pieces()])
  return copyBytes([OPEN].concat(elements, CLOSE))
}

/** Whether an event stream carries this type in base64. */
export const isBinary = (contentType: string): boolean =>
  !isJsonMode(contentType) && !essenceOf(contentType)?.startsWith("text/")

/** A multiple of three, so that pieces of base64 can be joined. */
export const EVENT_PIECE_BYTES = 3 * 16 * 1024

/** Joined messages as a data event, a piece at a time: each line gains a prefix, so it can be six times as large. */
export function* dataEvent(contentType: string, joined: Uint8Array): Generator<Uint8Array> {
  const framer = isBinary(contentType) ? undefined : new DataFramer()
  yield encodeUtf8(DataFramer.start("data"))
  for (let at = 0; at < joined.length; at += EVENT_PIECE_BYTES) {
    const piece = joined.subarray(at, at + EVENT_PIECE_BYTES)
    yield framer ? framer.frame(piece) : encodeUtf8(toBase64(piece))
  }
  yield encodeUtf8(DataFramer.END)
}

/** How many bytes a UTF-8 character has, given a first byte that is not ASCII. */
const characterLength = (firstByte: number): number => {
  if (firstByte >= 0xf0) return 4
  return firstByte >= 0xe0 ? 3 : 2
}

/** Whether bytes end with the start of a UTF-8 character. */
export const endsMidCharacter = (bytes: Uint8Array): boolean => {
  for (let back = 1; back <= 3 && back <= bytes.length; back++) {
    const byte = bytes[bytes.length - back]!
    if (byte < 0x80) return false
    if (byte >= 0xc0) return byte <= 0xf4 && back < characterLength(byte)
  }
  return false
}

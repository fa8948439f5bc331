import { EMPTY } from "../../internal/bytes.js"

/** A byte that UTF-8 never has. It marks where the input was not valid, so that the reader can name the line. */
const INVALID = Uint8Array.of(0xff)

type Encoding = "utf8" | "utf16le" | "utf16be" | "utf32"

/** JSON starts with an ASCII character, so its zero bytes tell the encoding even without a byte-order mark. */
const detect = ([a, b, c, d]: Uint8Array): Encoding => {
  const isLittleEndian = (a === 0xff && b === 0xfe) || b === 0
  if ((a === 0 && b === 0) || (isLittleEndian && c === 0 && d === 0)) return "utf32"
  if (isLittleEndian) return "utf16le"
  return (a === 0xfe && b === 0xff) || a === 0 ? "utf16be" : "utf8"
}

/** Turns a file that is UTF-8 or UTF-16 into UTF-8, a chunk at a time. UTF-8 passes through untouched. */
export class Transcoder {
  private encoding: Encoding | undefined
  private held = EMPTY

  write(chunk: Uint8Array, isLast: boolean): Uint8Array {
    if (this.encoding === "utf8") return chunk
    const bytes = Buffer.concat([this.held, chunk])
    if (this.encoding === undefined && bytes.length < 4 && !isLast) {
      this.held = bytes
      return EMPTY
    }
    this.encoding ??= detect(bytes)
    if (this.encoding === "utf8") return bytes
    if (this.encoding === "utf32") return INVALID
    return this.fromUtf16(bytes, isLast)
  }

  /** Converts the whole characters, and holds the rest back for the next chunk. */
  private fromUtf16(bytes: Buffer, isLast: boolean): Uint8Array {
    let end = bytes.length - bytes.length % 2
    const lastHighByte = bytes[this.encoding === "utf16le" ? end - 1 : end - 2] ?? 0
    // The first half of a surrogate pair waits for its second.
    if ((lastHighByte & 0xfc) === 0xd8) end -= 2
    this.held = bytes.subarray(end)
    const units = bytes.subarray(0, end)
    const text = (this.encoding === "utf16be" ? units.swap16() : units).toString("utf16le")
    const broken = text.search(/\p{Cs}/u)
    if (broken < 0 && !(isLast && this.held.length > 0)) return Buffer.from(text)
    return Buffer.concat([Buffer.from(broken < 0 ? text : text.slice(0, broken)), INVALID])
  }
}

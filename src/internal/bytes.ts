// Node's Buffer is used for speed where it exists; every function here also works without it.
const NodeBuffer = typeof Buffer === "undefined" ? undefined : Buffer

const encoder = new TextEncoder()
const lenientDecoder = new TextDecoder("utf-8", { ignoreBOM: true })
const strictDecoder = new TextDecoder("utf-8", { ignoreBOM: true, fatal: true })

/** No bytes. */
export const EMPTY: Uint8Array = new Uint8Array(0)

/** Memory that the caller fills completely. */
export const allocate = (length: number): Uint8Array =>
  NodeBuffer ? NodeBuffer.allocUnsafeSlow(length) : new Uint8Array(length)

/** The same memory in the form that `decodeRange` and `indexOfBytes` are fastest on. */
export const searchable = (bytes: Uint8Array): Uint8Array =>
  NodeBuffer && !(bytes instanceof NodeBuffer) ? NodeBuffer.from(bytes.buffer, bytes.byteOffset, bytes.length) : bytes

/** A view that is cheaper to make than a Buffer's `subarray`. */
export const view = (bytes: Uint8Array, start: number, end: number): Uint8Array =>
  new Uint8Array(bytes.buffer, bytes.byteOffset + start, end - start)

/** UTF-8 bytes, in memory that other short strings may share. */
export const encodeUtf8 = (text: string): Uint8Array => NodeBuffer ? NodeBuffer.from(text) : encoder.encode(text)

/** The length of `encodeUtf8(text)`. */
export const utf8Length = (text: string): number =>
  NodeBuffer ? NodeBuffer.byteLength(text) : encoder.encode(text).length

/** Writes UTF-8 into a target that has room for it, and returns the number of bytes. */
export const writeUtf8 = (text: string, target: Uint8Array, at: number): number =>
  NodeBuffer && target instanceof NodeBuffer
    ? target.write(text, at)
    : encoder.encodeInto(text, target.subarray(at)).written

/** Text with invalid sequences replaced. */
export const decodeRange = (bytes: Uint8Array, start = 0, end = bytes.length): string =>
  NodeBuffer && bytes instanceof NodeBuffer
    ? bytes.toString(undefined, start, end)
    : lenientDecoder.decode(view(bytes, start, end))

/** Text, or undefined if the bytes are not valid UTF-8. */
export const decodeStrict = (bytes: Uint8Array, start = 0, end = bytes.length): string | undefined => {
  // Lenient decoding is several times faster, and leaves a replacement character wherever it has mended something.
  const text = decodeRange(bytes, start, end)
  try {
    return text.includes("\ufffd") ? strictDecoder.decode(view(bytes, start, end)) : text
  } catch {
    return undefined
  }
}

/** Where `needle` next starts, or -1. */
export const indexOfBytes = (bytes: Uint8Array, needle: Uint8Array, from: number): number => {
  if (NodeBuffer && bytes instanceof NodeBuffer) return bytes.indexOf(needle, from)
  const first = needle[0] ?? 0
  for (let at = bytes.indexOf(first, from); at >= 0; at = bytes.indexOf(first, at + 1)) {
    if (matchLength(bytes, at, needle, 0) === needle.length) return at
  }
  return -1
}

/** How many bytes of `pattern`, from `patternAt` on, stand in `bytes` at `at`. */
export const matchLength = (bytes: Uint8Array, at: number, pattern: Uint8Array, patternAt: number): number => {
  const most = Math.min(bytes.length - at, pattern.length - patternAt)
  let length = 0
  while (length < most && bytes[at + length] === pattern[patternAt + length]) length++
  return length
}

/** The sum of the pieces' lengths. */
export const totalLength = (pieces: ReadonlyArray<Uint8Array>): number =>
  pieces.reduce((sum, piece) => sum + piece.length, 0)

/** The pieces copied into new memory. */
export const copyBytes = (pieces: ReadonlyArray<Uint8Array>): Uint8Array => {
  const joined = new Uint8Array(totalLength(pieces))
  let at = 0
  for (const piece of pieces) {
    joined.set(piece, at)
    at += piece.length
  }
  return joined
}

/** The pieces as one array; a single piece is not copied. */
export const joinBytes = (pieces: ReadonlyArray<Uint8Array>): Uint8Array =>
  pieces.length === 1 ? pieces[0]! : copyBytes(pieces)

/** Standard, padded base64. */
export const toBase64 = (bytes: Uint8Array): string =>
  NodeBuffer
    ? NodeBuffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("base64")
    : btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""))

/** Lower-case hexadecimal. */
export const toHex = (bytes: Uint8Array): string =>
  Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("")

/** 122 unguessable bits as 32 hexadecimal digits. */
export const randomToken = (): string =>
  // Browsers offer randomUUID, which is the quicker, only in a secure context.
  "randomUUID" in crypto ? crypto.randomUUID().replaceAll("-", "") : toHex(randomBytes(16))

/** Unguessable bytes. */
export const randomBytes = (length: number): Uint8Array => crypto.getRandomValues(new Uint8Array(length))

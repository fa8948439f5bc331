import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { createReadStream, statSync } from "node:fs"
import { type BodySource, gunzip } from "../../http/internal/bodySource.js"
import { ConnectionLost } from "../../http/internal/directTransport.js"
import { decodeRange, toHex } from "../../internal/bytes.js"
import type { Take } from "../../internal/gzip.js"
import { describe, quoted } from "../../internal/safeText.js"
import { InvalidInput } from "../../model/errors.js"
import { IoError } from "../internal/terminal.js"

/** Hands over an input's bytes, unpacked if they are gzip. */
export type InputBytes = <E>(take: Take<E>) => Effect.Effect<void, E | IoError | InvalidInput>

const sourceOf = (file: string | undefined): BodySource => (pass) =>
  Effect.acquireUseRelease(
    Effect.sync(() => file === undefined ? process.stdin : createReadStream(file, { highWaterMark: 1024 * 1024 })),
    (opened) =>
      Stream.runForEach(
        Stream.fromAsyncIterable<Uint8Array, ConnectionLost>(opened, (cause) => new ConnectionLost(cause)),
        (chunk) => pass([chunk])
      ),
    (opened) => Effect.sync(() => opened.destroy())
  )

const unpacked = (source: BodySource): InputBytes => (take) =>
  Effect.mapError(
    gunzip(source, take, (cause) => new InvalidInput({ detail: `the gzip data is damaged: ${describe(cause)}` })),
    (error) =>
      error instanceof ConnectionLost
        ? new IoError({ message: `cannot read the input: ${quoted(describe(error.cause))}` })
        : error
  )

/** The bytes of a file or of standard input. */
export const inputBytes = (file: string | undefined): InputBytes => unpacked(sourceOf(file))

/** Whether an input can be read twice, as a pipe cannot. If a file is missing, reading it says so. */
export const isRegularFile = (file: string | undefined): Effect.Effect<boolean> =>
  Effect.orElseSucceed(Effect.try(() => file !== undefined && statSync(file).isFile()), () => true)

/** Keeps the bytes of the first read for later ones. */
const remembered = (source: BodySource): BodySource => {
  let kept: Array<ReadonlyArray<Uint8Array>> | undefined
  return (pass) =>
    Effect.suspend(() => {
      if (kept) return Effect.forEach(kept, (chunks) => pass(chunks), { discard: true })
      const read: Array<ReadonlyArray<Uint8Array>> = []
      kept = read
      return source((chunks) => {
        read.push(chunks)
        return pass(chunks)
      })
    })
}

/** Like `inputBytes`, for reading more than once. What comes from a pipe is kept in memory, as it came. */
export const repeatableInput = (file: string | undefined): Effect.Effect<InputBytes> =>
  Effect.map(isRegularFile(file), (isFile) => unpacked(isFile ? sourceOf(file) : remembered(sourceOf(file))))

/** The first four bytes of a zip archive, such as an .xlsx file, and of an .xls file. */
const SPREADSHEET_STARTS = new Set(["504b0304", "d0cf11e0"])

/** For an input that is not JSON: a message that names its format, if its name or its first bytes or lines tell. */
export const otherFormat = (file: string | undefined, start: Uint8Array, text: Uint8Array): string | undefined => {
  const magic = toHex(start.subarray(0, 4))
  const head = decodeRange(text.subarray(0, 2000)).trimStart()
  if (SPREADSHEET_STARTS.has(magic)) {
    return "this is a spreadsheet or a zip archive, not JSON; convert it to JSON Lines or a JSON array"
  }
  const looksLikeCsv = /^[^[{<]/.test(head)
    && head.split(/[\r\n]+/, 5).filter((line) => /[,;\t]/.test(line) && !/[{[]/.test(line)).length >= 2
  return looksLikeCsv || /\.[ct]sv(\.gz)?$/i.test(file ?? "")
    ? "this looks like CSV, not JSON; convert it to JSON Lines or a JSON array"
    : undefined
}

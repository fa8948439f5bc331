import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { createReadStream } from "node:fs"
import { type BodySource, gunzip } from "../../http/internal/bodySource.js"
import { ConnectionLost } from "../../http/internal/directTransport.js"
import { decodeRange, toHex } from "../../internal/bytes.js"
import type { Take } from "../../internal/gzip.js"
import { describe, quoted } from "../../internal/safeText.js"
import { InvalidInput } from "../../model/errors.js"
import { IoError } from "../internal/terminal.js"

/** Hands over the bytes of a file or of standard input, unpacked if they are gzip. */
export const readInput = <E>(
  file: string | undefined,
  take: Take<E>
): Effect.Effect<void, E | IoError | InvalidInput> => {
  const source: BodySource = (pass) =>
    Effect.acquireUseRelease(
      Effect.sync(() => file === undefined ? process.stdin : createReadStream(file, { highWaterMark: 1024 * 1024 })),
      (opened) =>
        Stream.runForEach(
          Stream.fromAsyncIterable<Uint8Array, ConnectionLost>(opened, (cause) => new ConnectionLost(cause)),
          (chunk) => pass([chunk])
        ),
      (opened) => Effect.sync(() => opened.destroy())
    )
  return gunzip(source, take, (cause) => new InvalidInput({ detail: `the gzip data is damaged: ${describe(cause)}` }))
    .pipe(
      Effect.mapError((error) =>
        error instanceof ConnectionLost
          ? new IoError({ message: `cannot read the input: ${quoted(describe(error.cause))}` })
          : error
      )
    )
}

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

// `--at` holds a document whole, so a document has a limit. A file's size does not say whether it is past that, since
// the file may have many documents, as lines or as the elements of an array. So a file that is larger than the limit is
// first looked through for the end of its first document, without keeping any of it.

import * as Effect from "effect/Effect"
import { closeSync, openSync, readSync, statSync } from "node:fs"
import { InvalidInput } from "../../model/errors.js"
import { RecordEnd } from "./RecordEnd.js"

/** The most that a document under `--at`, or a line of `--entities`, may have. */
export const MOST_DOCUMENT_BYTES = 1024 * 1024 * 1024

const CHUNK_BYTES = 1024 * 1024
/** What comes before an object in UTF-8, read as Latin-1. UTF-16 and gzip are measured as they are unpacked. */
const BEFORE_OBJECT = /^(?:\xef\xbb\xbf)?[ \t\r\n]*(?=\{[ \t\r\n"])/

/** What to say of a document that is past the limit. */
export const documentTooLarge = (mostBytes: number): string =>
  `this document is larger than the ${mostBytes} bytes that --at can hold; give its records as JSON Lines or as one `
  + "JSON array, which may have any size"

/** Whether `test` holds for a chunk of a range of a file. It stops at the first for which it does. */
const someChunk = (descriptor: number, from: number, length: number, test: (chunk: Buffer) => boolean) => {
  const buffer = Buffer.allocUnsafe(CHUNK_BYTES)
  for (let done = 0; done < length;) {
    const read = readSync(descriptor, buffer, 0, Math.min(CHUNK_BYTES, length - done), from + done)
    // A file that has ended is within the limit.
    if (read === 0 || test(buffer.subarray(0, read))) return true
    done += read
  }
  return false
}

const startsWithLargeObject = (descriptor: number, mostBytes: number) => {
  const head = Buffer.alloc(1024)
  readSync(descriptor, head, 0, head.length, 0)
  const start = BEFORE_OBJECT.exec(head.toString("latin1"))?.[0].length
  if (start === undefined) return false
  // A second document would need a line of its own, and a search for line breaks is many times faster.
  const hasLines = someChunk(descriptor, start, mostBytes + 1, (chunk) => chunk.includes("\n") || chunk.includes("\r"))
  if (!hasLines) return true
  const end = new RecordEnd()
  return !someChunk(descriptor, start, mostBytes, (chunk) => {
    end.write(chunk)
    return end.isFound
  })
}

const isPastLimit = (file: string, mostBytes: number) => {
  if (statSync(file).size <= mostBytes) return false
  const descriptor = openSync(file, "r")
  try {
    return startsWithLargeObject(descriptor, mostBytes)
  } finally {
    closeSync(descriptor)
  }
}

/** Refuses a file that starts with a document past the limit. If the file cannot be read, its reader says why. */
export const checkFirstDocument = (file: string, mostBytes: number): Effect.Effect<void, InvalidInput> =>
  Effect.flatMap(
    Effect.orElseSucceed(Effect.try(() => isPastLimit(file, mostBytes)), () => false),
    (isPast) => isPast ? new InvalidInput({ detail: documentTooLarge(mostBytes) }) : Effect.void
  )

import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { createReadStream } from "node:fs"
import { decodeRange, EMPTY, encodeUtf8, searchable } from "../../internal/bytes.js"
import { describe, quoted } from "../../internal/safeText.js"
import { JSON_TYPE } from "../../model/Body.js"
import type { Change, Operation } from "../../model/Entity.js"
import { InvalidInput } from "../../model/errors.js"
import { wrapBytes } from "../../model/internal/bodyMemory.js"
import { textOfLiteral } from "../../records/rows/rowJson.js"
import { keyProblem } from "../../wire/entities/entityCheck.js"
import { memberNamed, OPEN_OBJECT } from "../../wire/jsonScanner.js"
import { IoError } from "../internal/terminal.js"
import { type InputProblem, RecordReader } from "./RecordReader.js"
import { Transcoder } from "./Transcoder.js"

/** How records become changes. */
export interface InputOptions {
  /** Standard input if undefined. */
  readonly file: string | undefined
  readonly keyField: string | undefined
  readonly operation: Operation
  readonly maxRecordBytes: number
}

/** A change, with the line that its record starts on. */
export interface InputChange extends Change {
  readonly line: number
}

/** A string's text, or a number as it was typed. */
const keyIn = (record: Uint8Array, field: string, name: Uint8Array): string | { readonly detail: string } => {
  if (record[0] !== OPEN_OBJECT) return { detail: `this record is not an object, so it has no key ${quoted(field)}` }
  const value = memberNamed(record, name)
  if (value === undefined) return { detail: `this record is missing the key ${quoted(field)}` }
  const typed = decodeRange(searchable(value))
  if (!/^["\d-]/.test(typed)) {
    return { detail: `the key ${quoted(field)} must be a string or a number, not ${quoted(typed)}` }
  }
  const key = typed.startsWith('"') ? textOfLiteral(typed) : typed
  const detail = keyProblem(key)
  return detail === undefined ? key : { detail }
}

const bytesOf = (file: string | undefined): Stream.Stream<Uint8Array, IoError> =>
  Stream.acquireRelease(
    Effect.sync(() => file === undefined ? process.stdin : createReadStream(file, { highWaterMark: 1024 * 1024 })),
    (source) => Effect.sync(() => source.destroy())
  ).pipe(Stream.flatMap((source) =>
    Stream.fromAsyncIterable<Uint8Array, IoError>(
      source,
      (cause) => new IoError({ message: `cannot read the input: ${quoted(describe(cause))}` })
    )
  ))

/** The input's changes, a batch per chunk as it arrives, and then the first problem, if there is one. */
export const readChanges = (options: InputOptions): Stream.Stream<ReadonlyArray<InputChange>, InvalidInput | IoError> =>
  Stream.suspend(() => {
    const { file, keyField, operation } = options
    const name = encodeUtf8(keyField ?? ""),
      transcoder = new Transcoder(),
      reader = new RecordReader(options.maxRecordBytes)
    const refuse = ({ detail, line }: InputProblem) =>
      Stream.fail(new InvalidInput({ detail: `line ${line}: ${detail}` }))
    const read = (chunk: Uint8Array, isLast: boolean) => {
      const { problem, records } = reader.write(transcoder.write(chunk, isLast), isLast)
      const changes: Array<InputChange> = []
      for (const { bytes, line } of records) {
        const key = keyField === undefined ? undefined : keyIn(bytes, keyField, name)
        if (typeof key === "object") return Stream.concat(Stream.make(changes), refuse({ ...key, line }))
        changes.push({ operation, key, body: wrapBytes(bytes, JSON_TYPE), line })
      }
      return Stream.concat(Stream.make(changes), problem ? refuse(problem) : Stream.empty)
    }
    return Stream.concat(
      Stream.flatMap(bytesOf(file), (chunk) => read(chunk, false)),
      Stream.suspend(() => read(EMPTY, true))
    )
  })

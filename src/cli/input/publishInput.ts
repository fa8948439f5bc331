import * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import { type Emit, fromBatches } from "../../internal/batchStream.js"
import { EMPTY, joinBytes } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import { JSON_TYPE } from "../../model/Body.js"
import type { Change, Operation } from "../../model/Entity.js"
import { InvalidInput } from "../../model/errors.js"
import { type MemoryBody, wrapBytes } from "../../model/internal/bodyMemory.js"
import { keyProblem } from "../../wire/entities/entityCheck.js"
import { OPEN_ARRAY, splitMembers, splitMessages, withoutSpace } from "../../wire/jsonScanner.js"
import { stringValue } from "../../wire/mergePatch.js"
import type { IoError } from "../internal/terminal.js"
import { checkFirstDocument, documentTooLarge, MOST_DOCUMENT_BYTES } from "./documentLimit.js"
import { entityLineReader } from "./entityLines.js"
import { type InputBytes, inputBytes, otherFormat } from "./inputBytes.js"
import { fieldsIn, keyFinder, pathFinder, type RecordProblem } from "./recordPaths.js"
import { type InputProblem, type InputRecord, RecordReader } from "./RecordReader.js"
import { Transcoder } from "./Transcoder.js"

/** How records become changes. */
export interface InputOptions {
  /** Standard input if undefined. */
  readonly file: string | undefined
  readonly keyPaths: ReadonlyArray<string>
  /** Where in each document the records are. */
  readonly at?: string | undefined
  /** Whether each record is a line of `feed` or `snapshot`. */
  readonly areEntities?: boolean
  readonly operation: Operation
  readonly maxRecordBytes: number
}

/** A change, with the line that its record starts on. */
export interface InputChange extends Change {
  readonly body: MemoryBody
  readonly line: number
}

/** A record, with its name if it is a member of an object. */
interface Found {
  readonly bytes: Uint8Array
  readonly name?: string
}

const recordsFinder = (at: string): (document: Uint8Array) => ReadonlyArray<Found> | RecordProblem => {
  const find = at === "." || at === "" ? (document: Uint8Array) => document : pathFinder(at)
  return (document) => {
    // However the document is laid out, its records get the same bytes.
    const value = find(withoutSpace(document))
    if (!value) return { detail: `there is nothing at ${quoted(at)}; ${fieldsIn(document, at)}` }
    if (value[0] === OPEN_ARRAY) return splitMessages(value)!.map((bytes) => ({ bytes }))
    return splitMembers(value)?.map(({ name, value: bytes }) => ({ bytes, name: stringValue(name) }))
      ?? { detail: `${quoted(at)} is neither an array nor an object` }
  }
}

const changeMakerFor = (
  { areEntities, keyPaths, operation }: InputOptions
): (found: Found, line: number) => InputChange | RecordProblem => {
  if (areEntities) {
    const read = entityLineReader()
    return ({ bytes }, line) => ({ ...read(bytes), line })
  }
  const keyIn = keyPaths.length > 0 ? keyFinder(keyPaths) : undefined
  return ({ bytes, name }, line) => {
    const detail = keyIn || name === undefined ? undefined : keyProblem(name)
    if (detail) return { detail }
    const key = keyIn ? keyIn(bytes) : name
    if (typeof key === "object") return key
    return { operation, key, body: wrapBytes(bytes, JSON_TYPE), line }
  }
}

/** The input's changes, a batch per chunk as it arrives, and then the first problem, if there is one. */
export const readChanges = (
  options: InputOptions,
  bytes: InputBytes = inputBytes(options.file)
): Stream.Stream<ReadonlyArray<InputChange>, InvalidInput | IoError> =>
  fromBatches((emit: Emit<ReadonlyArray<InputChange>>) => {
    const { at, file, maxRecordBytes } = options
    const changeOf = changeMakerFor(options)
    const recordsIn = at === undefined ? undefined : recordsFinder(at)
    const transcoder = new Transcoder()
    const mostBytes = recordsIn || options.areEntities ? Math.max(maxRecordBytes, MOST_DOCUMENT_BYTES) : maxRecordBytes
    const reader = new RecordReader(mostBytes, recordsIn && documentTooLarge(mostBytes))
    // Kept to tell which other format the input has, if it turns out not to be JSON.
    let start: readonly [raw: Uint8Array, utf8: Uint8Array] | undefined

    const convert = (records: ReadonlyArray<InputRecord>, changes: Array<InputChange>): InputProblem | undefined => {
      for (const record of records) {
        // The elements of an array at the top have been taken apart already.
        const found = recordsIn && !(at === "." && reader.isArray) ? recordsIn(record.bytes) : [record]
        const { line } = record
        if ("detail" in found) return { ...found, line }
        for (let index = 0; index < found.length; index++) {
          const change = changeOf(found[index]!, line)
          if ("detail" in change) {
            return {
              line,
              detail: recordsIn ? `record ${index + 1} at ${quoted(at!)}: ${change.detail}` : change.detail
            }
          }
          changes.push(change)
        }
      }
      return undefined
    }

    const read = (chunk: Uint8Array, isLast: boolean) => {
      const text = transcoder.write(chunk, isLast)
      const { problem: malformed, records } = reader.write(text, isLast)
      const changes: Array<InputChange> = []
      if (text.length > 0) start ??= [chunk, text]
      const format = malformed && start && otherFormat(file, ...start)
      const problem = convert(records, changes) ?? malformed
      if (!problem) return emit([changes])
      const detail = format && problem.line <= 3 ? format : `line ${problem.line}: ${problem.detail}`
      return Effect.zipRight(emit([changes]), Effect.fail(new InvalidInput({ detail })))
    }
    return Effect.gen(function*() {
      if (recordsIn && file !== undefined) yield* checkFirstDocument(file, mostBytes)
      yield* bytes((chunks) => read(joinBytes(chunks), false))
      yield* read(EMPTY, true)
    })
  })

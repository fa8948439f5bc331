import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { checkSize, exchange, requestCreate, streamInfoIn } from "../../consumer/stream/writeRequests.js"
import type { StreamInfo } from "../../consumer/StreamClientTypes.js"
import type { ClientOptions } from "../../http/ClientOptions.js"
import type { Http } from "../../http/internal/Http.js"
import { reportProgress } from "../../internal/progress.js"
import { JSON_TYPE } from "../../model/Body.js"
import { InvalidInput } from "../../model/errors.js"
import { report } from "../internal/terminal.js"
import { isRegularFile } from "./inputBytes.js"
import { InputWarnings } from "./InputWarnings.js"
import { type InputChange, type InputOptions, readChanges } from "./publishInput.js"
import { hasKeys, isUnchangedBy, recordsOfStream } from "./streamState.js"
import { isTooLarge, requestBytes, type Upload } from "./Upload.js"

/** Checks that the server and any proxy take a record. */
export const checkFits = (http: Http, url: string, change: InputChange) =>
  Effect.mapError(
    checkSize(http, url, change),
    (error) =>
      isTooLarge(error)
        ? new InvalidInput({ detail: `line ${change.line}: this record is too large for ${error.message}` })
        : error
  )

/** The records of a file up to this size are kept from its check, and not read again. */
const MOST_KEPT_BYTES = 64 * 1024 * 1024

/** Reads a whole file, checks that the server and any proxy take its largest record, and gives its changes. */
const checkFile = Effect.fnUntraced(
  function*(http: Http, url: string, input: InputOptions, note: (changes: ReadonlyArray<InputChange>) => void) {
    let largest: InputChange | undefined
    let bytes = 0
    const kept: Array<ReadonlyArray<InputChange>> = []
    yield* Stream.runForEach(readChanges(input), (changes) =>
      Effect.suspend(() => {
        note(changes)
        for (const change of changes) {
          bytes += requestBytes(change)
          if (!largest || requestBytes(change) > requestBytes(largest)) largest = change
        }
        if (bytes <= MOST_KEPT_BYTES) {
          kept.push(changes)
        } else kept.length = 0
        return reportProgress("records read", changes.length)
      }))
    const all = bytes <= MOST_KEPT_BYTES ? Stream.fromIterable(kept) : readChanges(input)
    if (largest) yield* checkFits(http, url, largest)
    return all
  }
)

/** Writes a warning to stderr. */
export const warn = (text: string) => report(`Warning: ${text}`)

const warnIfStreamHasKeys = Effect.fnUntraced(function*(url: string, stream: StreamInfo, client: ClientOptions) {
  const isKeyed = yield* hasKeys(url, stream, client)
  if (!isKeyed) return
  warn(
    "these records have no key, but the stream's have. Replicas and compaction stop at a record without one; use --key."
  )
})

/** Creates the stream, unless it exists with whatever settings. */
export const ensureStream = (http: Http, url: string, contentType = JSON_TYPE) =>
  requestCreate(http, url, { contentType }).pipe(
    Effect.catchIf(
      (error) => error._tag === "HttpError" && error.status === 409,
      () => exchange(http, { url, method: "HEAD" }, streamInfoIn)
    )
  )

/** One run of `publish`. */
export interface Publishing {
  readonly http: Http
  readonly url: string
  readonly input: InputOptions
  readonly client: ClientOptions
  readonly upload: Upload
}

/**
 * Makes a filter that drops the records which the stream has already. The server skips a repeated entity by its content
 * ID, but the lines that `snapshot` prints have none, so they are compared with the stream's records here.
 */
const makeKnownRecordFilter = Effect.fnUntraced(function*(url: string) {
  const records = yield* Effect.cached(recordsOfStream(url))
  // Once a change to a key has been let through, `records` is out of date for that key.
  const changedKeys = new Set<string | undefined>()
  return Effect.fnUntraced(function*(changes: ReadonlyArray<InputChange>) {
    if (changes.every(({ contentId }) => contentId !== undefined)) return changes
    const held = yield* records
    return changes.filter((change) => {
      if (change.contentId !== undefined || changedKeys.has(change.key)) return true
      if (isUnchangedBy(held.get(change.key!), change)) return false
      changedKeys.add(change.key)
      return true
    })
  })
})

/** Publishes every record of the input. */
export const publishAll = Effect.fnUntraced(function*({ client, http, input, upload, url }: Publishing) {
  const warnings = new InputWarnings(input)
  const note = (changes: ReadonlyArray<InputChange>) => warnings.add(changes)
  // A file can be read twice, so a bad one is refused whole and can simply be given again once corrected.
  const isFile = yield* isRegularFile(input.file)
  const changes = isFile
    ? yield* checkFile(http, url, input, note)
    : Stream.tap(readChanges(input), (batch) => Effect.sync(() => note(batch)))
  let before = input.areEntities ? undefined : yield* ensureStream(http, url)
  let isFirst = true
  const dropKnown = yield* makeKnownRecordFilter(url)
  const prepare = Effect.fnUntraced(function*(batch: ReadonlyArray<InputChange>) {
    const { body, key, operation } = batch[0]!
    const contentType = operation === "DELETE" || /json/i.test(body.contentType) ? JSON_TYPE : body.contentType
    before ??= yield* ensureStream(http, url, contentType)
    if (isFirst && key === undefined) yield* warnIfStreamHasKeys(url, before, client)
    isFirst = false
    return input.areEntities ? yield* dropKnown(batch) : batch
  })
  yield* upload.run(Stream.mapEffect(Stream.filter(changes, ({ length }) => length > 0), prepare))
  warnings.messages.forEach(warn)
  before ??= yield* ensureStream(http, url)
  if (!input.areEntities) return { published: upload.published, nextOffset: upload.nextOffset }
  // The server skips the entities that it has, so fewer may have been added than were sent.
  const nextOffset = upload.nextOffset ?? before.nextOffset
  const added = Number(nextOffset) - Number(before.nextOffset)
  return { published: Math.min(upload.published, added), nextOffset }
})

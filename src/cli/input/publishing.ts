import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { statSync } from "node:fs"
import { checkSize, exchange, requestCreate, streamInfoIn } from "../../consumer/stream/writeRequests.js"
import type { ClientOptions } from "../../http/ClientOptions.js"
import type { Http } from "../../http/internal/Http.js"
import { JSON_TYPE } from "../../model/Body.js"
import { InvalidInput } from "../../model/errors.js"
import { report } from "../internal/terminal.js"
import { Doubts } from "./Doubts.js"
import { type InputChange, type InputOptions, readChanges } from "./publishInput.js"
import { differences, hasKeys, isAlready, recordsOfStream } from "./streamState.js"
import { isTooLarge, requestBytes, type Upload } from "./Upload.js"

const checkFits = (http: Http, url: string, change: InputChange) =>
  Effect.mapError(
    checkSize(http, url, change),
    (error) =>
      isTooLarge(error)
        ? new InvalidInput({ detail: `line ${change.line}: this record is too large for ${error.message}` })
        : error
  )

/** The records of a file up to this size are kept from its check, and not read again. */
const MOST_KEPT_BYTES = 64 * 1024 * 1024

/** Reads a whole file, tries its largest record on the way to the server, and gives its changes. */
const checkFile = Effect.fnUntraced(
  function*(http: Http, url: string, input: InputOptions, note: (changes: ReadonlyArray<InputChange>) => void) {
    let largest: InputChange | undefined
    let bytes = 0
    const kept: Array<ReadonlyArray<InputChange>> = []
    yield* Stream.runForEach(readChanges(input), (changes) =>
      Effect.sync(() => {
        note(changes)
        for (const change of changes) {
          bytes += requestBytes(change)
          if (!largest || requestBytes(change) > requestBytes(largest)) largest = change
        }
        if (bytes <= MOST_KEPT_BYTES) {
          kept.push(changes)
        } else kept.length = 0
      }))
    const all = bytes <= MOST_KEPT_BYTES ? Stream.fromIterable(kept) : readChanges(input)
    if (largest) yield* checkFits(http, url, largest)
    return all
  }
)

const warn = (text: string) => report(`Warning: ${text}`)

/** Creates the stream, unless it exists with whatever settings. */
const ensure = (http: Http, url: string, contentType = JSON_TYPE) =>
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

/** Lines of `snapshot` have no content ID, so a repeat of one is known by the stream having that record. */
const withoutKnown = (url: string) =>
  Effect.map(Effect.cached(Effect.flatten(recordsOfStream(url))), (records) => {
    const touched = new Set<string | undefined>()
    return (changes: ReadonlyArray<InputChange>) =>
      changes.every(({ contentId }) => contentId !== undefined)
        ? Effect.succeed(changes)
        : Effect.map(
          records,
          (held) =>
            changes.filter((change) =>
              change.contentId !== undefined || touched.has(change.key)
              || (!isAlready(held.get(change.key!), change) && touched.add(change.key))
            )
        )
  })

/** Publishes every record of the input. */
export const publishAll = Effect.fnUntraced(function*({ client, http, input, upload, url }: Publishing) {
  const doubts = new Doubts(input)
  const note = (changes: ReadonlyArray<InputChange>) => doubts.add(changes)
  // A file can be read twice, so a bad one is refused whole and can simply be given again once corrected.
  const isFile = yield* Effect.orElseSucceed(
    Effect.try(() => input.file !== undefined && statSync(input.file).isFile()),
    () => true
  )
  const changes = isFile
    ? yield* checkFile(http, url, input, note)
    : Stream.tap(readChanges(input), (batch) => Effect.sync(() => note(batch)))
  let before = input.areEntities ? undefined : yield* ensure(http, url)
  let isFirst = true
  const unknownOf = yield* withoutKnown(url)
  const prepare = Effect.fnUntraced(function*(batch: ReadonlyArray<InputChange>) {
    const { body, key, operation } = batch[0]!
    before ??= yield* ensure(
      http,
      url,
      operation === "DELETE" || /json/i.test(body.contentType) ? JSON_TYPE : body.contentType
    )
    if (isFirst && key === undefined && (yield* hasKeys(url, before, client))) {
      warn(
        "these records have no key, but the stream's have. Replicas and compaction stop at a record without one; use --key."
      )
    }
    isFirst = false
    return input.areEntities ? yield* unknownOf(batch) : batch
  })
  yield* upload.run(Stream.mapEffect(Stream.filter(changes, ({ length }) => length > 0), prepare))
  doubts.warnings.forEach(warn)
  before ??= yield* ensure(http, url)
  const { nextOffset = input.areEntities ? before.nextOffset : undefined, published } = upload
  // The server skips the entities that it has.
  return {
    published: input.areEntities ? Math.min(published, Number(nextOffset) - Number(before.nextOffset)) : published,
    nextOffset
  }
})

/** Makes the stream's records those of the input, which is read whole first. */
export const publishDifferences = Effect.fnUntraced(function*({ http, input, upload, url }: Publishing) {
  const doubts = new Doubts(input)
  const wanted = new Map<string, InputChange>()
  yield* Stream.runForEach(readChanges(input), (changes) => {
    doubts.add(changes)
    for (const change of changes) {
      if (change.key === undefined) {
        return new InvalidInput({ detail: `line ${change.line}: --sync needs a key for every record (--key)` })
      }
      if ((change.operation ?? "PUT") !== "PUT") {
        return new InvalidInput({ detail: `line ${change.line}: --sync takes records, not a feed's changes` })
      }
      wanted.set(change.key, change)
    }
    return Effect.void
  })
  if (wanted.size === 0) {
    return yield* new InvalidInput({ detail: "the input has no records, and --sync does not empty a stream" })
  }
  doubts.warnings.forEach(warn)
  yield* checkFits(http, url, [...wanted.values()].reduce((a, b) => requestBytes(b) > requestBytes(a) ? b : a))
  const { nextOffset } = yield* ensure(http, url)
  const records = yield* recordsOfStream(url)
  const { changes, counts } = differences(yield* records, wanted)
  yield* upload.run(Stream.make(changes))
  const isAlone = changes.length === 0 || Number(upload.nextOffset) === Number(nextOffset) + changes.length
  if (!isAlone && differences(yield* records, wanted).changes.length > 0) {
    return yield* new InvalidInput({
      detail: "someone else has written to the stream meanwhile, so it differs from the input; run --sync again"
    })
  }
  return { published: upload.published, nextOffset: upload.nextOffset ?? nextOffset, ...counts }
})

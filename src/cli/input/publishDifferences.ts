// `--sync` keeps a digest of each record, and not the record. So it reads its input twice:
//
// 1. It checks the input, and notes each key's digest.
// 2. It reads the stream, and notes which of its keys have those digests.
// 3. It publishes the deletions, and then reads the input again for the records that differ.

import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { EMPTY } from "../../internal/bytes.js"
import { reportProgress } from "../../internal/progress.js"
import { JSON_TYPE } from "../../model/Body.js"
import { InvalidInput } from "../../model/errors.js"
import { wrapBytes } from "../../model/internal/bodyMemory.js"
import { repeatableInput } from "./inputBytes.js"
import { InputWarnings } from "./InputWarnings.js"
import { checkFits, ensureStream, type Publishing, warn } from "./publishing.js"
import { type InputChange, type InputOptions, readChanges } from "./publishInput.js"
import { compareDigests, digestOf } from "./recordDigests.js"
import { requestBytes } from "./Upload.js"

type Changes = ReturnType<typeof readChanges>

/** What is kept of the input. */
interface Wanted {
  readonly digests: ReadonlyMap<string, string>
  /** For a key that repeats, the place in the input of the record that counts. */
  readonly lastPlaces: ReadonlyMap<string, number>
}

const DELETIONS_AT_A_TIME = 10_000

/** Step 1. */
const readWanted = Effect.fnUntraced(function*(input: InputOptions, changes: Changes) {
  const warnings = new InputWarnings(input)
  const digests = new Map<string, string>()
  const lastPlaces = new Map<string, number>()
  let largest: InputChange | undefined
  let place = 0
  yield* Stream.runForEach(changes, (batch) => {
    warnings.add(batch)
    for (const change of batch) {
      if (change.key === undefined) {
        return new InvalidInput({ detail: `line ${change.line}: --sync needs a key for every record (--key)` })
      }
      if ((change.operation ?? "PUT") !== "PUT") {
        return new InvalidInput({ detail: `line ${change.line}: --sync takes records, not a feed's changes` })
      }
      if (digests.has(change.key)) lastPlaces.set(change.key, place)
      digests.set(change.key, digestOf(change.body))
      if (!largest || requestBytes(change) > requestBytes(largest)) largest = change
      place++
    }
    return reportProgress("records read", batch.length)
  })
  if (!largest) {
    return yield* new InvalidInput({ detail: "the input has no records, and --sync does not empty a stream" })
  }
  warnings.messages.forEach(warn)
  return { digests, lastPlaces, largest }
})

/** Step 2. */
const findDifferences = Effect.fnUntraced(function*(url: string, { digests }: Wanted) {
  const matches = yield* compareDigests(url, digests)
  const gone: Array<string> = []
  let unchanged = 0
  for (const [key, isSame] of matches) {
    if (isSame) unchanged++
    else if (!digests.has(key)) gone.push(key)
  }
  const kept = matches.size - gone.length
  const counts = { added: digests.size - kept, changed: kept - unchanged, deleted: gone.length, unchanged }
  return { matches, gone, counts, total: counts.added + counts.changed + counts.deleted }
})

const deletionsOf = (keys: ReadonlyArray<string>) => {
  const body = wrapBytes(EMPTY, JSON_TYPE)
  return Stream.map(
    Stream.grouped(Stream.fromIterable(keys), DELETIONS_AT_A_TIME),
    (group) => Array.from(group, (key): InputChange => ({ key, operation: "DELETE", body, line: 0 }))
  )
}

const inputChanged = () => new InvalidInput({ detail: "the file has changed while it was read; run --sync again" })

/** The records of the input that the stream lacks. It marks each in `matches`, so that no key is counted twice. */
const putsOf = (changes: Changes, { digests, lastPlaces }: Wanted, matches: Map<string, boolean>) => {
  let place = -1
  return Stream.mapEffect(changes, (batch) => {
    const puts: Array<InputChange> = []
    for (const change of batch) {
      place++
      const { key } = change
      if (key === undefined) return inputChanged()
      if (matches.get(key) || (lastPlaces.get(key) ?? place) !== place) continue
      if (digests.get(key) !== digestOf(change.body)) return inputChanged()
      matches.set(key, true)
      // A content ID that the stream has seen would be skipped.
      puts.push(change.contentId ? { ...change, contentId: undefined } : change)
    }
    return Effect.succeed(puts)
  })
}

/** Makes the stream's records those of the input, which is checked whole first. */
export const publishDifferences = Effect.fnUntraced(function*({ http, input, upload, url }: Publishing) {
  const changes = readChanges(input, yield* repeatableInput(input.file))
  const wanted = yield* readWanted(input, changes)
  yield* checkFits(http, url, wanted.largest)
  const { nextOffset } = yield* ensureStream(http, url)
  const { counts, gone, matches, total } = yield* findDifferences(url, wanted)
  const puts = total > gone.length ? putsOf(changes, wanted, matches) : Stream.empty
  // Deletions come first, which suits a replica's unique indexes.
  yield* upload.run(Stream.concat(deletionsOf(gone), puts))
  if (upload.published !== total) return yield* inputChanged()
  const wasOnlyWriter = total === 0 || Number(upload.nextOffset) === Number(nextOffset) + total
  if (!wasOnlyWriter) {
    const remaining = yield* findDifferences(url, wanted)
    if (remaining.total > 0) {
      return yield* new InvalidInput({
        detail: "someone else has written to the stream meanwhile, so it differs from the input; run --sync again"
      })
    }
  }
  return { published: upload.published, nextOffset: upload.nextOffset ?? nextOffset, ...counts }
})

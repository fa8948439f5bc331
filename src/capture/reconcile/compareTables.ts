// Compares a captured stream with its tables, while those are written to and with no long transaction:
//
// 1. Note a digest of every record of the stream, as far as it reaches now.
// 2. Note a digest of every row. This takes a while, so it is of no one moment.
// 3. Note every key that has changed since step 1, or whose change was not in the stream yet. Those are left out: the
//    carrier checks each of them against the table anyway.
//
// Any other key had the same row all along, unless a change was missed, so a difference there is no false alarm.
//
// A row that cannot be copied has its flaw for a digest, so it differs only if its tenant is not stopped by it.

import * as Effect from "effect/Effect"
import { createHash } from "node:crypto"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { reportProgress } from "../../internal/progress.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { isRowOf } from "../../wire/tableKeys.js"
import type { CaptureDifference } from "../CaptureTypes.js"
import type { Capture } from "../internal/Capture.js"
import { BATCH_ROWS } from "../internal/capturedRows.js"
import type { CaptureSource } from "../internal/captureRegistry.js"
import { keyInStream } from "../internal/tenantKeys.js"
import { descriptionRecords } from "../tables/descriptions.js"
import { SpillFile } from "./SpillFile.js"
import { readStreamSide } from "./streamSide.js"

/** A note is one of these letters, and then the digest of a body if there is one. */
const IN_STREAM = "s"
const IN_TABLE = "t"
const CHANGED = "c"

const digestOf = (body: string | Uint8Array) => createHash("sha1").update(body).digest("base64")

const problemOf = (inStream: string | undefined, inTable: string | undefined): CaptureDifference["problem"] => {
  if (inStream === undefined) return "missing"
  return inTable === undefined ? "extra" : "different"
}

const differencesIn = (keysAndNotes: ReadonlyArray<string>): Array<CaptureDifference> => {
  const stream = new Map<string, string>()
  const table = new Map<string, string>()
  // The notes come in the order of the steps.
  for (let at = 0; at < keysAndNotes.length; at += 2) {
    const key = keysAndNotes[at]!
    const note = keysAndNotes[at + 1]!
    const side = note[0] === IN_TABLE ? table : stream
    if (note.length > 1) side.set(key, note.slice(1))
    else side.delete(key)
    if (note === CHANGED) table.delete(key)
  }
  return Array.from(new Set([...stream.keys(), ...table.keys()]))
    .filter((key) => stream.get(key) !== table.get(key))
    .map((key) => ({ key, problem: problemOf(stream.get(key), table.get(key)) }))
}

const noteChanged = (digests: SpillFile) => (keys: ReadonlyArray<string>) =>
  Effect.suspend(() => {
    for (const key of keys) digests.add(key, CHANGED)
    return digests.writeIfFull
  })

/** The part of step 3 for the changes that are not in the stream yet. */
const noteWaiting = Effect.fnUntraced(
  function*(source: CaptureSource, capture: Capture, digests: SpillFile) {
    const note = noteChanged(digests)
    yield* source.dialect.pendingKeys(capture, note)
    let unsettled = yield* source.unsettled.list(capture, BATCH_ROWS)
    while (unsettled.length > 0) {
      yield* note(unsettled)
      unsettled = yield* source.unsettled.list(capture, BATCH_ROWS, unsettled.at(-1))
    }
  }
)

/** How a comparison is made. */
export interface CompareOptions {
  /** Runs between two batches. */
  readonly pause?: Effect.Effect<void> | undefined
  /** Skips step 3, for a caller to whom a false alarm does no harm. */
  readonly keepsChanged?: boolean
  /** Compares only the rows of the tables with these names, and no descriptions. */
  readonly only?: ReadonlySet<string>
}

/** Compares, and gives the number of rows and a way to go through the differences, until the scope closes. */
export const compareTables = Effect.fnUntraced(function*(
  store: Repositories,
  source: CaptureSource,
  capture: Capture,
  { keepsChanged = false, only, pause = yieldToEventLoop }: CompareOptions = {}
) {
  const digests = yield* SpillFile.make
  const endBatch = Effect.zipRight(digests.writeIfFull, pause)
  const readChanged = yield* readStreamSide(store, source, capture, (items, keyOf) => {
    for (const { body, header } of items) {
      if (only && !isRowOf(only, header.key!)) continue
      digests.add(keyOf(header.key!), header.operation === "DELETE" ? IN_STREAM : IN_STREAM + digestOf(body.bytes()))
    }
    return Effect.zipRight(endBatch, reportProgress("records read from the stream", items.length))
  })
  for (const { body, key } of only ? [] : descriptionRecords(capture)) {
    digests.add(key, IN_TABLE + digestOf(body.source()))
  }
  let rows = 0
  for (const table of capture.tables) {
    yield* source.dialect.scan(table, (batch) => {
      for (const { body, flaw, key } of batch) digests.add(key, IN_TABLE + (flaw ?? digestOf(body.source())))
      rows += batch.length
      return Effect.zipRight(endBatch, reportProgress("rows compared", batch.length))
    })
  }
  yield* source.uncopied.eachBatch(capture, (uncopied) => {
    for (const { flaw, key } of uncopied) {
      if (!only || isRowOf(only, keyInStream(capture, key))) digests.add(key, IN_STREAM + flaw)
    }
    return endBatch
  })
  if (!keepsChanged) {
    // A change moves from the pending table towards the feed, so reading in that order misses none.
    yield* noteWaiting(source, capture, digests)
    yield* readChanged(noteChanged(digests))
  }

  /** Gives `use` the differences, some thousands at a time. */
  const eachBatch = Effect.fnUntraced(
    function*<E>(use: (differences: ReadonlyArray<CaptureDifference>) => Effect.Effect<void, E>) {
      let found: Array<CaptureDifference> = []
      yield* digests.eachPartition(Effect.fnUntraced(function*(keysAndNotes) {
        found = found.concat(differencesIn(keysAndNotes))
        while (found.length >= BATCH_ROWS) yield* use(found.splice(0, BATCH_ROWS))
      }))
      if (found.length > 0) yield* use(found)
    }
  )
  return { rows, eachBatch }
})

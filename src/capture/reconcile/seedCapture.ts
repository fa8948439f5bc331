import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { bodySize, type Emit, fromBatches } from "../../internal/batchStream.js"
import { reportProgress } from "../../internal/progress.js"
import { produceSnapshot } from "../../log/snapshots/produceSnapshot.js"
import { requireStream } from "../../log/streams/streamRecords.js"
import type { NewRecord } from "../../model/Entity.js"
import { RepositoryError } from "../../model/errors.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { asMended, type Capture } from "../internal/Capture.js"
import type { RowChange } from "../internal/capturedRows.js"
import { healthOf } from "../internal/tableHealth.js"
import { descriptionRecords } from "../tables/descriptions.js"
import { seedTenants, spillRows } from "../tenants/seedTenants.js"
import { inSteps, type Mending } from "./Mending.js"
import { SpillFile } from "./SpillFile.js"

const readIntoTenants = Effect.fnUntraced(
  function*<E>(mending: Mending, capture: Capture, readRows: (emit: Emit<RowChange>) => Effect.Effect<void, E>) {
    const files = { file: yield* SpillFile.make, flaws: yield* SpillFile.make }
    yield* Stream.runForEachChunk(
      fromBatches(readRows, bodySize),
      (rows) => spillRows(files, Chunk.toReadonlyArray(rows))
    )
    yield* seedTenants(mending, capture, files)
  },
  Effect.scoped
)

/** Publishes a capture's rows as its stream's snapshot, and gives their number. Readers have the old one until then. */
export const seedCapture = Effect.fnUntraced(function*(mending: Mending, capture: Capture) {
  const { holdsLease, source, store } = mending
  const isStillAsFitted = Effect.gen(function*() {
    yield* holdsLease(yield* requireStream(store, capture.stream))
    const health = yield* healthOf(source, capture)
    if (health._tag !== "Sound") return yield* new RepositoryError({ reason: "Unavailable", detail: health.reason })
  })
  let rows = 0
  const readRows = Effect.fnUntraced(function*(emit: Emit<RowChange>) {
    const removeSomeCovered = yield* source.dialect.readRows(capture, isStillAsFitted, (batch) => {
      rows += batch.length
      return Effect.zipRight(emit(batch), reportProgress("rows read", batch.length))
    })
    // They can go before the snapshot is published, because the capture needs a seed until then.
    yield* inSteps(mending, removeSomeCovered)
  })
  if (capture.partitionBy !== undefined) yield* readIntoTenants(mending, capture, readRows)
  const readRecords = Effect.fnUntraced(function*(emit: Emit<NewRecord>) {
    yield* emit(descriptionRecords(capture))
    // A bucket's head has no rows of its own.
    if (capture.partitionBy === undefined) yield* readRows(emit)
  })
  const finish = Effect.fnUntraced(function*(stream: StreamRecord) {
    yield* holdsLease(stream)
    yield* source.unsettled.clear(capture)
    yield* source.update(capture.stream, { ...asMended(capture), comparedAt: Date.now() })
  })
  const content = capture.selection ? { describesTables: true } : { table: capture.tables[0]!.description }
  const production = { check: finish, reset: true, ...content }
  yield* produceSnapshot(store, { stream: capture.stream }, fromBatches(readRecords, bodySize), production)
  return rows
})

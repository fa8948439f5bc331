import * as Effect from "effect/Effect"
import { bodySize, type Emit, fromBatches } from "../../internal/batchStream.js"
import { produceSnapshot } from "../../log/snapshots/produceSnapshot.js"
import { type HoldsLease, seedOnce } from "../../log/snapshots/seeding.js"
import { requireStream } from "../../log/streams/streamRecords.js"
import type { NewRecord } from "../../model/Entity.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import type { CaptureFailure, CaptureSource } from "./CaptureSource.js"
import { reportProblem } from "./installCapture.js"

/** Publishes a table's rows as its stream's snapshot, unless another process does. Gives their number if this one did. */
export const seedCapture = Effect.fnUntraced(function*(store: Repositories, source: CaptureSource, name: string) {
  let rows: number | undefined
  const seed = Effect.fnUntraced(function*(holdsLease: HoldsLease) {
    const stillOurs = Effect.flatMap(requireStream(store, name), holdsLease)
    const capture = yield* source.get(name)
    if (!capture) return yield* stillOurs
    let count = 0
    // Removes the pending rows that the snapshot covers, in the transaction that publishes it.
    let removeCovered: Effect.Effect<void, CaptureFailure> = Effect.void
    const readRows = Effect.fnUntraced(function*(emit: Emit<NewRecord>) {
      const emitAndCount: Emit<NewRecord> = (batch) =>
        Effect.tap(emit(batch), () => {
          count += batch.length
        })
      removeCovered = yield* source.readRows(capture, stillOurs, emitAndCount)
    })
    const records = fromBatches(readRows, bodySize)
    const check = (stream: StreamRecord) => Effect.zipRight(holdsLease(stream), Effect.suspend(() => removeCovered))
    yield* produceSnapshot(store, { stream: name }, records, { check, reset: true, table: capture.description }).pipe(
      // What has gone wrong for a seed that has been replaced meanwhile is of no interest.
      Effect.tapError(() => stillOurs)
    )
    rows = count
  })
  yield* seedOnce(store, name, ({ isCaptured, seeding }) => isCaptured === true && seeding !== undefined, seed).pipe(
    Effect.tapError(({ message }) => Effect.ignore(reportProblem(store, source, name, message)))
  )
  return rows
})

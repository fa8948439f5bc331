// A captured stream is in one of these states, which its record shows:
//
// - Running: changes are carried.
// - Held (`behind` and `seeding`): changes may have been missed. It is served as it stands, and its changes stay pending.
// - Catching up (`behind` alone): it has been mended. Readers see the result once the carrier has emptied the backlog.
// - Stopped (`problem` and `seeding`): it has no seed yet, or cannot be mended. It is not served.
//
// One process at a time holds the lease on mending a stream that is held or stopped. It
//
// 1. fits the triggers to the tables as they are now;
// 2. waits for the transactions that may still run the triggers from before;
// 3. reconciles: compares the stream with the tables, and marks the keys that differ as unsettled, for the carrier to
//    look up. Where the rows have a new form, or most of them differ, it makes a new snapshot instead.
//
// For a stream of many tables, steps 1 and 3 are in the folder `tables`.

import * as Effect from "effect/Effect"
import { logRoutine } from "../../internal/routineLog.js"
import { quoted } from "../../internal/safeText.js"
import { assignPages } from "../../log/append/assignPages.js"
import { withStream } from "../../log/append/recovery.js"
import { seedOnce } from "../../log/snapshots/seeding.js"
import { requireStream, saveStream, UNSEEDED } from "../../log/streams/streamRecords.js"
import { InvalidInput, RepositoryError } from "../../model/errors.js"
import type { PublishError } from "../../producer/FeedProducer.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { asMended, type Capture } from "../internal/Capture.js"
import { MOST_SKIPPED_ROWS } from "../internal/capturedRows.js"
import type { CaptureSource } from "../internal/captureRegistry.js"
import { fitTables } from "../internal/fitTables.js"
import { healthOf } from "../internal/tableHealth.js"
import { reconcileMembers } from "../tables/reconcileMembers.js"
import { refitMembers } from "../tables/refitMembers.js"
import { compareTables } from "./compareTables.js"
import { currentCapture, inSteps, type Mending, underLease } from "./Mending.js"
import { seedCapture } from "./seedCapture.js"

/** Up to so many differences are always published as changes, which spares replicas a reload. */
const MOST_DIFFERENCES_WITHOUT_SEED = 100_000
const CATCHING_UP = "it is catching up with its table"
/** A table that is altered again and again is left to the server. */
const MOST_ROUNDS = 5

/** Whether some process holds the lease on mending a stream. */
export const isBeingMended = ({ seeding }: StreamRecord, now: number): boolean => (seeding?.until ?? 0) > now

/** Step 1. */
const refit = (mending: Mending) =>
  underLease(
    mending,
    Effect.fnUntraced(function*(stream) {
      const { source } = mending
      const capture = yield* currentCapture(mending)
      const health = yield* healthOf(source, capture)
      if (health._tag === "Broken") return yield* new InvalidInput({ detail: health.reason })
      return health._tag === "Sound" ? capture : yield* fitTables(source, stream, capture, health.tables)
    })
  )

/** Step 3. False if a new snapshot is the cheaper way. */
const reconcile = Effect.fnUntraced(function*(mending: Mending, capture: Capture) {
  const { source, store } = mending
  const { discardSome, discardSomeGaps } = source.pending
  const givesUpBacklog = (capture.skippedRows ?? 0) >= MOST_SKIPPED_ROWS
  yield* inSteps(mending, givesUpBacklog ? discardSome(capture) : discardSomeGaps(capture))
  if (capture.selection) return yield* Effect.as(reconcileMembers(mending, capture), true)
  // A key that differs only by a pending change is settled by that change, without an entity of its own.
  const comparison = yield* compareTables(store, source, capture, { keepsChanged: true })
  let differences = 0
  yield* comparison.eachBatch((batch) =>
    Effect.sync(() => {
      differences += batch.length
    })
  )
  const unexplained = differences - (yield* source.pending.count(capture))
  if (unexplained > Math.max(MOST_DIFFERENCES_WITHOUT_SEED, comparison.rows / 2)) return false
  yield* comparison.eachBatch((batch) =>
    underLease(mending, () => source.unsettled.add(capture, batch.map(({ key }) => key)))
  )
  const fields = { stream: capture.stream, rows: comparison.rows, differences }
  yield* logRoutine(`Reconciled ${quoted(capture.stream)}: ${differences} of ${comparison.rows} rows differed`, fields)
  return true
}, Effect.scoped)

const release = (mending: Mending, update: Partial<Capture>) =>
  underLease(mending, (stream) =>
    Effect.zipRight(
      mending.source.update(mending.name, update),
      saveStream(mending.store, { ...stream, seeding: undefined, problem: undefined, behind: CATCHING_UP })
    ))

/** Gives the number of rows if it has made a seed. */
const readTables = Effect.fnUntraced(function*(mending: Mending, capture: Capture) {
  const toRead = capture.tables.filter(({ needs }) => needs || !capture.selection)
  yield* mending.source.dialect.awaitWriters({ ...capture, tables: toRead })
  if (!capture.needsSeed) {
    const isReconciled = yield* reconcile(mending, capture)
    if (isReconciled) {
      const isWhole = !capture.selection || capture.tables.every(({ needs }) => needs)
      yield* release(mending, { ...asMended(capture), ...isWhole && { comparedAt: Date.now() } })
      return undefined
    }
    yield* underLease(mending, () => mending.source.update(capture.stream, { needsSeed: true }))
  }
  return yield* seedCapture(mending, capture)
})

/** A table that is altered while it is read gives errors of all kinds, which the next attempt will not have. */
const explain = Effect.fnUntraced(function*(mending: Mending, capture: Capture, error: PublishError) {
  yield* mending.holdsLease(yield* requireStream(mending.store, mending.name))
  const health = yield* healthOf(mending.source, capture)
  if (health._tag === "Sound") return yield* error
  return yield* new RepositoryError({ reason: "Unavailable", detail: health.reason })
})

const mendOnce = Effect.fnUntraced(function*(mending: Mending) {
  const before = yield* currentCapture(mending)
  const capture = yield* before.selection ? refitMembers(mending, before, before.selection) : refit(mending)
  // The carrier holds the stream again when it has taken those rows.
  if (capture.older === "Backlog") return yield* Effect.as(release(mending, {}), undefined)
  return yield* Effect.catchAll(readTables(mending, capture), (error) => explain(mending, capture, error))
})

/** Whether an attempt that has failed so may well pass the next time. */
export const isPassing = (error: PublishError): boolean =>
  error._tag === "StreamError" || (error._tag === "RepositoryError" && error.reason !== "Failed")

/** Says why a stream cannot be mended, unless someone else is trying. A lasting cause stops it. */
export const reportFailure = (store: Repositories, name: string, error: PublishError) =>
  withStream(store, name, (stream) => {
    if (!stream.isCaptured || !stream.seeding || isBeingMended(stream, Date.now())) return Effect.void
    const staysServed = isPassing(error) && stream.problem === undefined
    const state = staysServed ? { behind: error.message } : { problem: error.message }
    return saveStream(store, { ...stream, seeding: UNSEEDED, ...state })
  })

/** Mends a stream that is held or stopped, or waits for whoever does. Gives the number of rows if it has made a seed. */
export const mendCapture = Effect.fnUntraced(function*(store: Repositories, source: CaptureSource, name: string) {
  let seededRows: number | undefined
  const isDue = ({ isCaptured, seeding }: StreamRecord) => isCaptured === true && seeding !== undefined
  yield* seedOnce(
    store,
    name,
    isDue,
    (holdsLease) =>
      Effect.map(mendOnce({ store, source, name, holdsLease }), (rows) => {
        seededRows = rows
      })
  ).pipe(Effect.tapError((error) => Effect.ignore(reportFailure(store, name, error))))
  return seededRows
})

/** Carries all that is pending, and mends the stream where that is needed. Gives the number of rows of a seed. */
export const catchUp = Effect.fnUntraced(function*(store: Repositories, source: CaptureSource, name: string) {
  let seededRows: number | undefined
  for (let round = 0; round < MOST_ROUNDS; round++) {
    yield* assignPages(store, {}, name)
    const stream = yield* requireStream(store, name)
    if (!stream.isCaptured || !stream.seeding) break
    seededRows = (yield* mendCapture(store, source, name)) ?? seededRows
  }
  return seededRows
})

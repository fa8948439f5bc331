// What a server does for its captures now and then: it audits them, and limits their history. Each of the two has a
// fiber, so that a long audit holds up no other stream's trim. A fiber lists the captures, does what is due, and sleeps
// until more will be or the list may have changed. All that has to outlast a restart is in the store.

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import { summarize } from "../../internal/workers.js"
import type { FoldOptions } from "../../log/LogOptions.js"
import { requireStream } from "../../log/streams/streamRecords.js"
import type { RepositoryError } from "../../model/errors.js"
import { Metrics } from "../../model/Metrics.js"
import type { Upkeep } from "../../storage/internal/Source.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { Capture } from "../internal/Capture.js"
import { CAPTURES, type CaptureSource } from "../internal/captureRegistry.js"
import { makeAudits } from "./scheduledAudits.js"
import { makeTrims } from "./scheduledTrims.js"

/** The least time between two rounds, however often the list may have changed. */
const REST_MILLIS = 1000
const REST_AFTER_FAILURE_MILLIS = 10_000
/** A timer does not count the time for which the machine was suspended, and cannot be set weeks ahead. */
const LONGEST_SLEEP_MILLIS = 60 * 60_000

/** Does what is due, and gives the time at which more will be. */
type Round = (captures: ReadonlyArray<Capture>) => Effect.Effect<number, RepositoryError>

const repeatRounds = Effect.fnUntraced(function*(store: Repositories, source: CaptureSource, round: Round) {
  const listMayDiffer = yield* Effect.makeLatch()
  yield* store.coordinator.subscribe((event) => {
    if (event._tag === "Unknown" || event.stream === CAPTURES) listMayDiffer.unsafeOpen()
  })
  let isFailing = false
  while (true) {
    listMayDiffer.unsafeClose()
    const exit = yield* Effect.exit(Effect.flatMap(source.list, round))
    if (exit._tag === "Failure" && !isFailing) {
      yield* Effect.logWarning(`Looking after the captures failed: ${summarize(exit.cause)}`)
    }
    isFailing = exit._tag === "Failure"
    yield* Effect.sleep(isFailing ? REST_AFTER_FAILURE_MILLIS : REST_MILLIS)
    const wait = exit._tag === "Success" ? exit.value - Date.now() : 0
    if (wait === Infinity) yield* listMayDiffer.await
    else if (wait > 0) yield* Effect.timeoutOption(listMayDiffer.await, Math.min(wait, LONGEST_SLEEP_MILLIS))
  }
}, Effect.scoped)

/** A counter that first appears with its first repair shows no increase, so no alert would fire. */
const showRepairCounts = (captures: ReadonlyArray<Capture>) =>
  Effect.forEach(
    captures,
    ({ stream }) => Metric.incrementBy(Metric.tagged(Metrics.captureRepairs, "stream", stream), 0)
  )

/** Audits the captures and limits their history in the background, until the scope closes. */
export const maintainCaptures = Effect.fnUntraced(
  function*(store: Repositories, source: CaptureSource, options: Upkeep & FoldOptions) {
    const start = (round: Round) => Effect.forkScoped(Effect.interruptible(repeatRounds(store, source, round)))
    const { trim, trimAll } = makeTrims(store, source, options)
    yield* start(trimAll)
    if (options.auditEveryMillis === Infinity) return
    // Audits that follow each other closely would otherwise never leave the lease to a trim.
    const trimAfterAudit = (capture: Capture) =>
      Effect.flatMap(requireStream(store, capture.stream), (stream) => trim(capture, stream))
    const auditAll = makeAudits(store, source, options.auditEveryMillis, trimAfterAudit)
    yield* start((captures) => Effect.zipRight(showRepairCounts(captures), auditAll(captures)))
  },
  // Real time, because the times in the store are compared with other processes' clocks.
  Effect.withClock(Clock.make())
)

// Triggers do not see everything: a table can be altered or dropped, and a process can die while it seeds a stream. So
// each capture is checked against the catalog again and again. What follows depends on its state:
//
// - Removed, or being seeded by some process: nothing.
// - Running: if its table has changed, its stream is assigned, which stops the capture unless the change is harmless.
// - Stopped, with its triggers in place: it is installed and seeded again, with longer pauses while that fails.
// - Stopped, without its triggers: that is reported. Whoever took them away has a reason, so they are not put back.

import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import { printable, quoted } from "../../internal/safeText.js"
import { findStream } from "../../log/streams/streamRecords.js"
import { Metrics } from "../../model/Metrics.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { hasDrifted, missingTriggers } from "./captureBacklog.js"
import type { Capture, CaptureSource } from "./CaptureSource.js"
import { BEING_READ, isBeingSeeded, repairCapture, reportProblem } from "./installCapture.js"
import { seedCapture } from "./seedCapture.js"

const FIRST_REPAIR_PAUSE = 2000
const LONGEST_REPAIR_PAUSE = 10 * 60_000
/** A large table that cannot be read to its end must not be read over and over. */
const PAUSE_PER_FAILED_MILLISECOND = 10

/** Gives the function that checks a stream's capture. `startMove` has a stream assigned in the background. */
export const makeChecker = (store: Repositories, source: CaptureSource, startMove: (name: string) => void) => {
  const loggedProblems = new Map<string, string | undefined>()
  const failedRepairs = new Map<string, { readonly retryAt: number; readonly pause: number }>()

  const repair = Effect.fnUntraced(function*(name: string) {
    const startedAt = Date.now()
    const failed = failedRepairs.get(name)
    if (failed && startedAt < failed.retryAt) return
    const reseed = Effect.whenEffect(seedCapture(store, source, name), repairCapture(store, source, name))
    const result = yield* Effect.either(reseed)
    if (result._tag === "Right") {
      failedRepairs.delete(name)
      return
    }
    const backOff = failed ? Math.min(failed.pause * 2, LONGEST_REPAIR_PAUSE) : FIRST_REPAIR_PAUSE
    const pause = Math.max(backOff, PAUSE_PER_FAILED_MILLISECOND * (Date.now() - startedAt))
    failedRepairs.set(name, { pause, retryAt: Date.now() + pause })
    yield* reportProblem(store, source, name, result.left.message)
  })

  const checkTable = Effect.fnUntraced(function*(capture: Capture, stream: StreamRecord, backlog: number) {
    const { name } = stream
    const signature = yield* source.signature(capture)
    if (!stream.seeding) {
      failedRepairs.delete(name)
      // A process that died after staging a transaction may have left no pending row to wake anyone.
      if (hasDrifted(capture, signature) || stream.stagedPage) startMove(name)
    } else if (signature) {
      yield* repair(name)
    } else {
      const problem = missingTriggers(capture)
      if (backlog > 0 || stream.problem !== problem) yield* reportProblem(store, source, name, problem)
    }
  })

  return Effect.fnUntraced(function*(name: string) {
    const capture = yield* source.get(name)
    const stream = yield* findStream(store, name)
    const backlog = capture ? yield* source.backlog(capture) : 0
    const problem = capture && stream?.problem
    yield* Metric.set(Metric.tagged(Metrics.captureBacklog, "stream", name), backlog)
    yield* Metric.set(Metric.tagged(Metrics.captureStopped, "stream", name), problem ? 1 : 0)
    if (!capture || !stream || isBeingSeeded(stream, Date.now())) {
      loggedProblems.delete(name)
      return
    }
    const isNew = problem !== loggedProblems.get(name)
    loggedProblems.set(name, problem)
    // Whoever has just installed the capture is about to seed it.
    if (isNew && problem === BEING_READ) return
    if (isNew && problem) yield* Effect.logWarning(`The capture ${quoted(name)} has stopped: ${printable(problem)}`)
    yield* checkTable(capture, stream, backlog)
  })
}

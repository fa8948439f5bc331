import * as Effect from "effect/Effect"
import { logRoutine } from "../../internal/routineLog.js"
import { quoted } from "../../internal/safeText.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import type { Capture } from "../internal/Capture.js"
import type { CaptureSource } from "../internal/captureRegistry.js"
import { auditUnderLease } from "../reconcile/auditCapture.js"
import { Postponements } from "./Postponements.js"
import { isLeased, takeLease } from "./upkeepLease.js"

/** An audit works for a fifth of the time. */
const PAUSE_PER_WORKING_MILLISECOND = 4
/** A step that took longer has waited for something, which is no load. */
const LONGEST_PAUSE_MILLIS = 5000
/** Captures that have never been compared are audited within this time. */
const SPREAD_MILLIS = 10 * 60_000
/** How soon a capture that was being mended, or leased by another, is looked at again. */
const BUSY_MILLIS = 60_000

/** A pause in proportion to the time since the last one. */
const makePause = () => {
  let workingSince = Date.now()
  return Effect.gen(function*() {
    yield* Effect.sleep(Math.min((Date.now() - workingSince) * PAUSE_PER_WORKING_MILLISECOND, LONGEST_PAUSE_MILLIS))
    workingSince = Date.now()
  })
}

/** Gives a function that audits the captures that are due, one at a time, and says when to call it again. */
export const makeAudits = (
  store: Repositories,
  source: CaptureSource,
  everyMillis: number,
  afterAudit: (capture: Capture) => Effect.Effect<void, unknown>
) => {
  const postponed = new Postponements("Auditing")

  const isDue = (capture: Capture, stream: StreamRecord) =>
    (capture.comparedAt ?? -Infinity) + everyMillis <= Date.now() && !isLeased(capture) && !stream.seeding

  const auditIfDue = Effect.fnUntraced(function*(name: string) {
    const capture = yield* takeLease(store, source, name, isDue)
    if (!capture) {
      postponed.postpone(name, Date.now() + Math.min(everyMillis, BUSY_MILLIS))
      return undefined
    }
    const pause = makePause()
    const differences = yield* auditUnderLease(store, source, name, { repair: true, pause })
    if (differences === 0) yield* logRoutine(`Audited ${quoted(name)}: it is equal to its table`, { stream: name })
    yield* pause
    return capture
  }, Effect.scoped)

  const dueAt = ({ comparedAt, stream }: Capture) => {
    if (comparedAt === undefined && postponed.until(stream) === 0) {
      postponed.postpone(stream, Date.now() + Math.random() * Math.min(everyMillis, SPREAD_MILLIS))
    }
    return Math.max((comparedAt ?? -Infinity) + everyMillis, postponed.until(stream))
  }

  return Effect.fnUntraced(function*(captures: ReadonlyArray<Capture>) {
    const queue = captures.map((capture) => ({ name: capture.stream, time: dueAt(capture) }))
    const now = Date.now()
    const due = queue.filter(({ time }) => time <= now).toSorted((a, b) => a.time - b.time)
    for (const { name } of due) {
      const audit = Effect.flatMap(auditIfDue(name), (audited) => audited ? afterAudit(audited) : Effect.void)
      yield* postponed.attempt(name, everyMillis, audit)
    }
    // If any was due, that time has passed, so the captures are listed again with their new times.
    return queue.reduce((first, { time }) => Math.min(first, time), Infinity)
  })
}

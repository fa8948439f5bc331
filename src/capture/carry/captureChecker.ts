// Triggers do not see everything: a table can be altered or dropped, and a process can die while it mends a stream. So
// all captures are surveyed again and again, with a few statements for any number of them. What follows for each depends
// on its state (mendCapture.ts):
//
// - Running or catching up: if its tables have changed or it has work left, it is assigned, which may hold it.
// - Being mended by some process: nothing.
// - Held or stopped: it is mended, with longer pauses while that fails. Triggers that someone has disabled are not put
//   back, since there was a reason for it.

import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import { printable, quoted } from "../../internal/safeText.js"
import { makeWorkers } from "../../internal/workers.js"
import { withStream } from "../../log/append/recovery.js"
import { Metrics } from "../../model/Metrics.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { type Capture, suspecting } from "../internal/Capture.js"
import type { CaptureSource } from "../internal/captureRegistry.js"
import { BEING_READ } from "../internal/installCapture.js"
import { MOST_COUNTED } from "../internal/pendingRows.js"
import { type Health, healthOfAll } from "../internal/tableHealth.js"
import { isBeingMended, isPassing, mendCapture } from "../reconcile/mendCapture.js"

const FIRST_PAUSE_AFTER_MEND_MILLIS = 100
const FIRST_PAUSE_MILLIS = 2000
const LONGEST_PAUSE_MILLIS = 10 * 60_000
/** After a failure that may well pass, such as a lock that was not to be had. */
const PASSING_PAUSE_MILLIS = 1000
/** A large table that cannot be read to its end must not be read over and over. */
const PAUSE_PER_FAILED_MILLISECOND = 10
/** Leaves most of a pool's connections to the other streams. */
const MENDS_AT_A_TIME = 2

const setGauge = (gauge: Metric.Metric.Gauge<number>, name: string, value: number) =>
  Metric.set(Metric.tagged(gauge, "stream", name), value)

/** Mends streams in the background, and remembers when each that has failed is due again. */
const makeMender = Effect.fnUntraced(
  function*(store: Repositories, source: CaptureSource, onEnd: (name: string) => void) {
    const turns = yield* Effect.makeSemaphore(MENDS_AT_A_TIME)
    const failures = new Map<string, { readonly retryAt: number; readonly pause: number }>()
    const mending = new Set<string>()
    const attempt = Effect.fnUntraced(function*(name: string) {
      const startedAt = Date.now()
      const result = yield* Effect.either(mendCapture(store, source, name))
      const hasPassed = result._tag === "Right"
      const least = hasPassed ? FIRST_PAUSE_AFTER_MEND_MILLIS : FIRST_PAUSE_MILLIS
      const backOff = Math.min(Math.max(least, (failures.get(name)?.pause ?? 0) * 2), LONGEST_PAUSE_MILLIS)
      let pause = Math.max(backOff, PAUSE_PER_FAILED_MILLISECOND * (Date.now() - startedAt))
      // A mend that has passed counts too, until the stream has caught up: it may be held again at once.
      if (hasPassed) pause = Math.min(backOff, FIRST_PAUSE_MILLIS)
      else if (isPassing(result.left)) pause = PASSING_PAUSE_MILLIS
      failures.set(name, { pause, retryAt: Date.now() + pause })
    })
    const start = yield* makeWorkers(
      "Mending a capture",
      (name: string) =>
        Effect.map(turns.withPermits(1)(attempt(name)), () => {
          mending.delete(name)
          onEnd(name)
        })
    )
    return {
      forget: (name: string) => failures.delete(name),
      postpone: (name: string) =>
        failures.set(name, { pause: PASSING_PAUSE_MILLIS, retryAt: Date.now() + PASSING_PAUSE_MILLIS }),
      /** Starts a mend if one is due. Gives the time at which one may be, if that is later. */
      mendIfDue: (name: string): number => {
        const retryAt = failures.get(name)?.retryAt ?? 0
        if (retryAt > Date.now()) return retryAt
        if (!mending.has(name)) start(name)
        mending.add(name)
        return Infinity
      }
    }
  }
)

/** Gives the function that surveys the captures. `startMove` has a stream assigned in the background. */
export const makeChecker = Effect.fnUntraced(
  function*(store: Repositories, source: CaptureSource, startMove: (name: string) => void) {
    const mender = yield* makeMender(store, source, startMove)
    const logged = new Map<string, string | undefined>()

    /** The mend that a stopped stream needs will make up for its pending rows, which must not grow without end. */
    const discardBacklog = yield* makeWorkers(
      "Discarding a stopped capture's changes",
      (name: string) =>
        withStream(
          store,
          name,
          Effect.fnUntraced(function*(stream) {
            const capture = yield* source.get(name)
            const isStopped = stream.problem !== undefined && !isBeingMended(stream, Date.now())
            if (!capture || capture.older || !isStopped) return false
            if (capture.tables.some(({ needs }) => !needs)) yield* source.save(suspecting(capture))
            return yield* source.pending.discardSome(capture)
          })
        ).pipe(Effect.repeat({ while: (hasMore) => hasMore }), Effect.ignore)
    )

    /** Logs a new cause, and says whether it is one. */
    const announce = Effect.fnUntraced(function*(name: string, stream: StreamRecord | undefined) {
      const { behind, problem, seeding } = stream ?? {}
      const cause = problem ?? (seeding && behind)
      yield* setGauge(Metrics.captureStopped, name, problem === undefined ? 0 : 1)
      yield* setGauge(Metrics.captureBehind, name, problem === undefined && behind ? 1 : 0)
      const state = problem === undefined ? "is behind" : "has stopped"
      const line = cause && `The capture ${quoted(name)} ${state}: ${printable(cause)}`
      if (line === logged.get(name)) return false
      logged.set(name, line)
      if (line && cause !== BEING_READ) yield* Effect.logWarning(line)
      return true
    })

    /** Gives the time at which the capture has to be looked at again even if nothing happens. */
    const check = Effect.fnUntraced(function*(capture: Capture, health: Health, stream: StreamRecord | undefined) {
      const name = capture.stream
      const isNewCause = yield* announce(name, stream)
      if (capture.cleanAt !== undefined) yield* setGauge(Metrics.captureAuditedAt, name, capture.cleanAt / 1000)
      if (!stream?.seeding) {
        if (!stream) mender.forget(name)
        if (stream || health._tag !== "Sound" || health.capture !== capture) startMove(name)
        return Infinity
      }
      if (isBeingMended(stream, Date.now())) return stream.seeding.until
      // Whoever has just installed the capture is about to seed it.
      if (isNewCause && (stream.problem ?? stream.behind) === BEING_READ) mender.postpone(name)
      if (health._tag === "Broken" && stream.problem?.includes(health.reason)) {
        // It is mended as soon as the catalog has changed.
        mender.forget(name)
        return Infinity
      }
      return mender.mendIfDue(name)
    })

    const countBacklogs = Effect.fnUntraced(function*(captures: ReadonlyArray<Capture>, stopped: ReadonlySet<string>) {
      const withRows = new Set(yield* source.pending.withRows(captures))
      for (const capture of captures) {
        const rows = withRows.has(capture) ? yield* Effect.orElseSucceed(source.pending.count(capture), () => 0) : 0
        yield* setGauge(Metrics.captureBacklog, capture.stream, rows)
        if (rows >= MOST_COUNTED && stopped.has(capture.stream)) discardBacklog(capture.stream)
      }
    })

    const resetRemoved = Effect.fnUntraced(function*(captures: ReadonlyArray<Capture>) {
      const names = new Set(captures.map(({ stream }) => stream))
      for (const name of logged.keys()) {
        if (names.has(name)) continue
        yield* announce(name, undefined)
        yield* setGauge(Metrics.captureBacklog, name, 0)
        logged.delete(name)
        mender.forget(name)
      }
      for (const name of names) logged.set(name, logged.get(name))
    })

    /** Gives the streams whose changes stay pending, and when to survey again at the latest. */
    return Effect.fnUntraced(function*(captures: ReadonlyArray<Capture>) {
      yield* resetRemoved(captures)
      const unfinished = captures.length === 0 ? [] : yield* source.unfinished
      const streams = new Map(unfinished.map((stream) => [stream.name, stream]))
      const isMended = (name: string) => streams.has(name) && isBeingMended(streams.get(name)!, Date.now())
      const healths = yield* healthOfAll(source, captures.filter(({ stream }) => !isMended(stream)))
      let dueAt = Infinity
      for (const capture of captures) {
        dueAt = Math.min(
          dueAt,
          yield* check(capture, healths.get(capture) ?? { _tag: "Sound", capture }, streams.get(capture.stream))
        )
      }
      const namesOf = (some: ReadonlyArray<StreamRecord>) => new Set(some.map(({ name }) => name))
      yield* countBacklogs(captures, namesOf(unfinished.filter(({ problem }) => problem !== undefined)))
      return { held: namesOf(unfinished.filter(({ seeding }) => seeding !== undefined)), dueAt }
    })
  }
)

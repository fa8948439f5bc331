import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import { printable, quoted } from "../../internal/safeText.js"
import { makeWorkers } from "../../internal/workers.js"
import { assignPages } from "../../log/append/assignPages.js"
import type { PageLimitOptions } from "../../log/LogOptions.js"
import { findStream } from "../../log/streams/streamRecords.js"
import { Metrics } from "../../model/Metrics.js"
import { isImpatient } from "../../storage/internal/impatience.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { hasDrifted, tableProblem } from "./captureBacklog.js"
import { type Capture, capturesOf, type CaptureSource } from "./CaptureSource.js"
import { BEING_READ, CAPTURES, isBeingSeeded, repairCapture, reportProblem } from "./installCapture.js"
import { seedCapture } from "./seedCapture.js"

// Triggers cannot wake us without a cost to the user's commits, so the pending tables are polled.
const BUSY_POLL_MILLIS = 20
const IDLE_POLL_MILLIS = 100
const IDLE_AFTER_MILLIS = 10_000
/** A move costs about the same for one row as for a hundred, so a busy table's are spaced out. */
const PAUSE_MILLIS_PER_ROW = 3
const LONGEST_PAUSE_MILLIS = 250
/** How often the catalog is looked at, for what no trigger sees. */
const CHECK_MILLIS = 1000
const FIRST_REPAIR_PAUSE = 2000
const LONGEST_REPAIR_PAUSE = 10 * 60_000

/** Gives the function that checks a capture, and seeds its stream again if that can mend it. */
const makeChecker = (store: Repositories, source: CaptureSource, assign: (name: string) => void) => {
  const logged = new Map<string, string | undefined>()
  const failed = new Map<string, { until: number; pause: number }>()

  const repair = Effect.fnUntraced(function*(name: string) {
    const startedAt = Date.now()
    const { pause = FIRST_REPAIR_PAUSE / 2, until = 0 } = failed.get(name) ?? {}
    if (startedAt < until) return
    const result = yield* Effect.either(
      Effect.whenEffect(seedCapture(store, source, name), repairCapture(store, source, name))
    )
    if (result._tag === "Right") return void failed.delete(name)
    // A table that cannot be read must not be read over and over.
    const next = Math.max(Math.min(pause * 2, LONGEST_REPAIR_PAUSE), 10 * (Date.now() - startedAt))
    failed.set(name, { pause: next, until: Date.now() + next })
    yield* reportProblem(store, source, name, result.left.message)
  })

  return Effect.fnUntraced(function*(name: string) {
    const capture = yield* source.get(name)
    const stream = yield* findStream(store, name)
    const backlog = capture ? yield* source.backlog(capture) : 0
    const problem = capture && stream?.problem
    yield* Metric.set(Metric.tagged(Metrics.captureBacklog, "stream", name), backlog)
    yield* Metric.set(Metric.tagged(Metrics.captureStopped, "stream", name), problem ? 1 : 0)
    if (!capture || !stream || isBeingSeeded(stream, Date.now())) return void logged.delete(name)
    const isNews = problem !== logged.get(name)
    logged.set(name, problem)
    // Whoever has just installed the capture is about to seed it.
    if (isNews && problem === BEING_READ) return
    if (isNews && problem) yield* Effect.logWarning(`The capture ${quoted(name)} has stopped: ${printable(problem)}`)
    const signature = yield* source.signature(capture)
    if (!stream.seeding) {
      failed.delete(name)
      // A transaction that a dead process has staged may have left no pending row.
      return hasDrifted(capture, signature) || stream.stagedPage ? assign(name) : undefined
    }
    // Whoever has disabled or dropped the triggers has a reason, so they are not put back.
    if (signature) return yield* repair(name)
    const missing = tableProblem(capture, signature)!
    if (backlog > 0 || problem !== missing) yield* reportProblem(store, source, name, missing)
  })
}

/** Has each captured stream assigned when its table changes, until the scope closes. With no capture, it sleeps. */
export const carryCaptures = Effect.fnUntraced(function*(store: Repositories, limits: PageLimitOptions) {
  const source = capturesOf(store)
  if (!source) return
  const watch = Effect.gen(function*() {
    const moving = new Set<string>()
    const move = yield* makeWorkers("Carrying a capture", (name: string) =>
      Effect.gen(function*() {
        const isStopped = (yield* findStream(store, name))?.seeding !== undefined
        const moved = isStopped ? Infinity : yield* Effect.locally(assignPages(store, limits, name), isImpatient, true)
        yield* Effect.sleep(Math.min(moved * PAUSE_MILLIS_PER_ROW, LONGEST_PAUSE_MILLIS))
        moving.delete(name)
      }).pipe(Effect.catchTag("StreamError", () => Effect.succeed(moving.delete(name)))))
    const assign = (name: string) => void (moving.add(name) && move(name))
    const isListStale = Effect.unsafeMakeLatch(true)
    const check = yield* makeWorkers("Checking a capture", makeChecker(store, source, assign))
    let captures: ReadonlyArray<Capture> = []
    let checkedAt = 0
    let activeAt = 0
    let mustList = true
    yield* store.coordinator.subscribe((event) => {
      if (event._tag !== "Unknown" && event.stream !== CAPTURES) return
      mustList = true
      isListStale.unsafeOpen()
    })
    const look = Effect.gen(function*() {
      const isCheckDue = Date.now() - checkedAt >= CHECK_MILLIS
      const before = captures
      if (mustList) {
        mustList = false
        isListStale.unsafeClose()
        captures = yield* source.list
        for (const { stream } of before) if (!captures.some((capture) => capture.stream === stream)) check(stream)
      }
      if (isCheckDue) {
        checkedAt = Date.now()
        for (const { stream } of captures) check(stream)
      }
      for (const { stream } of yield* source.withBacklog(captures.filter((capture) => !moving.has(capture.stream)))) {
        activeAt = Date.now()
        assign(stream)
      }
    })
    while (true) {
      if (yield* Effect.isFailure(look)) mustList = true
      if (captures.length === 0 && !mustList) yield* isListStale.await
      else yield* Effect.sleep(Date.now() - activeAt < IDLE_AFTER_MILLIS ? BUSY_POLL_MILLIS : IDLE_POLL_MILLIS)
    }
  })
  // Real time, because a test's clock does not move those who write to the table.
  yield* Effect.scoped(watch).pipe(
    source.watcher.withPermits(1),
    Effect.withClock(Clock.make()),
    Effect.interruptible,
    Effect.forkScoped
  )
})

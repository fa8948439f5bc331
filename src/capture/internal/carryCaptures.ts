// Triggers write each change to a pending table. They cannot wake us without a cost to the user's commits, so one fiber
// of each process polls. In each round it
//
// 1. lists the captures again, if they may have changed;
// 2. has each of them checked (captureChecker.ts), once a second;
// 3. starts a move for each that has pending rows, which is to have the log take them into the stream.
//
// While there is no capture, it sleeps until the list changes.

import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import { makeWorkers } from "../../internal/workers.js"
import { findStream } from "../../log/streams/streamRecords.js"
import type { Assign } from "../../storage/internal/Source.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { makeChecker } from "./captureChecker.js"
import type { Capture, CaptureSource } from "./CaptureSource.js"
import { CAPTURES } from "./installCapture.js"

const BUSY_POLL_MILLIS = 20
const IDLE_POLL_MILLIS = 100
const IDLE_AFTER_MILLIS = 10_000
/** A move costs about the same for one row as for a hundred, so a busy table's are spaced out. */
const PAUSE_MILLIS_PER_ROW = 3
const LONGEST_PAUSE_MILLIS = 250
/** How often the catalog is looked at, for what no trigger sees. */
const CHECK_MILLIS = 1000

/** Runs moves in the background. A stream counts as moving until the pause after its move has ended. */
const makeMoves = Effect.fnUntraced(function*(store: Repositories, assign: Assign) {
  const moving = new Set<string>()
  const moveAndPause = Effect.fnUntraced(function*(name: string) {
    const stream = yield* findStream(store, name)
    // The rows of a stopped capture stay pending until its seed, and would otherwise start a move in every round.
    if (stream?.seeding) return yield* Effect.sleep(LONGEST_PAUSE_MILLIS)
    const moved = yield* assign(name)
    yield* Effect.sleep(Math.min(moved * PAUSE_MILLIS_PER_ROW, LONGEST_PAUSE_MILLIS))
  })
  const wake = yield* makeWorkers("Carrying a capture", (name: string) =>
    moveAndPause(name).pipe(
      Effect.catchTag("StreamError", () => Effect.void),
      Effect.map(() => moving.delete(name))
    ))
  return {
    isMoving: (name: string) => moving.has(name),
    startMove: (name: string) => {
      moving.add(name)
      wake(name)
    }
  }
})

const poll = Effect.fnUntraced(function*(store: Repositories, source: CaptureSource, assign: Assign) {
  const { isMoving, startMove } = yield* makeMoves(store, assign)
  const check = yield* makeWorkers("Checking a capture", makeChecker(store, source, startMove))
  let captures: ReadonlyArray<Capture> = []
  let checkedAt = 0
  let activeAt = 0

  /** Done once `captures` may be out of date. Each listing replaces it. */
  let listIsStale = yield* Deferred.make<void>()
  const markListStale = () => Deferred.unsafeDone(listIsStale, Effect.void)
  markListStale()
  yield* store.coordinator.subscribe((event) => {
    if (event._tag === "Unknown" || event.stream === CAPTURES) markListStale()
  })

  const listIfStale = Effect.gen(function*() {
    const isStale = yield* Deferred.isDone(listIsStale)
    if (!isStale) return
    listIsStale = yield* Deferred.make<void>()
    const before = captures
    captures = yield* source.list
    // A last check of each removed capture resets its metrics.
    const removed = before.filter(({ stream }) => !captures.some((capture) => capture.stream === stream))
    for (const { stream } of removed) check(stream)
  })

  const round = Effect.gen(function*() {
    const isCheckDue = Date.now() - checkedAt >= CHECK_MILLIS
    yield* listIfStale
    if (isCheckDue) {
      checkedAt = Date.now()
      for (const { stream } of captures) check(stream)
    }
    const withRows = yield* source.withBacklog(captures.filter(({ stream }) => !isMoving(stream)))
    for (const { stream } of withRows) {
      activeAt = Date.now()
      startMove(stream)
    }
  })

  while (true) {
    // A round fails if, for one, another process has just dropped a capture's pending table.
    const hasFailed = yield* Effect.isFailure(round)
    if (hasFailed) markListStale()
    const isStale = yield* Deferred.isDone(listIsStale)
    if (captures.length === 0 && !isStale) yield* Deferred.await(listIsStale)
    else yield* Effect.sleep(Date.now() - activeAt < IDLE_AFTER_MILLIS ? BUSY_POLL_MILLIS : IDLE_POLL_MILLIS)
  }
})

/** Has each captured stream assigned when its table changes, until the scope closes. */
export const carryCaptures = (store: Repositories, source: CaptureSource, assign: Assign) =>
  Effect.scoped(poll(store, source, assign)).pipe(
    source.watcher.withPermits(1),
    // Real time, because a test's clock does not move those who write to the table.
    Effect.withClock(Clock.make()),
    Effect.interruptible,
    Effect.forkScoped,
    Effect.asVoid
  )

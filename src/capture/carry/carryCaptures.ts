// Triggers write each change to a pending table. They cannot wake us without a cost to the user's commits, so one fiber
// of each process polls. A round starts with one cheap statement that says whether anything at all has been committed,
// and in an idle database that is all. Otherwise it
//
// 1. lists and surveys the captures (captureChecker.ts), at most once a second unless the list has changed;
// 2. starts a move for each that has pending rows, which is to have the log take them into the stream.
//
// While there is no capture, it sleeps until the list changes.

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { makeWorkers } from "../../internal/workers.js"
import { findStream } from "../../log/streams/streamRecords.js"
import type { Assign } from "../../storage/internal/Source.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { Capture } from "../internal/Capture.js"
import { CAPTURES, type CaptureSource } from "../internal/captureRegistry.js"
import { makeChecker } from "./captureChecker.js"

const BUSY_POLL_MILLIS = 20
const IDLE_POLL_MILLIS = 150
const IDLE_AFTER_MILLIS = 2000
/** A move costs about the same for one row as for a hundred, so a busy table's are spaced out. */
const PAUSE_MILLIS_PER_ROW = 3
const LONGEST_PAUSE_MILLIS = 250
/** A move of so many rows has paid for itself. More are likely to follow, and a pause would only let them pile up. */
const ROWS_WITHOUT_PAUSE = 1000
/** How often the catalog is looked at, for what no trigger sees. */
const SURVEY_MILLIS = 1000
/** With very many captures, looking at them is spaced out so that it takes a small share of the time. */
const PAUSE_PER_LOOKING_MILLISECOND = 4
const PAUSE_PER_SURVEYING_MILLISECOND = 50
const LONGEST_SURVEY_PAUSE_MILLIS = 5000
/** Leaves some of a pool's connections to requests. */
const MOVES_AT_A_TIME = 4

/** Runs moves in the background. A stream counts as moving until the pause after its move has ended. */
const makeMoves = Effect.fnUntraced(
  function*(store: Repositories, assign: Assign, onEnd: (name: string, isHeld: boolean) => void) {
    const moving = new Set<string>()
    const turns = yield* Effect.makeSemaphore(MOVES_AT_A_TIME)
    const move = (name: string) =>
      assign(name).pipe(
        Effect.catchTag("StreamError", () => Effect.succeed(0)),
        turns.withPermits(1),
        // Without this, a busy stream would take its turn again before one that waits has been woken.
        Effect.zipLeft(yieldToEventLoop)
      )
    const moveAndPause = Effect.fnUntraced(function*(name: string) {
      const moved = yield* Effect.repeat(move(name), { while: (rows) => rows >= ROWS_WITHOUT_PAUSE })
      const stream = moved === 0 ? yield* findStream(store, name) : undefined
      yield* Effect.sleep(Math.min(moved * PAUSE_MILLIS_PER_ROW, LONGEST_PAUSE_MILLIS))
      moving.delete(name)
      onEnd(name, stream?.seeding !== undefined)
    })
    const wake = yield* makeWorkers("Carrying a capture", moveAndPause)
    return {
      isMoving: (name: string) => moving.has(name),
      startMove: (name: string) => {
        moving.add(name)
        wake(name)
      }
    }
  }
)

const poll = Effect.fnUntraced(function*(store: Repositories, source: CaptureSource, assign: Assign) {
  let captures: ReadonlyArray<Capture> = []
  let held: ReadonlySet<string> = new Set()
  /** The database's activity at the last look for pending rows, and at the last survey. */
  let lookedAt: string | undefined
  let surveyedAt: string | undefined
  /** The next survey is between these times, and at the earlier only if something has been committed. */
  let surveyFrom = 0
  let surveyBy = 0
  let activeAt = 0

  const listMayDiffer = Effect.unsafeMakeLatch()
  const surveySoon = () => {
    surveyBy = 0
    listMayDiffer.unsafeOpen()
  }
  yield* store.coordinator.subscribe((event) => {
    // On SQLite, "Unknown" is every commit of another process.
    if (event._tag === "Unknown") listMayDiffer.unsafeOpen()
    else if (event.stream === CAPTURES || held.has(event.stream)) surveySoon()
  })
  const { isMoving, startMove } = yield* makeMoves(store, assign, (name, isHeld) => {
    // Its rows were not looked for while it moved.
    lookedAt = undefined
    if (isHeld !== held.has(name)) surveySoon()
  })
  const check = yield* makeChecker(store, source, startMove)
  yield* Effect.forkScoped(source.dialect.reclaimSpace)

  const survey = Effect.fnUntraced(function*(activity: string) {
    const startedAt = Date.now()
    surveyBy = Infinity
    captures = yield* source.list
    const found = yield* check(captures)
    const pause = Math.min((Date.now() - startedAt) * PAUSE_PER_SURVEYING_MILLISECOND, LONGEST_SURVEY_PAUSE_MILLIS)
    held = found.held
    surveyedAt = activity
    lookedAt = undefined
    surveyFrom = startedAt + Math.max(SURVEY_MILLIS, pause)
    surveyBy = Math.min(surveyBy, Math.max(surveyFrom, found.dueAt))
  })

  /** Gives how long it has taken. */
  const look = Effect.fnUntraced(function*(activity: string) {
    const startedAt = Date.now()
    lookedAt = activity
    const withRows = yield* source.pending.withRows(
      captures.filter(({ stream }) => !isMoving(stream) && !held.has(stream))
    )
    for (const { stream } of withRows) {
      activeAt = Date.now()
      startMove(stream)
    }
    return Date.now() - startedAt
  })

  /** Gives the pause before the next one. */
  const round = Effect.gen(function*() {
    listMayDiffer.unsafeClose()
    const activity = yield* source.dialect.activity
    const mayHaveChanged = captures.length === 0 || (activity !== surveyedAt && Date.now() >= surveyFrom)
    if (mayHaveChanged || Date.now() >= surveyBy) yield* survey(activity)
    const cost = activity === lookedAt ? 0 : yield* look(activity)
    const usual = Date.now() - activeAt < IDLE_AFTER_MILLIS ? BUSY_POLL_MILLIS : IDLE_POLL_MILLIS
    return Math.max(usual, Math.min(cost * PAUSE_PER_LOOKING_MILLISECOND, LONGEST_PAUSE_MILLIS))
  })

  while (true) {
    const pause = yield* Effect.option(round)
    if (pause._tag === "None") surveySoon()
    yield* Effect.sleep(pause._tag === "Some" ? pause.value : LONGEST_PAUSE_MILLIS)
    if (captures.length === 0) yield* listMayDiffer.await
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

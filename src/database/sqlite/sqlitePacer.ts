// SQLite has no line for its write lock. Another process's writer sleeps and tries again, at longer and longer intervals,
// so it starves behind transactions that follow each other without a gap, however short each is. The pacer watches the
// store's run of transactions, and leaves the lock free for longer than such a writer sleeps
//
// - before the run would pass `LONGEST_RUN_MILLIS`;
// - once after it has had to wait itself, because the gap that it has found may be one that another pacer has left.

import type { Connection } from "@effect/sql/SqlConnection"
import type { SqlError } from "@effect/sql/SqlError"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"

const LONGEST_RUN_MILLIS = 120
/** A shorter wait was not for another pacer's run. */
const SHORTEST_NOTED_WAIT_MILLIS = 30
/** After our own run the gap is the longer one, so that another pacer which has been waiting comes next. */
const MARGIN_AFTER_RUN_MILLIS = 15
const MARGIN_AFTER_WAIT_MILLIS = 3

/** The longest sleep of SQLite's own busy handler, for a writer that has waited so long. */
const sleepOfWaiter = (waited: number) => {
  if (waited < 128) return 25
  return waited < 228 ? 50 : 100
}

/** Transactions between which no writer was sure to get in. All are milliseconds. */
export interface Run {
  readonly startedAt: number
  readonly endedAt: number
  /** For how long the lock was held in all, and by the last transaction. */
  readonly held: number
  readonly lastHeld: number
}

const gapAfter = (run: Run) => sleepOfWaiter(run.endedAt - run.startedAt) + MARGIN_AFTER_RUN_MILLIS

/** A writer gets in by chance where the lock is free for most of the time. */
const isSparse = (run: Run, now: number) => run.held < (now - run.startedAt) / 2

/** The run after one more transaction. */
export const extendRun = (run: Run | undefined, startedAt: number, endedAt: number): Run => {
  const lastHeld = endedAt - startedAt
  const goesOn = run !== undefined && startedAt - run.endedAt < gapAfter(run) && !isSparse(run, startedAt)
  return goesOn
    ? { startedAt: run.startedAt, endedAt, held: run.held + lastHeld, lastHeld }
    : { startedAt, endedAt, held: lastHeld, lastHeld }
}

/** How long to leave the lock free before the next transaction, which is taken to last as long as the one before. */
export const pauseAfterRun = (run: Run | undefined, now: number): number => {
  if (!run || isSparse(run, now) || now + run.lastHeld - run.startedAt <= LONGEST_RUN_MILLIS) return 0
  return Math.max(0, run.endedAt + gapAfter(run) - now)
}

/** How long to leave the lock free when it has been someone else's for so long. */
export const pauseAfterWait = (waited: number): number =>
  waited < SHORTEST_NOTED_WAIT_MILLIS ? 0 : sleepOfWaiter(waited) + MARGIN_AFTER_WAIT_MILLIS

type Begin = Effect.Effect<Connection, SqlError, Scope.Scope>

/**
 * Paces a way to begin write transactions. `isShared` is asked, in a transaction, whenever a pause is due. The clock is
 * real time, because a test's clock does not move the other process.
 */
export const paced = (
  begin: Begin,
  isShared: (connection: Connection) => Effect.Effect<boolean>,
  clock: Clock.Clock = Clock.make()
): Begin => {
  const line = Effect.unsafeMakeSemaphore(1)
  const now = () => Number(clock.unsafeCurrentTimeNanos() / 1000n) / 1000
  let run: Run | undefined

  const pauseDue = Effect.fnUntraced(function*(connection: Connection, askedAt: number) {
    const waited = now() - Math.max(askedAt, run?.endedAt ?? askedAt)
    const pause = Math.max(pauseAfterRun(run, now()), pauseAfterWait(waited))
    if (pause === 0) return 0
    run = undefined
    return (yield* isShared(connection)) ? pause : 0
  })

  // Only with the lock in hand is it known when the transaction before has ended, so it is taken first and given back.
  const beginAfterPause = Effect.fnUntraced(function*(outer: Scope.Scope) {
    const askedAt = now()
    const trial = yield* Scope.fork(outer, outer.strategy)
    const connection = yield* Scope.extend(begin, trial)
    const pause = yield* pauseDue(connection, askedAt)
    if (pause === 0) return connection
    // A scope that fails rolls its transaction back.
    yield* Scope.close(trial, Exit.fail("paused"))
    yield* Effect.withClock(Effect.sleep(pause), clock)
    return yield* begin
  })

  const noteRun = Effect.suspend(() => {
    const startedAt = now()
    return Effect.addFinalizer(() =>
      Effect.sync(() => {
        run = extendRun(run, startedAt, now())
      })
    )
  })

  return line.withPermits(1)(Effect.zipLeft(Effect.scopeWith(beginAfterPause), noteRun))
}

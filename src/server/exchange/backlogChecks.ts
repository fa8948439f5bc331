// A captured stream's record does not show the changes that wait in its source. They are normally carried within a
// moment, but not if this server may only read and no other process does it, or if carrying fails. The end of the stream
// is then not the end of its table, and a reader must not be told that it is up to date.
//
// So a stream that has stood still is checked when it is read, and when carrying it has failed:
//
// 1. If its source has nothing waiting, all is well.
// 2. Otherwise it gets a moment to move on, whoever carries it.
// 3. If it does not, it is stuck. Readers get its record with `behind` set, until its tail moves or nothing waits.
//
// The tenants of a bucket share one source, so it is their head that is checked. A check only reads, and its verdict
// stays in this process.

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import { millisOfMicros } from "../../internal/calendar.js"
import { hasSource } from "../../log/streams/streamAccess.js"
import { findStream, requireStream, streamNotFound } from "../../log/streams/streamRecords.js"
import { shownWrites } from "../../log/streams/tenantProgress.js"
import { headOrSelf } from "../../log/streams/tenantStreams.js"
import type { RepositoryError, StreamError } from "../../model/errors.js"
import { type Repositories, sourceOf } from "../../storage/internal/storeServices.js"
import { hasStaged, type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import type { FindStream } from "./streamFinder.js"

/** Why a stuck stream is behind. */
export const NOT_CARRIED = "changes of its table have not been carried yet; if that lasts, see the server's log"

/** A stream that has moved this recently is being carried, so the readers of a busy one never wait for a check. */
const RECENT_MILLIS = 1000
const PATIENCE_MILLIS = 1000
const LOOK_EVERY_MILLIS = 50

type Read<A> = Effect.Effect<A, StreamError | RepositoryError>

/** Finds the captured streams whose changes are not being carried. */
export interface BacklogChecks {
  /** The stream as readers should see it, after a check if it needs one. */
  readonly checked: (stream: StreamRecord) => Read<StreamRecord>
  /** The same, by the last check's verdict. */
  readonly asKnown: (stream: StreamRecord) => StreamRecord
  /** Checks a stream in the background. */
  readonly startCheck: (name: string) => void
  /** The stream with all that its source had before the call, or undefined if nobody carries that in a moment. */
  readonly awaitCarried: (name: string) => Read<StreamRecord | undefined>
  /** Has a function called with each stream whose verdict changes. */
  readonly subscribe: (listener: (name: string) => void) => void
}

const placeOf = (stream: StreamRecord) =>
  `${stream.id} ${stream.tenants ? shownWrites(stream.tenants) : tailOf(stream)}`

/** A stream that is behind, stopped or being seeded says so by itself. */
const isRunningCapture = (stream: StreamRecord) => hasSource(stream) && !stream.seeding && stream.behind === undefined

const hasMovedRecently = ({ newestPage, tenants }: StreamRecord) => {
  const movedAt = newestPage ? millisOfMicros(newestPage.lastModified) : tenants?.writtenAt ?? 0
  return Math.abs(Date.now() - movedAt) < RECENT_MILLIS
}

/** Makes the checks of one server. They use real time, because a test's clock does not move a carrier. */
export const makeBacklogChecks = Effect.fnUntraced(function*(store: Repositories, find: FindStream) {
  const fork = yield* FiberSet.makeRuntime<never>()
  const source = sourceOf(store)
  /** The place at which each stuck stream stands. */
  const stuckAt = new Map<string, string>()
  const underWay = new Map<string, Fiber.RuntimeFiber<void, StreamError | RepositoryError>>()
  const listeners: Array<(name: string) => void> = []

  const isStuck = (stream: StreamRecord) => stuckAt.get(stream.name) === placeOf(stream)

  /** A backlog that may not be read cannot be ruled out. */
  const mayHaveBacklog = (stream: StreamRecord) =>
    Effect.map(source?.figures(stream, 1) ?? Effect.succeed(undefined), (figures) => (figures?.backlog ?? 0) > 0).pipe(
      Effect.catchIf((error) => error.reason === "Failed", () => Effect.succeed(true))
    )

  /** Waits until nothing is left to carry, or the tail has moved so many times. */
  const awaitProgress = Effect.fnUntraced(function*(from: StreamRecord, moves: number, patienceMillis: number) {
    const deadline = Date.now() + patienceMillis
    let stream = from
    let movesSeen = 0
    while (true) {
      const hasBacklog = yield* mayHaveBacklog(stream)
      // Read afterwards, so that it has whatever has left the backlog.
      const latest = yield* requireStream(store, from.name)
      if (placeOf(latest) !== placeOf(stream)) movesSeen++
      stream = latest
      const hasProgressed = movesSeen >= moves || (!hasBacklog && !hasStaged(stream))
      if (hasProgressed || Date.now() >= deadline) return { stream, hasProgressed }
      yield* Effect.withClock(Effect.sleep(LOOK_EVERY_MILLIS), Clock.make())
    }
  })

  const setVerdict = (name: string, place: string | undefined) => {
    if (stuckAt.get(name) === place) return
    if (place === undefined) stuckAt.delete(name)
    else stuckAt.set(name, place)
    for (const listener of listeners) listener(name)
  }

  const check = Effect.fnUntraced(function*(name: string) {
    const found = yield* findStream(store, name)
    if (!found || !isRunningCapture(found)) return setVerdict(name, undefined)
    const { hasProgressed, stream } = yield* awaitProgress(found, 1, isStuck(found) ? 0 : PATIENCE_MILLIS)
    setVerdict(name, hasProgressed ? undefined : placeOf(stream))
  })

  /** All who ask while a stream is being checked share that check. */
  const sharedCheck = (name: string) => {
    const running = underWay.get(name)
    if (running) return running
    const fiber = fork(Effect.interruptible(check(name)))
    underWay.set(name, fiber)
    fiber.addObserver(() => underWay.delete(name))
    return fiber
  }

  const asKnown = (stream: StreamRecord) =>
    isRunningCapture(stream) && isStuck(headOrSelf(stream)) ? { ...stream, behind: NOT_CARRIED } : stream

  const checks: BacklogChecks = {
    checked: Effect.fnUntraced(function*(stream) {
      const fed = headOrSelf(stream)
      if (!isRunningCapture(fed) || (hasMovedRecently(fed) && !isStuck(fed))) return stream
      yield* Fiber.join(sharedCheck(fed.name))
      const latest = yield* find(stream.name)
      return latest ? asKnown(latest) : yield* streamNotFound(stream.name)
    }),
    asKnown,
    startCheck: sharedCheck,
    awaitCarried: Effect.fnUntraced(function*(name) {
      const found = yield* requireStream(store, name)
      // The first move may come from a read of the source that began before this call. The second cannot.
      const { hasProgressed, stream } = yield* awaitProgress(headOrSelf(found), 2, PATIENCE_MILLIS)
      if (!hasProgressed) return undefined
      return stream.name === name ? stream : yield* requireStream(store, name)
    }),
    subscribe: (listener) => {
      listeners.push(listener)
    }
  }
  return checks
})

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as FiberHandle from "effect/FiberHandle"
import * as Option from "effect/Option"
import { millisOfMicros } from "../../internal/calendar.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { makeWorkers } from "../../internal/workers.js"
import type { RepositoryError } from "../../model/errors.js"
import { PageId, type StreamId } from "../../model/ids.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { endOf, lastPageOf, type PageAssignment, type StreamRecord } from "../../storage/storedRecords.js"
import { ASSIGN_BATCH } from "../append/backlog.js"
import { recover, sectionOf } from "../append/recovery.js"
import { discardSnapshot } from "../snapshots/snapshotDraft.js"
import { hasSource } from "../streams/streamAccess.js"
import { isExpired, saveStream } from "../streams/streamRecords.js"

const DUE_BATCH = 100
/** A trimmed entity stays stored until it is this old, so that a publisher's retry is still known by its content ID. */
const RETRY_WINDOW_MILLIS = 10 * 60 * 1000

const removeEntities = (store: Repositories, stream: StreamId, entities: ReadonlyArray<PageAssignment>) =>
  store.index.remove(stream, entities.map(({ contentId }) => contentId))

/** Removes the oldest stored page. False if it has to be kept for now. */
const removeOldestPage = Effect.fnUntraced(function*(store: Repositories, stream: StreamRecord, now: number) {
  const { firstStoredPage: page, id } = stream
  const entities = yield* store.entities.getPageAssignments(id, page)
  const keepUntil = millisOfMicros(entities.at(-1)?.lastModified ?? -Infinity) + RETRY_WINDOW_MILLIS
  const mayBeRetried = !stream.deleted && !hasSource(stream)
  if (mayBeRetried && keepUntil > now) {
    yield* saveStream(store, { ...stream, keepUntil })
    return false
  }
  yield* removeEntities(store, id, entities)
  const lastPage = lastPageOf(stream)
  const record = page === lastPage?.id ? lastPage : Option.getOrUndefined(yield* store.pages.get(id, page))
  if (record && store.pages.removeMarks) yield* store.pages.removeMarks(id, record.firstOffset + 1, endOf(record))
  yield* store.pages.remove(id, page)
  yield* saveStream(store, { ...stream, firstStoredPage: PageId(page + 1) })
  return true
})

/** Removes a batch of a deleted stream's backlog, or else the stream itself. True if there is more to do. */
const removeRest = Effect.fnUntraced(function*(store: Repositories, id: StreamId) {
  const unassigned = yield* store.entities.getUnassigned(id, ASSIGN_BATCH)
  if (unassigned.length > 0) {
    yield* removeEntities(store, id, unassigned)
    return true
  }
  for (const snapshot of yield* store.snapshots.list(id)) {
    yield* store.snapshots.save({ ...snapshot, state: "Discarded", expiresAt: 0 })
  }
  yield* store.streams.remove(id)
  return false
})

/** Removes one page or batch, so that the lock is soon free for writers. True if there may be more to do. */
const removeSome = Effect.fnUntraced(function*(store: Repositories, id: StreamId) {
  const found = yield* store.streams.getById(id)
  if (Option.isNone(found)) return false
  const stream = yield* recover(store, found.value)
  const now = yield* Clock.currentTimeMillis
  if (!stream.deleted && isExpired(stream, now)) {
    yield* saveStream(store, { ...stream, deleted: true })
    return true
  }
  const pageCount = (lastPageOf(stream)?.id ?? -1) + 1
  const firstPageToKeep = stream.deleted ? pageCount : stream.firstPage
  if (stream.firstStoredPage < firstPageToKeep) return yield* removeOldestPage(store, stream, now)
  return stream.deleted ? yield* removeRest(store, id) : false
})

/** Frees the space of a stream's trimmed pages, or of all of it once it is deleted or has expired. */
export const removeGarbage = (store: Repositories, stream: StreamRecord): Effect.Effect<void, RepositoryError> =>
  sectionOf(store, stream)(Effect.uninterruptible(removeSome(store, stream.id))).pipe(
    Effect.zipLeft(yieldToEventLoop),
    Effect.repeat({ while: (more) => more }),
    Effect.asVoid
  )

const eachDue = <A>(
  listDue: (now: number, limit: number) => Effect.Effect<ReadonlyArray<A>, RepositoryError>,
  sweepOne: (due: A, now: number) => Effect.Effect<void, RepositoryError>
) =>
  Effect.flatMap(Clock.currentTimeMillis, (now) =>
    listDue(now, DUE_BATCH).pipe(
      Effect.flatMap(Effect.forEach((due) => sweepOne(due, now))),
      Effect.repeat({ while: (swept) => swept.length === DUE_BATCH }),
      Effect.asVoid
    ))

/** Removes the snapshots whose grace period or lease has ended. */
export const sweepSnapshots = (store: Repositories): Effect.Effect<void, RepositoryError> =>
  eachDue(
    store.snapshots.listDue,
    (snapshot, now) => discardSnapshot(store, snapshot, ({ expiresAt = Infinity }) => expiresAt > now)
  )

/** Removes everything whose time has come. */
export const sweep = (store: Repositories): Effect.Effect<void, RepositoryError> =>
  Effect.zipRight(eachDue(store.streams.listDue, (stream) => removeGarbage(store, stream)), sweepSnapshots(store))

/** The earliest time in a list that need not be sorted, or Infinity. */
const earliest = Effect.fnUntraced(function*<A>(
  listDue: (now: number, limit: number) => Effect.Effect<ReadonlyArray<A>, RepositoryError>,
  timeOf: (due: A) => number | undefined
) {
  let first = Infinity
  while (true) {
    const sooner = yield* listDue(Math.min(first - 1, Number.MAX_SAFE_INTEGER), DUE_BATCH)
    first = Math.min(first, ...sooner.map((due) => timeOf(due) ?? Infinity))
    if (sooner.length < DUE_BATCH) return first
  }
})

/** A store that keeps changing is looked at this often. */
const LOOK_AFTER_MILLIS = 1000

/** Sweeps when something is due, until the scope closes, and sleeps in between. The function sweeps at once. */
export const sweepInBackground = Effect.fnUntraced(function*(store: Repositories) {
  const alarm = yield* FiberHandle.make()
  const setAlarm = yield* FiberHandle.runtime(alarm)<never>()
  const clock = yield* Effect.clock
  let alarmAt = Infinity
  const wakeBy = (time: number) => {
    if (time >= alarmAt) return
    alarmAt = time
    // A timer cannot be set further ahead than about 24 days.
    const wait = Math.min(Math.max(0, time - clock.unsafeCurrentTimeMillis()), 2 ** 31 - 1)
    setAlarm(Effect.interruptible(Effect.map(Effect.sleep(wait), () => {
      alarmAt = Infinity
      wake()
    })))
  }
  const wake: () => void = yield* makeWorkers<void>("Removing old data", () =>
    Effect.gen(function*() {
      yield* sweep(store)
      const streams = yield* earliest(store.streams.listDue, ({ sweepAt }) => sweepAt)
      const snapshots = yield* earliest(store.snapshots.listDue, ({ expiresAt }) => expiresAt)
      wakeBy(Math.min(streams, snapshots))
    }))
  yield* store.coordinator.subscribe(({ _tag }) => {
    if (_tag !== "Published") wakeBy(clock.unsafeCurrentTimeMillis() + LOOK_AFTER_MILLIS)
  })
  wake()
  return wake
})

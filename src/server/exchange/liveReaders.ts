import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import * as Metric from "effect/Metric"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import { generationOf } from "../../log/read/history.js"
import { findStream } from "../../log/streams/streamRecords.js"
import type { RepositoryError } from "../../model/errors.js"
import { Metrics } from "../../model/Metrics.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { Refusal } from "./Answer.js"
import { RETRY_SOON } from "./responses.js"

/**
 * Waits until a stream has other entities than in `seen`, a new generation, or is closed, and gives its new record. It
 * gives undefined if the stream has gone, and `seen` itself when the reader's time is up.
 */
export type AwaitChange = (seen: StreamRecord) => Effect.Effect<StreamRecord | undefined, RepositoryError>

/** The readers that wait at the end of a stream. */
export interface LiveReaders {
  /** Takes a place for up to `millis`, until the scope closes. */
  readonly join: (stream: StreamRecord, millis: number) => Effect.Effect<AwaitChange, Refusal, Scope.Scope>
  /** Ends every reader's time, for a shutdown. */
  readonly dismiss: Effect.Effect<void>
}

interface Reader {
  readonly woken: Effect.Latch
  isOver: boolean
}

/** The readers of one stream. They share one look at the store per change, and hold no data themselves. */
interface Room {
  readonly readers: Set<Reader>
  latest: StreamRecord | undefined
  isLoaded: boolean
  refresh: "idle" | "running" | "again"
}

const differs = (latest: StreamRecord, seen: StreamRecord) =>
  latest.newestPage?.boundary !== seen.newestPage?.boundary || latest.closed !== seen.closed
  || generationOf(latest) !== generationOf(seen) || latest.problem !== seen.problem

const endTime = (reader: Reader) => {
  reader.isOver = true
  reader.woken.unsafeOpen()
}

/** Wakes readers on the store's events. A stream without readers costs nothing. */
export const makeLiveReaders = Effect.fnUntraced(function*(store: Repositories, max: number) {
  const fork = yield* FiberSet.makeRuntime<never>()
  const rooms = new Map<string, Room>()
  let count = 0
  let isDismissed = false

  const reload = Effect.fnUntraced(function*(name: string, room: Room) {
    while (room.refresh === "again") {
      room.refresh = "running"
      const found = yield* findStream(store, name).pipe(
        Effect.retry({ schedule: Schedule.spaced("1 second"), while: () => room.readers.size > 0 }),
        Effect.option
      )
      if (found._tag === "None") break
      const { isLoaded, latest: before } = room
      const latest = found.value
      room.latest = latest
      room.isLoaded = true
      if (!isLoaded || latest?.id !== before?.id || (latest && before && differs(latest, before))) {
        for (const reader of room.readers) reader.woken.unsafeOpen()
      }
    }
    room.refresh = "idle"
  })

  const refresh = (name: string, room: Room | undefined) => {
    if (room === undefined) return
    const wasIdle = room.refresh === "idle"
    room.refresh = "again"
    if (wasIdle) fork(Effect.interruptible(reload(name, room)))
  }

  yield* store.coordinator.subscribe((event) => {
    if (event._tag === "Changed") refresh(event.stream, rooms.get(event.stream))
    else if (event._tag === "Unknown") rooms.forEach((room, name) => refresh(name, room))
  })

  const enter = (name: string, reader: Reader) =>
    Effect.suspend(() => {
      if (count >= max) {
        const detail = `LimitExceeded: the server has its maxLiveReaders (${max}) already`
        return Effect.fail(new Refusal({ status: 503, detail, headers: RETRY_SOON }))
      }
      const room = rooms.get(name) ?? { readers: new Set(), latest: undefined, isLoaded: false, refresh: "idle" }
      rooms.set(name, room)
      // The stream may have changed between the reader's own look and now.
      if (room.readers.add(reader).size === 1) refresh(name, room)
      return Effect.as(Metric.set(Metrics.liveReaders, ++count), room)
    })

  const leave = (name: string, reader: Reader, room: Room) =>
    Effect.suspend(() => {
      room.readers.delete(reader)
      if (room.readers.size === 0) rooms.delete(name)
      return Metric.set(Metrics.liveReaders, --count)
    })

  const awaitChange = (room: Room, reader: Reader): AwaitChange => (seen) => {
    const look: ReturnType<AwaitChange> = Effect.suspend(() => {
      reader.woken.unsafeClose()
      const { isLoaded, latest } = room
      if (reader.isOver) return Effect.succeed(seen)
      if (!isLoaded || (latest?.id === seen.id && !differs(latest, seen))) return wait
      if (latest?.id === seen.id && latest.revision > seen.revision) return Effect.succeed(latest)
      // The room's record may be older than the reader's, so only the store can say that it has gone or gone back.
      return Effect.flatMap(
        findStream(store, seen.name),
        (now) => now?.id !== seen.id ? Effect.succeed(undefined) : differs(now, seen) ? Effect.succeed(now) : wait
      )
    })
    const wait = Effect.zipRight(reader.woken.await, look)
    return look
  }

  const live: LiveReaders = {
    join: Effect.fnUntraced(function*({ name, ttlSeconds = Infinity }, millis) {
      const reader: Reader = { woken: Effect.unsafeMakeLatch(), isOver: isDismissed }
      const room = yield* Effect.acquireRelease(enter(name, reader), (entered) => leave(name, reader, entered))
      // Only a new request renews a sliding expiry, so a reader has to come back in time.
      const time = Effect.sleep(Math.min(millis, ttlSeconds * 500))
      yield* Effect.forkScoped(Effect.interruptible(Effect.map(time, () => endTime(reader))))
      return awaitChange(room, reader)
    }),
    dismiss: Effect.sync(() => {
      isDismissed = true
      for (const room of rooms.values()) room.readers.forEach(endTime)
    })
  }
  return live
})

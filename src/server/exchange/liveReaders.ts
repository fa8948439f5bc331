import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import * as Metric from "effect/Metric"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import { generationOf } from "../../log/read/history.js"
import { whyBehind } from "../../log/read/summary.js"
import { hasHead } from "../../log/streams/tenantStreams.js"
import type { RepositoryError } from "../../model/errors.js"
import { Metrics } from "../../model/Metrics.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { Refusal } from "./Answer.js"
import type { BacklogChecks } from "./backlogChecks.js"
import { makeFollowedBuckets } from "./followedBuckets.js"
import { RETRY_SOON } from "./responses.js"
import type { FindStream } from "./streamFinder.js"

// Thousands of readers may wait at the end of one stream, and a change must not cost a store read for each. So the
// readers of a stream share a `Watch`, which holds its latest record:
//
// 1. A reader joins the watch, and sleeps on a latch of its own.
// 2. The store announces a change. The watch reads the stream's record once, and wakes its readers if it has changed.
// 3. Each reader compares that record with the one that it saw last, and returns or sleeps again.
// 4. A timer, or a shutdown, ends a reader's wait. The last reader to leave removes the watch.
//
// A tenant's watch hears of changes through its bucket (followedBuckets.ts).

/**
 * Waits until a stream has other entities than in `seen` or a new generation, is closed, or falls behind or catches up,
 * and gives its new record. It gives undefined if the stream has gone, and `seen` itself when the reader's time is up.
 */
export type AwaitChange = (seen: StreamRecord) => Effect.Effect<StreamRecord | undefined, RepositoryError>

/** The readers that wait at the end of a stream. */
export interface LiveReaders {
  /** Registers a reader until the scope closes. It may wait for `millis` in all. */
  readonly join: (stream: StreamRecord, millis: number) => Effect.Effect<AwaitChange, Refusal, Scope.Scope>
  /** Ends every reader's wait, now and from now on, for a shutdown. */
  readonly endAll: Effect.Effect<void>
}

interface Reader {
  readonly wakeUp: Effect.Latch
  isTimedOut: boolean
}

/** The readers of one stream. They share one read of the store for each change, and hold no entities. */
interface Watch {
  readonly readers: Set<Reader>
  isTenant: boolean
  /** Once `isLoaded`, undefined means that the stream has gone. */
  latest: StreamRecord | undefined
  isLoaded: boolean
  /** `due` means that a change was announced after the last read of the store began, so another read has to follow. */
  refresh: "idle" | "running" | "due"
}

/** Whether readers are told that a stream is behind. */
export const isBehind = (stream: StreamRecord): boolean => whyBehind(stream) !== undefined

const hasChanged = (latest: StreamRecord, seen: StreamRecord) =>
  latest.newestPage?.boundary !== seen.newestPage?.boundary || latest.closed !== seen.closed
  || generationOf(latest) !== generationOf(seen) || latest.problem !== seen.problem
  || isBehind(latest) !== isBehind(seen)

/** A tenant's staged entities are shown without a new revision. */
const isNewer = (latest: StreamRecord, seen: StreamRecord) =>
  latest.revision > seen.revision || (latest.revision === seen.revision && tailOf(latest) > tailOf(seen))

const timeOut = (reader: Reader) => {
  reader.isTimedOut = true
  reader.wakeUp.unsafeOpen()
}

/** Wakes readers on the store's events. A stream without readers costs nothing. */
export const makeLiveReaders = Effect.fnUntraced(
  function*(store: Repositories, findStream: FindStream, backlogs: BacklogChecks, max: number) {
    const fork = yield* FiberSet.makeRuntime<never>()
    const watches = new Map<string, Watch>()
    let count = 0
    let isShuttingDown = false

    const find = (name: string) => Effect.map(findStream(name), (stream) => stream && backlogs.asKnown(stream))

    const reload = Effect.fnUntraced(function*(name: string, watch: Watch) {
      while (watch.refresh === "due") {
        watch.refresh = "running"
        const found = yield* find(name).pipe(
          Effect.retry({ schedule: Schedule.spaced("1 second"), while: () => watch.readers.size > 0 }),
          Effect.option
        )
        if (found._tag === "None") break
        const { isLoaded, latest: before } = watch
        const latest = found.value
        watch.latest = latest
        watch.isLoaded = true
        const isOtherStream = latest?.id !== before?.id
        if (!isLoaded || isOtherStream || (latest && before && hasChanged(latest, before))) {
          for (const reader of watch.readers) reader.wakeUp.unsafeOpen()
        }
      }
      watch.refresh = "idle"
    })

    const refresh = (name: string, watch: Watch | undefined) => {
      if (watch === undefined) return
      const wasIdle = watch.refresh === "idle"
      watch.refresh = "due"
      if (wasIdle) fork(Effect.interruptible(reload(name, watch)))
    }

    const refreshNamed = (name: string) => refresh(name, watches.get(name))
    const buckets = yield* makeFollowedBuckets(store, refreshNamed)

    yield* store.coordinator.subscribe((event) => {
      if (event._tag === "Changed") {
        refreshNamed(event.stream)
        buckets.announce(event.stream)
      } else if (event._tag === "Unknown") {
        for (const [name, watch] of watches) if (!watch.isTenant) refresh(name, watch)
        buckets.announce()
      }
    })

    backlogs.subscribe((name) => [name, ...buckets.tenantsOf(name)].forEach(refreshNamed))

    const enter = (stream: StreamRecord, reader: Reader) =>
      Effect.suspend(() => {
        if (count >= max) {
          const detail = `LimitExceeded: the server has its maxLiveReaders (${max}) already`
          return Effect.fail(new Refusal({ status: 503, detail, headers: RETRY_SOON }))
        }
        const { name } = stream
        const watch = watches.get(name)
          ?? { readers: new Set(), isTenant: false, latest: undefined, isLoaded: false, refresh: "idle" }
        watches.set(name, watch)
        watch.readers.add(reader)
        const isNewTenant = hasHead(stream) && !watch.isTenant
        if (isNewTenant) buckets.add(name, stream.head)
        watch.isTenant ||= isNewTenant
        // The stream may have changed since the reader read its record, while nobody was watching.
        if (watch.readers.size === 1 || isNewTenant) {
          refresh(name, watch)
        }
        count++
        return Effect.as(Metric.set(Metrics.liveReaders, count), watch)
      })

    const leave = (name: string, reader: Reader, watch: Watch) =>
      Effect.suspend(() => {
        watch.readers.delete(reader)
        if (watch.readers.size === 0) {
          watches.delete(name)
          if (watch.isTenant) buckets.remove(name)
        }
        count--
        return Metric.set(Metrics.liveReaders, count)
      })

    const awaitChange = (watch: Watch, reader: Reader): AwaitChange => (seen) => {
      const check: ReturnType<AwaitChange> = Effect.suspend(() => {
        reader.wakeUp.unsafeClose()
        const { isLoaded, latest } = watch
        if (reader.isTimedOut) return Effect.succeed(seen)
        if (!isLoaded || (latest?.id === seen.id && !hasChanged(latest, seen))) return wait
        if (latest?.id === seen.id && isNewer(latest, seen)) return Effect.succeed(latest)
        // The watch's record may be older than the reader's. Only the store can say that the stream was deleted or restored.
        return Effect.flatMap(find(seen.name), (now) => {
          if (now?.id !== seen.id) return Effect.succeed(undefined)
          return hasChanged(now, seen) ? Effect.succeed(now) : wait
        })
      })
      const wait = Effect.zipRight(reader.wakeUp.await, check)
      return check
    }

    const live: LiveReaders = {
      join: Effect.fnUntraced(function*(stream, millis) {
        const { name, ttlSeconds = Infinity } = stream
        const reader: Reader = { wakeUp: Effect.unsafeMakeLatch(), isTimedOut: isShuttingDown }
        const watch = yield* Effect.acquireRelease(enter(stream, reader), (entered) => leave(name, reader, entered))
        // Only a new request renews a sliding expiry, so the reader is sent back after half of the stream's time to live.
        const halfTtlMillis = ttlSeconds * 1000 / 2
        const timer = Effect.map(Effect.sleep(Math.min(millis, halfTtlMillis)), () => timeOut(reader))
        yield* Effect.forkScoped(Effect.interruptible(timer))
        return awaitChange(watch, reader)
      }),
      endAll: Effect.sync(() => {
        isShuttingDown = true
        for (const watch of watches.values()) watch.readers.forEach(timeOut)
      })
    }
    return live
  }
)

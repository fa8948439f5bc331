// Keeps a stream's history to a length of time. A page goes once all of these hold:
//
// - its last entity is older than that, and it is not the newest page, unless the stream is a tenant's;
// - the latest snapshot covers it. A new one covers the whole feed, so one is needed about once in that time;
// - no superseded snapshot that can still be read needs it.

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { millisOfMicros } from "../../internal/calendar.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { endOf, type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import type { FoldOptions } from "../LogOptions.js"
import { pageAtOffset, pageAtTime, pageById } from "../read/logReads.js"
import { compact } from "../snapshots/compact.js"
import { requireStream } from "../streams/streamRecords.js"
import { canLoseNewestPage, oldestReadableOffset, trimTo } from "./retention.js"

/** A snapshot up to this size is cheap to write again. A larger one has to free a share of its size. */
const SMALL_SNAPSHOT_BYTES = 16 * 1024 * 1024
const LEAST_SHARE_FREED = 0.1
/** About what an entity takes in a snapshot or a store besides its body. */
const OVERHEAD_BYTES = 150
const LONGEST_GRACE_MILLIS = 60 * 60_000
const SLOW_DOWNLOAD_BYTES_PER_MILLISECOND = 100

/** Whether a stream has a page that could ever be trimmed. It reads nothing. */
export const hasSealedPage = ({ firstPage, newestPage }: StreamRecord): boolean => (newestPage?.id ?? 0) > firstPage

/** Whether all of a stream's history can go, because even its newest page is older than the limit. It reads nothing. */
export const hasExpiredWhole = (stream: StreamRecord, retainMillis: number, now: number): boolean =>
  canLoseNewestPage(stream) && millisOfMicros(stream.newestPage!.lastModified) + retainMillis < now

/** When the oldest page that is served will be older than the limit. The stream must not be empty. */
export const oldestPageExpiresAt = (store: Repositories, stream: StreamRecord, retainMillis: number) =>
  Effect.map(
    pageById(store, stream, stream.firstPage),
    ({ lastModified }) => millisOfMicros(lastModified) + retainMillis
  )

/** The start of the oldest page that the limit keeps. */
export const firstOffsetToKeep = Effect.fnUntraced(
  function*(store: Repositories, stream: StreamRecord, retainMillis: number) {
    const now = yield* Clock.currentTimeMillis
    if (hasExpiredWhole(stream, retainMillis, now)) return tailOf(stream)
    if (!hasSealedPage(stream)) return stream.retainedOffset
    const page = yield* pageAtTime(store, stream, Math.max(0, Math.floor(now - retainMillis)) * 1000)
    return page.firstOffset
  }
)

const isWorthCompacting = Effect.fnUntraced(function*(store: Repositories, stream: StreamRecord, keepFrom: number) {
  const { bytes = 0, offset: covered = 0 } = stream.snapshot ?? {}
  if (covered >= keepFrom) return false
  if (bytes <= SMALL_SNAPSHOT_BYTES) return true
  let freed = 0
  for (let offset = covered; offset < keepFrom;) {
    const page = yield* pageAtOffset(store, stream, offset)
    freed += page.bytes + page.count * OVERHEAD_BYTES
    if (freed >= bytes * LEAST_SHARE_FREED) return true
    offset = endOf(page)
  }
  return false
})

/** What can be done now about the history that is older than the limit. */
export const planTrim = Effect.fnUntraced(function*(store: Repositories, stream: StreamRecord, retainMillis: number) {
  const keepFrom = yield* firstOffsetToKeep(store, stream, retainMillis)
  const readableFrom = yield* oldestReadableOffset(store, stream)
  const offset = Math.min(keepFrom, readableFrom)
  // While an older snapshot holds the trim back, a new one would only be a third copy of the records.
  const isHeldBack = readableFrom < (stream.snapshot?.offset ?? 0)
  const compacts = !isHeldBack && (yield* isWorthCompacting(store, stream, keepFrom))
  return { offset, trims: offset > stream.retainedOffset, compacts }
})

/** The usual hour would outlast a short limit many times. A replica must still have time to load a large snapshot. */
const graceOf = ({ snapshot }: StreamRecord, retainMillis: number) => {
  const downloadMillis = (snapshot?.bytes ?? 0) / SLOW_DOWNLOAD_BYTES_PER_MILLISECOND
  return Math.min(Math.max(retainMillis / 2, downloadMillis), LONGEST_GRACE_MILLIS)
}

/** Trims what it can, and compacts if more is due. That part can be trimmed when the old snapshot's grace has ended. */
export const limitHistory = Effect.fnUntraced(
  function*(store: Repositories, options: FoldOptions, name: string, retainMillis: number) {
    const stream = yield* requireStream(store, name)
    const { compacts, offset, trims } = yield* planTrim(store, stream, retainMillis)
    if (trims) yield* trimTo(store, name, offset)
    const snapshotGrace = options.snapshotGrace ?? graceOf(stream, retainMillis)
    if (compacts) yield* compact(store, { ...options, snapshotGrace }, name)
  }
)

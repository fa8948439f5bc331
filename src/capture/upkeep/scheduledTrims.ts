import * as Effect from "effect/Effect"
import {
  hasExpiredWhole,
  hasSealedPage,
  limitHistory,
  oldestPageExpiresAt,
  planTrim
} from "../../log/cleanup/historyLimit.js"
import type { FoldOptions } from "../../log/LogOptions.js"
import { requireStream } from "../../log/streams/streamRecords.js"
import { headNameOf, isFedTenant } from "../../log/streams/tenantStreams.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { type StreamRecord, withStagedShown } from "../../storage/storedRecords.js"
import type { Capture } from "../internal/Capture.js"
import type { CaptureSource } from "../internal/captureRegistry.js"
import { Postponements } from "./Postponements.js"
import { isLeased, takeLease } from "./upkeepLease.js"

const LIST_BATCH = 500
const LOOKS_PER_LIMIT = 10
const LONGEST_PERIOD_MILLIS = 10 * 60_000

const periodOf = (retainMillis: number) => Math.min(retainMillis / LOOKS_PER_LIMIT, LONGEST_PERIOD_MILLIS)

/** A stream that is being mended is read from its snapshot on, and cannot be compacted. */
const canBeTrimmed = (stream: StreamRecord) => !stream.deleted && !stream.seeding && stream.behind === undefined

/** Limits the history of captured streams. An idle stream costs no statement of its own. */
export const makeTrims = (store: Repositories, source: CaptureSource, options: FoldOptions) => {
  const postponed = new Postponements("Trimming")
  /** The limit that each stream was postponed under. */
  const limits = new Map<string, number>()

  const trimIfDue = Effect.fnUntraced(function*(owner: string, listed: StreamRecord, retainMillis: number) {
    // A tenant's stored record does not say whether it is behind, or which of its pages are shown.
    const stream = yield* requireStream(store, listed.name)
    if (!canBeTrimmed(stream) || stream.stop || !stream.newestPage) return
    const expiresAt = yield* oldestPageExpiresAt(store, stream, retainMillis)
    if (expiresAt > Date.now()) return postponed.postpone(stream.name, expiresAt)
    const { compacts, trims } = yield* planTrim(store, stream, retainMillis)
    if (!compacts && !trims) return postponed.postpone(stream.name, Date.now() + periodOf(retainMillis) / 2)
    const isWanted = (capture: Capture) => capture.retainMillis === retainMillis && !isLeased(capture)
    const leased = yield* takeLease(store, source, owner, isWanted)
    if (leased) yield* limitHistory(store, options, stream.name, retainMillis)
  }, Effect.scoped)

  /** Compacts and trims one stream of a capture, if that is due. */
  const trim = Effect.fnUntraced(function*({ retainMillis, stream: owner }: Capture, stream: StreamRecord) {
    if (retainMillis === undefined || !(hasSealedPage(stream) || hasExpiredWhole(stream, retainMillis, Date.now()))) {
      // There may be very many tenants, so nothing is kept about one that has no history to trim.
      limits.delete(stream.name)
      return postponed.forget(stream.name)
    }
    if (!canBeTrimmed(stream)) return
    if (limits.get(stream.name) === retainMillis && postponed.until(stream.name) > Date.now()) return
    limits.set(stream.name, retainMillis)
    postponed.postpone(stream.name, 0)
    const work = trimIfDue(owner, stream, retainMillis).pipe(
      // Another server has trimmed it since its record was read.
      Effect.catchIf((error) => error._tag === "StreamError" && error.reason === "Gone", () => Effect.void)
    )
    yield* postponed.attempt(stream.name, periodOf(retainMillis), work)
  })

  let lookedAt = 0
  /** Looks at all streams if it is time to, and says when to call it again. */
  const trimAll = Effect.fnUntraced(function*(captures: ReadonlyArray<Capture>) {
    const limited = captures.filter(({ retainMillis }) => retainMillis !== undefined)
    if (limited.length === 0) return Infinity
    const period = limited.reduce((least, { retainMillis }) => Math.min(least, periodOf(retainMillis!)), Infinity)
    if (Date.now() < lookedAt + period) return lookedAt + period
    const byStream = new Map(limited.map((capture) => [capture.stream, capture]))
    for (let after = -1, hasMore = true; hasMore;) {
      const streams: ReadonlyArray<StreamRecord> = yield* store.streams.list(after, LIST_BATCH)
      for (const stream of streams) {
        const capture = byStream.get(isFedTenant(stream) ? headNameOf(stream.name) : stream.name)
        if (capture) yield* trim(capture, withStagedShown(stream))
        after = stream.id
      }
      hasMore = streams.length === LIST_BATCH
    }
    lookedAt = Date.now()
    return lookedAt + period
  })

  return { trim, trimAll }
}

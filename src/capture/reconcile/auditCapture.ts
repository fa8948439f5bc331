import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Metric from "effect/Metric"
import { quoted } from "../../internal/safeText.js"
import { assignPages } from "../../log/append/assignPages.js"
import { withStream } from "../../log/append/recovery.js"
import { requireStream } from "../../log/streams/streamRecords.js"
import { StreamError } from "../../model/errors.js"
import { Metrics } from "../../model/Metrics.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import type { CaptureDifference } from "../CaptureTypes.js"
import type { Capture } from "../internal/Capture.js"
import type { CaptureSource } from "../internal/captureRegistry.js"
import type { UncopiedRow } from "../internal/uncopiedKeys.js"
import { causeOf, streamOfRow } from "../tenants/stoppedTenants.js"
import { takeLease } from "../upkeep/upkeepLease.js"
import { compareTables } from "./compareTables.js"
import { catchUp } from "./mendCapture.js"

/** How an audit is made. */
export interface AuditOptions {
  readonly repair: boolean
  /** Whether it ends with an error if a row stops a tenant. */
  readonly failsIfStopped?: boolean
  /** Runs between two batches. */
  readonly pause?: Effect.Effect<void>
  readonly onDifferences?: (differences: ReadonlyArray<CaptureDifference>) => Effect.Effect<void>
}

const NO_DIFFERENCES = { differences: 0, firstKey: "" }

const layoutsOf = ({ tables }: Capture) => tables.map(({ layout }) => layout).join()

/** A stream of many tables gets no new snapshot when they change, which is how a comparison would notice. */
const checkSameTables = Effect.fnUntraced(function*(source: CaptureSource, before: Capture) {
  const now = yield* source.get(before.stream)
  if (!now?.selection || layoutsOf(now) === layoutsOf(before)) return
  const detail = "its tables have changed while it was being compared with them; try again"
  return yield* new StreamError({ stream: before.stream, reason: "Conflict", detail })
})

const notCurrent = ({ behind, name, problem }: StreamRecord) =>
  new StreamError({
    stream: name,
    reason: "Conflict",
    detail: `it is not following its table: ${problem ?? behind ?? "its capture is gone"}`
  })

const report = Effect.fnUntraced(function*(name: string, repaired: number, firstKey: string) {
  yield* Metric.incrementBy(Metric.tagged(Metrics.captureRepairs, "stream", name), repaired)
  const keys = repaired === 1 ? "1 key" : `${repaired} keys`
  const warning = `The stream ${quoted(name)} differed from its table at ${keys}, such as ${quoted(firstKey)}; repaired`
  yield* Effect.annotateLogs(Effect.logWarning(warning), { stream: name, repaired })
})

const compareAndMark = Effect.fnUntraced(
  function*(store: Repositories, source: CaptureSource, capture: Capture, options: AuditOptions) {
    const { onDifferences = () => Effect.void, pause, repair } = options
    const comparison = yield* compareTables(store, source, capture, { pause })
    const found = { ...NO_DIFFERENCES }
    const mark = Effect.fnUntraced(function*(keys: ReadonlyArray<string>) {
      // The keys may mean nothing to a capture that has been defined anew meanwhile.
      const current = yield* source.get(capture.stream)
      const hasSameLayouts = current && layoutsOf(current) === layoutsOf(capture)
      if (hasSameLayouts) yield* source.unsettled.add(capture, keys)
    })
    yield* comparison.eachBatch(Effect.fnUntraced(function*(batch) {
      if (found.differences === 0) found.firstKey = batch[0]!.key
      found.differences += batch.length
      yield* onDifferences(batch)
      if (repair) yield* withStream(store, capture.stream, () => mark(batch.map(({ key }) => key)))
    }))
    return found
  },
  Effect.scoped
)

/** Reports the rows that stop tenants, which no repair can mend, and gives their number and the first. */
const findUncopied = Effect.fnUntraced(function*(source: CaptureSource, capture: Capture, options: AuditOptions) {
  const found: { count: number; first?: UncopiedRow | undefined } = { count: 0 }
  yield* source.uncopied.eachBatch(capture, (rows) => {
    found.count += rows.length
    found.first ??= rows[0]
    return options.onDifferences?.(rows.map(({ key }) => ({ key, problem: "missing" }))) ?? Effect.void
  })
  return found
})

const failIfStopped = (capture: Capture, row: UncopiedRow | undefined) => {
  if (!row) return Effect.void
  const stream = streamOfRow(capture, row)
  const detail = `it has stopped: ${causeOf(capture, row)}`
  return new StreamError({ stream, reason: "Conflict", detail })
}

const noteCompared = (store: Repositories, source: CaptureSource, name: string, at: number, isClean: boolean) =>
  withStream(store, name, () => source.update(name, { comparedAt: at, ...isClean && { cleanAt: at } }))

/**
 * Compares a stream with its tables, and gives the number of keys that differ. It fails afterwards if the stream is not
 * following its tables, because it is then not equal to them for long.
 */
export const auditUnderLease = Effect.fnUntraced(
  function*(store: Repositories, source: CaptureSource, name: string, options: AuditOptions) {
    const startedAt = Date.now()
    const hasOlderTriggers = (yield* source.get(name))?.older !== undefined
    yield* hasOlderTriggers ? catchUp(store, source, name) : assignPages(store, {}, name)
    const capture = yield* source.get(name)
    if (!capture) return yield* notCurrent(yield* requireStream(store, name))
    const compared = capture.needsSeed
      ? Either.right(NO_DIFFERENCES)
      : yield* Effect.either(compareAndMark(store, source, capture, options))
    yield* checkSameTables(source, capture)
    const wasHeld = (yield* requireStream(store, name)).seeding !== undefined
    // What the comparison of a held stream has tripped over may be just what has to be mended.
    const { differences, firstKey } = wasHeld ? Either.getOrElse(compared, () => NO_DIFFERENCES) : yield* compared
    yield* options.repair ? catchUp(store, source, name) : assignPages(store, {}, name)
    const stream = yield* requireStream(store, name)
    if (stream.seeding) return yield* notCurrent(stream)
    if (options.repair && differences > 0) yield* report(name, differences, firstKey)
    const uncopied = yield* findUncopied(source, capture, options)
    const isClean = differences + uncopied.count === 0 && !wasHeld && !capture.needsSeed
    if (isClean || options.repair) yield* noteCompared(store, source, name, startedAt, isClean)
    if (options.failsIfStopped) yield* failIfStopped(capture, uncopied.first)
    return differences + uncopied.count
  }
)

/** Audits at once, whoever else does. It takes the lease so that no server trims what it has yet to read. */
export const auditCapture = (store: Repositories, source: CaptureSource, name: string, options: AuditOptions) =>
  Effect.scoped(
    Effect.zipRight(takeLease(store, source, name, () => true), auditUnderLease(store, source, name, options))
  )

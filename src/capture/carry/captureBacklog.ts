// Takes one batch of a capture's changes for the log, in the stream's exclusive section:
//
// 1. Look up some of the unsettled keys, if this batch may be the last.
// 2. Read the oldest pending rows, each checked against its table.
// 3. Look at the catalog. It comes last, so that it covers every ALTER that was committed before one of those rows.
// 4. If anything may have been missed, hold the stream for mendCapture.ts. Otherwise settle the rows and remove them.
//
// A pending row that cannot be read or carried is skipped, so that the rows around it are not lost to the feed. Nothing
// more becomes visible then: the stream is held at the end of the backlog.

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { stamp } from "../../log/append/stampChanges.js"
import type { RepositoryError } from "../../model/errors.js"
import type { PageLimits, SourceBatch } from "../../storage/internal/Source.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { descriptionKeyOf } from "../../wire/tableKeys.js"
import { type Capture, type CapturedTable, suspecting } from "../internal/Capture.js"
import { type Call, type Gap, gapLayoutOf, type PendingBatch } from "../internal/CaptureDialect.js"
import { BATCH_ROWS, MOST_SKIPPED_ROWS, type RowChange } from "../internal/capturedRows.js"
import type { CaptureSource } from "../internal/captureRegistry.js"
import { healthOf } from "../internal/tableHealth.js"
import { describeForStream } from "../tables/descriptions.js"
import { describeToSome, routeChanges, type Routing } from "../tenants/routeChanges.js"
import { lookUpKeys } from "./lookUpKeys.js"
import { settle } from "./settle.js"

const held = (reason: string): SourceBatch => ({ _tag: "Held", reason })

const entityBatch = (stream: StreamRecord, changes: ReadonlyArray<RowChange>, hasMore: boolean) =>
  Effect.map(Clock.currentTimeMillis, (now): SourceBatch => ({
    _tag: "Entities",
    entities: stamp(changes, now, stream.timeFloor, new Set()),
    hasMore
  }))

/** Hands changes to the log, or writes them to their tenants. */
const deliver = (routing: Routing, stream: StreamRecord, changes: ReadonlyArray<RowChange>, hasMore: boolean) =>
  routing.capture.partitionBy === undefined || changes.length === 0
    ? entityBatch(stream, changes, hasMore)
    : routeChanges(routing, stream, changes, hasMore)

/** Gives the cause of a failure that trying again would not mend. */
const orCause = <A>(read: Call<A>) =>
  Effect.catchAll(
    Effect.map(read, (value): Either.Either<A, string> => Either.right(value)),
    (error) =>
      error._tag === "RepositoryError" && error.reason !== "Failed"
        ? Effect.fail(error)
        : Effect.succeed(Either.left(error.detail))
  )

/** The sizes to try after a whole batch has failed. The last tells a failure that no row is to blame for. */
const SMALLER_LIMITS = [500, 50, 5, 1, 0]

type Attempt<A> =
  | { readonly _tag: "Read"; readonly batch: A }
  | { readonly _tag: "BadRow" | "Failed"; readonly cause: string }

/** Reads as many of the oldest rows as can be read. */
const readLongest = Effect.fnUntraced(
  function*<A>(most: number, read: (limit: number) => Call<A>): Effect.fn.Return<Attempt<A>, RepositoryError> {
    let cause = ""
    for (const limit of [most, ...SMALLER_LIMITS]) {
      const result = yield* orCause(read(limit))
      if (Either.isRight(result)) return limit === 0 ? { _tag: "BadRow", cause } : { _tag: "Read", batch: result.right }
      cause = result.left
    }
    return { _tag: "Failed", cause }
  }
)

const maySkip = ({ skippedRows = 0 }: Capture) => skippedRows < MOST_SKIPPED_ROWS

const skipOldest = Effect.fnUntraced(function*(source: CaptureSource, stream: StreamRecord, capture: Capture) {
  yield* source.pending.discardOldest(capture)
  yield* source.save({ ...suspecting(capture), skippedRows: (capture.skippedRows ?? 0) + 1 })
  return yield* entityBatch(stream, [], true)
})

interface Read {
  readonly pending: PendingBatch
  /** The first unsettled keys. There may be more if they are a whole batch. */
  readonly unsettled: ReadonlyArray<string>
  /** What the table had at some of those, just before `pending` was read. */
  readonly lookedUp: ReadonlyArray<RowChange>
}

/** Step 1. */
const lookUpUnsettled = Effect.fnUntraced(function*(source: CaptureSource, capture: Capture) {
  const unsettled = yield* source.unsettled.list(capture, BATCH_ROWS)
  const looksUp = unsettled.length > 0 && !(yield* source.pending.isOverOneBatch(capture))
  const lookedUp = looksUp ? yield* lookUpKeys(source.dialect, capture, unsettled) : []
  return { unsettled, lookedUp }
})

/** Step 4. Gives the changes, and whether the stream still differs from the table after them. */
const consume = Effect.fnUntraced(function*(source: CaptureSource, capture: Capture, batch: Read) {
  const { lookedUp, pending, unsettled } = batch
  const { changes, isKeyTrue } = settle(pending.recorded, !pending.hasMore)
  // A row that was looked up is still current if no change to it was pending or has been recorded since.
  const current = pending.hasMore ? [] : lookedUp.filter(({ key }) => !isKeyTrue.has(key))
  const trueKeys = new Set(current.map(({ key }) => key))
  const untrueKeys: Array<string> = []
  for (const [key, isTrue] of isKeyTrue) {
    if (!isTrue) untrueKeys.push(key)
    else if (unsettled.length > 0) trueKeys.add(key)
  }
  const knowsAll = unsettled.length < BATCH_ROWS
  yield* pending.remove
  yield* source.unsettled.remove(capture, knowsAll ? unsettled.filter((key) => trueKeys.has(key)) : trueKeys)
  yield* source.unsettled.add(capture, untrueKeys)
  const isSettled = knowsAll && untrueKeys.length === 0 && unsettled.every((key) => trueKeys.has(key))
  return { changes: current.length === 0 ? changes : [...changes, ...current], hasMore: pending.hasMore || !isSettled }
})

/** The rows that older triggers have recorded come first. Those triggers could miss changes, so a reconcile follows. */
const takeOlder = Effect.fnUntraced(function*(source: CaptureSource, stream: StreamRecord, capture: Capture) {
  const taken = yield* readLongest(BATCH_ROWS, (limit) => source.dialect.older.take(capture, limit))
  if (taken._tag === "Read" && !taken.batch.isEmpty) return yield* entityBatch(stream, taken.batch.changes, true)
  if (taken._tag === "BadRow" && maySkip(capture)) return yield* skipOldest(source, stream, capture)
  yield* orCause(source.dialect.older.drop(capture))
  yield* source.save({ ...capture, older: undefined, skippedRows: undefined })
  return held("its triggers have been upgraded, and it is being compared with its table")
})

const holdForGap = (source: CaptureSource, capture: Capture, { layout, reason }: Gap) => {
  const table = capture.tables.find((each) => gapLayoutOf(each) === layout)
  return Effect.as(source.save(suspecting(capture, (each) => !table || each === table)), held(reason))
}

/**
 * Saves signatures that have changed in harmless ways, and says whether a description has changed with them. That is then
 * published with a later read of the pending rows, which has all that was committed before it became true.
 */
const saveDrift = Effect.fnUntraced(function*(source: CaptureSource, before: Capture, now: Capture) {
  const tables: Array<CapturedTable> = []
  const keys: Array<string> = []
  for (const [index, table] of now.tables.entries()) {
    const mayDiffer = table.published && table !== before.tables[index]
    const published = mayDiffer ? yield* describeForStream(source.dialect, table, table.published) : table.published
    // With another form, it has been altered just now, and the next look at the catalog says so.
    const isNew = published?.form === table.published?.form
      && JSON.stringify(published) !== JSON.stringify(table.published)
    if (isNew) keys.push(descriptionKeyOf(table.name!))
    tables.push(isNew ? { ...table, published } : table)
  }
  yield* source.save(keys.length === 0 ? now : { ...now, tables })
  yield* source.unsettled.add(now, keys)
  return keys.length > 0
})

const takePending = Effect.fnUntraced(function*(routing: Routing, stream: StreamRecord) {
  const { capture, source } = routing
  const known = yield* orCause(lookUpUnsettled(source, capture))
  const most = source.pending.batchRowsOf(capture)
  const read = yield* readLongest(most, (limit) => source.dialect.readPending(capture, limit))
  const health = yield* healthOf(source, capture)
  if (health._tag !== "Sound") return held(health.reason)
  if (read._tag === "BadRow" && maySkip(capture)) return yield* skipOldest(source, stream, capture)
  const holdAll = (reason: string) => Effect.as(source.save(suspecting(capture)), held(reason))
  if (read._tag !== "Read") return yield* holdAll(read.cause)
  if (Either.isLeft(known)) return yield* holdAll(known.left)
  const pending = read.batch
  if (pending.gap) return yield* holdForGap(source, capture, pending.gap)
  if (capture.skippedRows && !pending.hasMore) return yield* holdAll("a change to its table could not be carried")
  const isRedescribed = health.capture !== capture && (yield* saveDrift(source, capture, health.capture))
  if (isRedescribed) return yield* entityBatch(stream, [], true)
  const { changes, hasMore } = yield* consume(source, capture, { ...known.right, pending })
  return yield* deliver(routing, stream, changes, hasMore)
})

/** Takes a batch of a capture's changes, or finds that the stream has to be mended first. */
export const takeCaptured = Effect.fnUntraced(
  function*(store: Repositories, source: CaptureSource, limits: PageLimits, stream: StreamRecord) {
    const capture = yield* source.get(stream.name)
    if (!capture) return yield* entityBatch(stream, [], false)
    if (capture.older === "Triggers") return held("its triggers are being upgraded")
    if (capture.older === "Backlog") return yield* takeOlder(source, stream, capture)
    const routing = { store, source, limits, capture }
    return yield* stream.tenants?.describing ? describeToSome(routing, stream) : takePending(routing, stream)
  }
)

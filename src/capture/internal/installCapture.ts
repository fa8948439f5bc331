import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { quoted } from "../../internal/safeText.js"
import { assignPages } from "../../log/append/assignPages.js"
import { placeBacklog } from "../../log/append/backlog.js"
import { createStream } from "../../log/streams/streamLifecycle.js"
import { findStream, requireStream, saveStream, UNSEEDED } from "../../log/streams/streamRecords.js"
import { NO_WRITES } from "../../log/streams/tenantProgress.js"
import { JSON_TYPE } from "../../model/Body.js"
import { StreamError } from "../../model/errors.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { lastPageOf, type StreamRecord } from "../../storage/storedRecords.js"
import { DEFAULT_RETAIN_MILLIS } from "../tables/installTables.js"
import { checkPartitioning } from "../tenants/partitioning.js"
import { type Capture, newId, type Selection, type TableDefinition } from "./Capture.js"
import { CAPTURES, type CaptureSource } from "./captureRegistry.js"
import { fitTables } from "./fitTables.js"

/** Why a stream that is in good order is not served yet, or is behind. */
export const BEING_READ = "the table is being read into the stream"

interface Request extends Pick<Capture, "stream" | "partitionBy"> {
  /** Absent to leave it as it is. Infinity keeps all history. */
  readonly retainMillis?: number | undefined
}

interface TableRequest extends Request {
  readonly table: TableDefinition
}

interface TablesRequest extends Request {
  readonly selection: Selection
}

const changingCaptures = (store: Repositories, name: string) => store.coordinator.exclusive([CAPTURES, name], [name])

const conflict = (stream: StreamRecord, detail: string) =>
  new StreamError({
    stream: stream.name,
    reason: "Conflict",
    detail: `${detail}; name another with --stream or --bucket`
  })

/** Fails unless a stream that has no capture may get one. */
const checkCapturable = Effect.fnUntraced(function*(store: Repositories, stream: StreamRecord, hasTables: boolean) {
  const hasContent = lastPageOf(stream) || stream.snapshot
    || Option.isSome(yield* store.index.newestUnassigned(stream.id))
  const wasCaptured = hasTables ? stream.snapshot?.describesTables : stream.snapshot?.table
  if (hasContent && !wasCaptured) {
    return yield* conflict(stream, "the stream has other content, which a capture would replace")
  }
  if (stream.closed || stream.expiresAt !== undefined) {
    return yield* conflict(stream, "the stream is closed, or expires")
  }
})

const selectsTheSame = (a: TableDefinition, b: TableDefinition) =>
  a.where === b.where && a.partitionBy === b.partitionBy
  && JSON.stringify(a.columns?.toSorted()) === JSON.stringify(b.columns?.toSorted())

const withRetention = (capture: Capture, { retainMillis = capture.retainMillis }: Request): Capture => ({
  ...capture,
  retainMillis: retainMillis === Infinity ? undefined : retainMillis
})

/** Makes a stream wait to be mended. Whoever is mending it just now loses the lease. */
const hold = (store: Repositories, stream: StreamRecord, { partitionBy }: Request) => {
  const isServed = stream.isCaptured === true && stream.problem === undefined
  const state = isServed ? { behind: BEING_READ } : { problem: BEING_READ }
  const tenants = partitionBy === undefined ? undefined : stream.tenants ?? NO_WRITES
  return saveStream(store, { ...stream, isCaptured: true, isTenant: undefined, tenants, seeding: UNSEEDED, ...state })
}

const installNew = Effect.fnUntraced(
  function*(store: Repositories, source: CaptureSource, found: StreamRecord, request: TableRequest) {
    yield* checkCapturable(store, found, false)
    const stream = yield* placeBacklog(store, {}, found)
    const id = newId()
    const { partitionBy } = request
    const retainMillis = partitionBy === undefined ? undefined : DEFAULT_RETAIN_MILLIS
    const fresh = { stream: stream.name, id, tables: [], partitionBy, needsSeed: true, retainMillis }
    yield* fitTables(source, stream, withRetention(fresh, request), [{ ...request.table, partitionBy, id }])
    yield* hold(store, { ...stream, hasTables: undefined }, request)
  }
)

const installAgain = Effect.fnUntraced(
  function*(
    store: Repositories,
    source: CaptureSource,
    stream: StreamRecord,
    before: Capture,
    request: TableRequest
  ) {
    if (before.selection) return yield* conflict(stream, "the stream is captured from many tables")
    const { description, id, ...installed } = before.tables[0]!
    if (installed.schema !== request.table.schema || installed.table !== request.table.table) {
      return yield* conflict(stream, `the stream is captured from the table ${quoted(installed.table)}`)
    }
    const { partitionBy } = request
    const capture = { ...withRetention(before, request), partitionBy }
    // Whoever only sets the history must not publish what was left out.
    const isBare = !request.table.columns && request.table.where === undefined
    const { columns, where } = isBare && request.retainMillis !== undefined ? installed : request.table
    const table = { ...request.table, columns, where, partitionBy }
    const isSame = selectsTheSame(installed, table)
    if (isSame && !stream.seeding) return yield* source.save(capture)
    if ((installed.columns && !columns) || (installed.where !== undefined && where === undefined)) {
      yield* Effect.logWarning(`The stream ${quoted(stream.name)} now gets columns or rows that were left out before`)
    }
    const needsSeed = capture.needsSeed === true || !isSame
    yield* fitTables(source, stream, { ...capture, needsSeed }, [{ ...table, id, description }])
    yield* hold(store, stream, request)
  }
)

/** Only notes what is asked for. The mend that follows installs the triggers, a table at a time. */
const installTables = Effect.fnUntraced(
  function*(
    store: Repositories,
    source: CaptureSource,
    found: StreamRecord,
    before: Capture | undefined,
    request: TablesRequest
  ) {
    if (before && !before.selection) {
      return yield* conflict(found, `the stream is captured from the table ${quoted(before.tables[0]!.table)}`)
    }
    if (!before) yield* checkCapturable(store, found, true)
    const fresh = { stream: found.name, id: newId(), tables: [], needsSeed: true, retainMillis: DEFAULT_RETAIN_MILLIS }
    const { partitionBy, selection } = request
    const hasNewColumn = before?.partitionBy !== partitionBy
    const capture = {
      ...withRetention(before ?? fresh, request),
      selection,
      partitionBy,
      ...hasNewColumn && { needsSeed: true }
    }
    const isSame = JSON.stringify(before?.selection) === JSON.stringify(selection)
    if (isSame && !hasNewColumn && !found.seeding && !capture.skipped?.length) return yield* source.save(capture)
    yield* source.dialect.prepare(capture.id)
    // A deployment repeats its command after every migration, and must not thereby publish what was left out.
    const confirmed = isSame ? {} : { hiddenBefore: undefined, hasNewLists: true }
    yield* source.save({ ...capture, ...confirmed, skipped: undefined, isRenewed: true })
    yield* hold(store, { ...before ? found : yield* placeBacklog(store, {}, found), hasTables: true }, request)
  }
)

/** Makes a capture as requested, unless it is so already and in good order. Its stream may then wait to be mended. */
export const defineCapture = Effect.fnUntraced(
  function*(store: Repositories, source: CaptureSource, request: TableRequest | TablesRequest) {
    const name = request.stream
    // This takes the backlog in short transactions, and also finds out whether the capture is in good order.
    const existing = yield* findStream(store, name)
    if (existing?.isCaptured) yield* assignPages(store, {}, name)
    yield* changingCaptures(store, name)(Effect.gen(function*() {
      const before = yield* source.get(name)
      const open = Effect.map(createStream(store, name, { contentType: JSON_TYPE }), ({ stream }) => stream)
      let stream = yield* open
      yield* checkPartitioning(store, source, stream, before, request.partitionBy)
      if (stream.tenants && before?.partitionBy !== request.partitionBy) {
        // The seed deletes the tenants that were stored under the old head. Until then none is served.
        yield* saveStream(store, { ...stream, deleted: true })
        stream = yield* open
      }
      if ("selection" in request) return yield* installTables(store, source, stream, before, request)
      yield* before ? installAgain(store, source, stream, before, request) : installNew(store, source, stream, request)
    }))
  }
)

/** Carries the last changes, and removes the triggers. The stream stays, as an ordinary one. */
export const removeCapture = Effect.fnUntraced(function*(store: Repositories, source: CaptureSource, name: string) {
  const removed = yield* changingCaptures(store, name)(Effect.gen(function*() {
    const capture = yield* source.get(name)
    if (!capture) return undefined
    const stream = yield* placeBacklog(store, {}, yield* requireStream(store, name))
    if (!capture.selection) yield* source.dialect.uninstall(capture)
    yield* source.remove(capture)
    const problem = stream.seeding
      && "its capture was dropped while it was not equal to its table; capture it again, or delete it"
    yield* saveStream(store, { ...stream, isCaptured: undefined, problem, behind: undefined })
    return capture
  }))
  if (!removed?.selection) return
  // A table at a time, since the locks of many could deadlock with the user's. What a failure leaves are strays.
  const alone = store.coordinator.exclusive([CAPTURES])
  for (const { id } of removed.tables) yield* alone(source.dialect.uninstallTable(id))
  yield* alone(source.dialect.uninstall({ ...removed, tables: [] }))
})

/** Removes triggers that have lost their capture or their pending table, as when a tool has dropped the store's tables. */
export const removeStrays = (store: Repositories, source: CaptureSource) =>
  store.coordinator.exclusive([CAPTURES])(Effect.flatMap(source.list, source.dialect.removeStrays))

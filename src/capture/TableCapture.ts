import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import type * as Stream from "effect/Stream"
import { type Emit, fromBatches } from "../internal/batchStream.js"
import { quoted } from "../internal/safeText.js"
import { checkStreamName } from "../log/streams/streamName.js"
import { findStream } from "../log/streams/streamRecords.js"
import { hasHead } from "../log/streams/tenantStreams.js"
import { InvalidInput, RepositoryError } from "../model/errors.js"
import type { PublishError } from "../producer/FeedProducer.js"
import { type Repositories, repositories } from "../storage/internal/storeServices.js"
import type { Store } from "../storage/Store.js"
import { DESCRIPTIONS, splitTableKey } from "../wire/tableKeys.js"
import { bucketOf } from "../wire/tenants.js"
import type {
  CaptureCheckOptions,
  CaptureDifference,
  InstalledCapture,
  ManyTablesCaptureOptions,
  TableCaptureOptions
} from "./CaptureTypes.js"
import type { Capture, TableName } from "./internal/Capture.js"
import { aboutTable } from "./internal/capturedRows.js"
import type { CaptureSource } from "./internal/captureRegistry.js"
import { defineCapture, removeCapture, removeStrays } from "./internal/installCapture.js"
import { capturesOf } from "./internal/TableSource.js"
import { splitTenantKey } from "./internal/tenantKeys.js"
import { auditCapture } from "./reconcile/auditCapture.js"
import { catchUp } from "./reconcile/mendCapture.js"
import { selectionOf, skippedOf } from "./tables/installTables.js"
import { releaseTenants } from "./tenants/bucketStreams.js"
import { captureNameOf, checkTablesHave, partitionColumnOf } from "./tenants/partitioning.js"

const open = Effect.gen(function*() {
  const store = yield* repositories
  const source = capturesOf(store)
  if (!source) {
    return yield* new InvalidInput({ detail: "capture needs a SQLite or PostgreSQL store in the table's own database" })
  }
  if (yield* source.inUserTransaction) {
    return yield* new InvalidInput({ detail: "a capture cannot be changed inside a transaction" })
  }
  return { store, source }
})

/** Leases and audits are compared with other processes' clocks, which a test's clock does not move. */
const inRealTime = Effect.withClock(Clock.make())

/** A lock that is held for a moment is worth a second try. */
const onceMore = <A, E extends PublishError, R>(step: Effect.Effect<A, E, R>) =>
  Effect.retry(step, {
    schedule: Schedule.intersect(Schedule.spaced(500), Schedule.once),
    while: (error) => error instanceof RepositoryError && error.reason === "Unavailable"
  })

const defaultStreamOf = ({ schema, table }: TableName) => `${schema}/${table}`

const millisOf = (retain: Duration.DurationInput | undefined) => {
  if (retain === undefined) return Effect.succeed(undefined)
  const millis = Option.match(Duration.decodeUnknown(retain), { onNone: () => 0, onSome: Duration.toMillis })
  return millis > 0 ? Effect.succeed(millis) : new InvalidInput({ detail: "retain must be a duration above zero" })
}

/** Older triggers can be abused by other roles, so they go at the first chance. What fails is left to the server. */
const upgradeOthers = Effect.fnUntraced(function*(store: Repositories, source: CaptureSource) {
  for (const { older, stream } of yield* source.list) {
    if (older) yield* Effect.ignore(catchUp(store, source, stream))
  }
})

const tablesRequestOf = Effect.fnUntraced(function*(source: CaptureSource, options: ManyTablesCaptureOptions) {
  const name = yield* captureNameOf(options)
  if (name === undefined) {
    return yield* new InvalidInput({ detail: "a capture of many tables needs a stream or a bucket" })
  }
  const stream = yield* checkStreamName(name)
  const before = yield* source.get(stream)
  const partitionBy = yield* partitionColumnOf(options, before)
  const selection = yield* selectionOf(source.dialect, { ...options, stream }, before?.selection)
  const choosesTables = options.tables !== undefined || options.partitionBy !== undefined
  if (partitionBy !== undefined && choosesTables) yield* checkTablesHave(source.dialect, selection, partitionBy)
  return { stream, partitionBy, selection, retainMillis: yield* millisOf(options.retain) }
})

const tableRequestOf = Effect.fnUntraced(function*(source: CaptureSource, name: string, options: TableCaptureOptions) {
  const found = yield* source.dialect.find(name)
  if (!found) return yield* aboutTable({ table: name }, "does not exist")
  if (found.table.startsWith("datareplication_")) return yield* aboutTable(found, "is one of the store's own")
  const stream = yield* checkStreamName((yield* captureNameOf(options)) ?? defaultStreamOf(found))
  const partitionBy = yield* partitionColumnOf(options, yield* source.get(stream))
  const table = { ...found, columns: options.columns, where: options.where }
  return { stream, partitionBy, table, retainMillis: yield* millisOf(options.retain) }
})

const install = Effect.fnUntraced(
  function*(target: string | ManyTablesCaptureOptions, options: TableCaptureOptions = {}) {
    const { source, store } = yield* open
    yield* removeStrays(store, source)
    const request = typeof target === "string"
      ? yield* tableRequestOf(source, target, options)
      : yield* tablesRequestOf(source, target)
    const { stream } = request
    yield* onceMore(defineCapture(store, source, request))
    const seededRows = yield* onceMore(catchUp(store, source, stream))
    yield* upgradeOthers(store, source)
    const capture = yield* source.get(stream)
    const members = capture?.selection && {
      tables: capture.tables.map(({ name }) => name!),
      skipped: yield* skippedOf(source.dialect, capture, capture.selection)
    }
    const retained = capture?.retainMillis
    return { stream, seededRows, ...retained !== undefined && { retain: Duration.millis(retained) }, ...members }
  },
  inRealTime
)

/** Which of a table's captures is meant. */
type Place = Pick<TableCaptureOptions, "stream" | "bucket">

/** A table's name, or the stream or bucket of any capture. */
type Target = string | Place

/** The stream of a table's capture, if it has one. */
const findCapture = Effect.fnUntraced(function*(source: CaptureSource, name: Target, place: Place) {
  const stream = yield* captureNameOf(typeof name === "string" ? place : name)
  if (typeof name !== "string") {
    if (stream === undefined) return yield* new InvalidInput({ detail: "name a table, a stream or a bucket" })
    return (yield* source.get(stream))?.stream
  }
  const found = yield* source.dialect.find(name)
  // The table may have been dropped or renamed.
  const isNamed = ({ schema, table }: TableName) =>
    found ? found.schema === schema && found.table === table : name === table || name === `${schema}.${table}`
  const captures = (yield* source.list).filter(({ tables }) => tables.some(isNamed))
  const capture = captures.find((each) => each.stream === (stream ?? defaultStreamOf(each.tables[0]!)))
  if (capture?.selection) {
    const detail = `is one of many in ${
      quoted(capture.stream)
    }; name only the stream or bucket, or take the table out with --except`
    return yield* aboutTable({ table: name }, detail)
  }
  if (capture) return capture.stream
  if (captures.length > 0 && stream === undefined) {
    const streams = captures.map((each) => quoted(each.stream)).join(", ")
    return yield* aboutTable({ table: name }, `feeds ${streams}; name the stream (--stream) or the bucket (--bucket)`)
  }
  return found ? undefined : yield* aboutTable({ table: name }, "does not exist")
})

/** Does what a crash has left of dropping a bucket's capture, and says whether there was anything. */
const finishDrop = Effect.fnUntraced(function*(store: Repositories, source: CaptureSource, name: string) {
  const stream = yield* findStream(store, name)
  if (!stream || !hasHead(stream)) return yield* releaseTenants(store, source, name)
  return yield* new InvalidInput({ detail: `${quoted(name)} is one tenant of a capture; name its bucket (--bucket)` })
})

const drop = Effect.fnUntraced(function*(name: Target, options: Place = {}) {
  const { source, store } = yield* open
  const hadStrays = yield* removeStrays(store, source)
  const stream = yield* findCapture(source, name, options)
  if (stream === undefined) {
    const given = yield* captureNameOf(typeof name === "string" ? options : name)
    return (given !== undefined && (yield* finishDrop(store, source, given))) || hadStrays
  }
  // Whoever drops a bucket before its first seed has ended does not want the rest published.
  const found = yield* findStream(store, stream)
  const isAbandoned = found?.tenants !== undefined && found.snapshot === undefined
  // A stream that cannot be mended must not keep the user from ending its capture. It then stays stopped.
  if (!isAbandoned) yield* Effect.ignore(catchUp(store, source, stream))
  yield* onceMore(removeCapture(store, source, stream))
  yield* releaseTenants(store, source, stream)
  return true
}, inRealTime)

const withTable = ({ key, problem }: CaptureDifference): CaptureDifference => {
  const named = splitTableKey(key)
  if (named?._tag === "Row") return { table: named.table, key: named.key, problem }
  return named ? { table: DESCRIPTIONS, key: named.table, problem } : { key, problem }
}

/** Takes the tenant and the table out of the key that a capture knows a record by. */
const asReported = ({ partitionBy, selection, stream }: Capture) => (found: CaptureDifference): CaptureDifference => {
  const { key, tenant } = partitionBy === undefined ? { key: found.key, tenant: undefined } : splitTenantKey(found.key)
  const difference = selection ? withTable({ ...found, key }) : { ...found, key }
  return tenant === undefined ? difference : { stream: `${bucketOf(stream)}/${tenant}`, ...difference }
}

const check = Effect.fnUntraced(function*(name: Target, options: CaptureCheckOptions, emit: Emit<CaptureDifference>) {
  const { source, store } = yield* open
  const stream = yield* findCapture(source, name, options)
  const capture = stream === undefined ? undefined : yield* source.get(stream)
  if (!capture) {
    return yield* typeof name === "string"
      ? aboutTable({ table: name }, "is not captured into that stream")
      : new InvalidInput({
        detail: `the ${name.bucket === undefined ? "stream" : "bucket"} ${
          quoted(name.bucket ?? name.stream!)
        } is not captured`
      })
  }
  const onDifferences: Emit<CaptureDifference> = (batch) => emit(batch.map(asReported(capture)))
  yield* auditCapture(store, source, capture.stream, {
    repair: options.repair === true,
    failsIfStopped: true,
    onDifferences
  })
}, inRealTime)

/**
 * Makes a stream of one or many tables in the store's database, whoever writes to them. Any server or assigning producer on
 * that store carries the changes.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { TableCapture } from "effect-datareplication/sql"
 * import { SqliteStore } from "effect-datareplication/sqlite"
 *
 * export const capture = TableCapture.install("products", { columns: ["name"], where: "is_listed" }).pipe(
 *   Effect.provide(SqliteStore.layer({ filename: "shop.db" }))
 * )
 * ```
 */
export const TableCapture = {
  /**
   * Installs the triggers on a table, or on many, and seeds the stream. A repeat does nothing, unless the definition
   * differs or the capture has stopped.
   */
  install: (
    table: string | ManyTablesCaptureOptions,
    options?: TableCaptureOptions
  ): Effect.Effect<InstalledCapture, PublishError, Store> => install(table, options),
  /**
   * Compares a stream with its tables, which may be written to meanwhile, and gives each key that differs. It ends with
   * an error if the stream is not following them. A capture of many tables is named by its stream or bucket.
   */
  check: (
    table: string | Pick<TableCaptureOptions, "stream" | "bucket">,
    options: CaptureCheckOptions = {}
  ): Stream.Stream<CaptureDifference, PublishError, Store> => fromBatches((emit) => check(table, options, emit)),
  /** Removes the triggers, and says whether there were any. The streams stay. */
  drop: (
    table: string | Pick<TableCaptureOptions, "stream" | "bucket">,
    options?: Pick<TableCaptureOptions, "stream" | "bucket">
  ): Effect.Effect<boolean, PublishError, Store> => drop(table, options)
}

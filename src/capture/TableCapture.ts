import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { quoted } from "../internal/safeText.js"
import { checkStreamName } from "../log/streams/streamName.js"
import { InvalidInput, RepositoryError } from "../model/errors.js"
import type { PublishError } from "../producer/FeedProducer.js"
import { repositories } from "../storage/internal/storeServices.js"
import type { Store } from "../storage/Store.js"
import { aboutTable } from "./internal/capturedRows.js"
import { defineCapture, removeCapture } from "./internal/installCapture.js"
import { seedCapture } from "./internal/seedCapture.js"
import { capturesOf } from "./internal/TableSource.js"

/** What to capture of a table, and where to. */
export interface TableCaptureOptions {
  /** `bucket/stream`. Defaults to `schema/table`. */
  readonly stream?: string | undefined
  /** The columns to copy, besides those of the primary key. Defaults to all, including later ones. */
  readonly columns?: ReadonlyArray<string> | undefined
  /** A SQL condition on the row. It runs with your rights, so never build it from someone else's text. */
  readonly where?: string | undefined
}

/** A capture that is installed and seeded. */
export interface InstalledCapture {
  readonly stream: string
  /** How many rows this call has read into the stream. Absent if it had no need to. */
  readonly seededRows?: number | undefined
}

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

/** A lock that is held for a moment is worth a second try. */
const onceMore = <A, E extends PublishError, R>(step: Effect.Effect<A, E, R>) =>
  step.pipe(
    Effect.catchIf(
      (error) => error instanceof RepositoryError && error.reason === "Unavailable",
      () => Effect.zipRight(Effect.withClock(Effect.sleep(500), Clock.make()), step)
    )
  )

const install = Effect.fnUntraced(function*(name: string, { columns, stream: given, where }: TableCaptureOptions = {}) {
  const { source, store } = yield* open
  const table = yield* source.find(name)
  if (!table) return yield* aboutTable({ table: name }, "does not exist")
  if (table.table.startsWith("datareplication_")) return yield* aboutTable(table, "is one of the store's own")
  const stream = yield* checkStreamName(given ?? `${table.schema}/${table.table}`)
  const needsSeed = yield* onceMore(defineCapture(store, source, { ...table, stream, columns, where }))
  if (!needsSeed) return { stream, seededRows: undefined }
  // Real time, because the seed's lease is compared with other processes' clocks.
  const seededRows = yield* Effect.withClock(onceMore(seedCapture(store, source, stream)), Clock.make())
  return { stream, seededRows }
})

const drop = Effect.fnUntraced(function*(name: string, { stream }: Pick<TableCaptureOptions, "stream"> = {}) {
  const { source, store } = yield* open
  const found = yield* source.find(name)
  // The table may have been dropped or renamed.
  const all = yield* source.list
  const captures = all.filter(({ schema, table }) =>
    found ? found.schema === schema && found.table === table : name === table || name === `${schema}.${table}`
  )
  const capture = captures.find((each) => each.stream === (stream ?? `${each.schema}/${each.table}`))
  if (capture) return yield* Effect.as(onceMore(removeCapture(store, source, capture.stream)), true)
  if (captures.length > 0 && stream === undefined) {
    return yield* aboutTable(
      { table: name },
      `feeds ${captures.map((each) => quoted(each.stream)).join(", ")}; name the stream to drop (--stream)`
    )
  }
  return found ? false : yield* aboutTable({ table: name }, "does not exist")
})

/**
 * Makes a stream of a table that is in the store's database, whoever writes to it. Any server or assigning producer on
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
  /** Installs the triggers and seeds the stream. A repeat does nothing, unless the definition differs or the capture has stopped. */
  install: (table: string, options?: TableCaptureOptions): Effect.Effect<InstalledCapture, PublishError, Store> =>
    install(table, options),
  /** Removes the triggers, and says whether there were any. The stream stays. */
  drop: (table: string, options?: Pick<TableCaptureOptions, "stream">): Effect.Effect<boolean, PublishError, Store> =>
    drop(table, options)
}

import * as SqliteClient from "@effect/sql-sqlite-node/SqliteClient"
import type * as SqlClient from "@effect/sql/SqlClient"
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { TableSource } from "../capture/internal/TableSource.js"
import { sqliteCapture } from "../capture/sqlite/sqliteCapture.js"
import { type Database, makeDatabase } from "../database/Database.js"
import { repositoryError } from "../database/databaseErrors.js"
import { sqliteClientLayer, whileBusy, writerQueueOf } from "../database/sqlite/sqliteClient.js"
import { beginAsWriter } from "../database/sqlite/sqliteLocks.js"
import { paced } from "../database/sqlite/sqlitePacer.js"
import type { RepositoryError } from "../model/errors.js"
import { effect3Only } from "../model/internal/effect4.js"
import { makeBroadcast } from "../storage/internal/broadcast.js"
import { type Coordinator, withSource } from "../storage/internal/storeServices.js"
import { openSqlStore } from "../storage/sql/sqlStore.js"
import { sqliteDialect } from "../storage/sqlite/sqliteDialect.js"
import { watchOtherProcesses } from "../storage/sqlite/sqliteWatcher.js"
import type { Store } from "../storage/Store.js"
import type { Section } from "../storage/StoreCoordinator.js"

const configure = Effect.fnUntraced(function*(database: Database) {
  const tables = yield* database.rows("SELECT 1 FROM sqlite_master LIMIT 1")
  if (tables.length === 0) {
    // Only an empty file can be given larger pages, which commit faster, and be told to shrink when data goes.
    // Another process may be doing the same just now.
    const statements = [
      "PRAGMA journal_mode = DELETE",
      "PRAGMA page_size = 16384",
      "PRAGMA auto_vacuum = FULL",
      "VACUUM"
    ]
    yield* Effect.ignore(Effect.forEach(statements, (statement) => database.rows(statement)))
  }
  yield* database.rows("PRAGMA journal_mode = WAL")
  // The driver's default in WAL mode is NORMAL, which can lose the last commits when the power fails.
  yield* database.rows("PRAGMA synchronous = FULL")
  yield* database.rows("PRAGMA fullfsync = ON")
  yield* database.rows(`PRAGMA journal_size_limit = ${32 * 1024 * 1024}`)
})

/**
 * Other fibers may be writing in a user's transaction, and rolling back to a savepoint would undo their work too. So
 * there the sections only take turns, and a write that fails is undone by its journal.
 */
const makeSection = (database: Database): Section => {
  const turns = Effect.unsafeMakeSemaphore(1)
  // A transaction that did not start as a writer can become one only until another process commits after its first read.
  const becomeWriter = database.run("DELETE FROM datareplication_format WHERE 0")
  return (effect) =>
    Effect.flatMap(
      database.inUserTransaction,
      (isShared) =>
        isShared ? turns.withPermits(1)(Effect.zipRight(becomeWriter, effect)) : database.transaction(effect)
    )
}

/** Another connection to the file, which sees one moment from its first read on while the store's own goes on writing. */
const openReader = Effect.fnUntraced(function*(database: Database) {
  const [main] = yield* database.rows<readonly [number, string, string]>("PRAGMA database_list")
  if (!main?.[2]) return undefined
  const client = Context.get(
    yield* Effect.orDie(Layer.build(SqliteClient.layer({ filename: main[2], readonly: true, disableWAL: true }))),
    SqliteClient.SqliteClient
  )
  const { query } = makeDatabase(client, { begin: "BEGIN", placeholders: (statement) => statement })
  return yield* Effect.as(query("BEGIN"), query)
})

/** Only then is the file known to have writers of the user's. A store that is yet to be migrated lacks the table. */
const hasCaptures = <E>(query: (statement: string) => Effect.Effect<ReadonlyArray<unknown>, E>) =>
  Effect.match(query("SELECT 1 FROM datareplication_capture LIMIT 1"), {
    onFailure: () => false,
    onSuccess: (rows) => rows.length > 0
  })

const BETWEEN_NOTICES_MILLIS = 100

/**
 * Calls `notify` when another process has committed. That has every waiting reader look at its stream, and in a file with
 * captures most commits are the user's and change no stream. So there, notices are spaced out.
 */
const noticeOtherProcesses = Effect.fnUntraced(function*(database: Database, notify: () => void) {
  const committed = Effect.unsafeMakeLatch()
  yield* watchOtherProcesses(database, () => committed.unsafeOpen())
  const notice = Effect.gen(function*() {
    yield* committed.await
    committed.unsafeClose()
    notify()
    if (yield* hasCaptures(database.rows)) yield* Effect.sleep(BETWEEN_NOTICES_MILLIS)
  })
  // Real time, because a test's clock does not move the other process.
  yield* Effect.forever(notice).pipe(Effect.withClock(Clock.make()), Effect.interruptible, Effect.forkScoped)
})

const make = Effect.gen(function*() {
  const client = yield* SqliteClient.SqliteClient
  const [timeout] = yield* Effect.mapError(client`PRAGMA busy_timeout`.values, repositoryError)
  const reader = makeDatabase(client, {
    begin: paced(
      beginAsWriter(client, writerQueueOf(client), Number(timeout?.[0])),
      (connection) => hasCaptures((statement) => connection.executeValues(statement, []))
    ),
    placeholders: (statement) => statement
  })
  // Every write goes through a transaction, which is what waits for the lock.
  const database: Database = { ...reader, run: (...statement) => reader.transaction(reader.run(...statement)) }
  const { announce, emit, subscribe } = makeBroadcast()
  const section = makeSection(database)
  yield* Effect.retry(configure(database), whileBusy)
  const dialect = sqliteDialect(database)
  const source = new TableSource(database, dialect, sqliteCapture(database, openReader(database)))
  // A listener that is woken inside a user's transaction waits for the one connection, and so for the commit.
  const coordinator: Coordinator = {
    transactional: true,
    sharesTransaction: database.inUserTransaction,
    singleWriter: true,
    exclusive: (streams) => (effect) => Effect.ensuring(section(effect), announce("Changed", streams)),
    publishing: (stream) => (effect) => Effect.ensuring(section(effect), announce("Published", [stream])),
    subscribe
  }
  const context = yield* openSqlStore(database, dialect, withSource(coordinator, source))
  yield* noticeOtherProcesses(database, () => emit({ _tag: "Unknown" }))
  return context
})

const layerFromClient: Layer.Layer<Store, RepositoryError, SqliteClient.SqliteClient> = effect3Only(
  Layer.scopedContext(make)
)

/**
 * A store in a SQLite file, in WAL mode and synced before a write is acknowledged.
 *
 * @example
 * ```ts
 * import { Layer } from "effect"
 * import { FeedProducer } from "effect-datareplication"
 * import { SqliteStore } from "effect-datareplication/sqlite"
 *
 * export const outbox = Layer.provideMerge(
 *   FeedProducer.layerAssigning({ stream: "shop/orders" }),
 *   SqliteStore.layer({ filename: "shop.db" })
 * )
 * ```
 */
export const SqliteStore = {
  /** Opens or creates the file. It also provides the `SqlClient`, whose transactions start as writers and which `publish` joins. */
  layer: (options: {
    readonly filename: string
  }): Layer.Layer<Store | SqlClient.SqlClient | SqliteClient.SqliteClient, RepositoryError> =>
    effect3Only(Layer.provideMerge(Layer.fresh(layerFromClient), sqliteClientLayer(options.filename))),

  /** Uses your own client, and sets it to WAL mode with full syncing. */
  layerFromClient
}

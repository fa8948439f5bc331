import * as SqliteClient from "@effect/sql-sqlite-node/SqliteClient"
import type * as SqlClient from "@effect/sql/SqlClient"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schedule from "effect/Schedule"
import type { RepositoryError } from "../../model/errors.js"
import { quoted } from "../../model/text.js"
import { makeBroadcast } from "../broadcast.js"
import type { Store } from "../Store.js"
import type { Section } from "../StoreCoordinator.js"
import { type Database, makeDatabase } from "./Database.js"
import { sqliteDialect } from "./sqliteDialect.js"
import { openError, openSqlStore } from "./sqlStore.js"

/** SQLite cannot tell one process of another's commit, so one fiber per store asks. */
const OTHER_PROCESS_CHECK = "100 millis"

/** Changing a file's mode does not wait for other processes, so those that open a new file together take turns. */
const whileBusy = Schedule.spaced("50 millis").pipe(
  Schedule.jittered,
  Schedule.upTo("10 seconds"),
  Schedule.whileInput((error: RepositoryError) => error.reason === "Unavailable")
)

const configure = Effect.fnUntraced(function*(database: Database) {
  if ((yield* database.rows("SELECT 1 FROM sqlite_master LIMIT 1")).length === 0) {
    // Only an empty file can be given larger pages, which commit faster, and be told to shrink when data goes.
    // Another process may be doing the same just now.
    const statements = [
      "PRAGMA journal_mode = DELETE",
      "PRAGMA page_size = 16384",
      "PRAGMA auto_vacuum = FULL",
      "VACUUM"
    ]
    yield* Effect.ignore(Effect.forEach(statements, (statement) => database.run(statement)))
  }
  yield* database.run("PRAGMA journal_mode = WAL")
  // The driver's default in WAL mode is NORMAL, which can lose the last commits when the power fails.
  yield* database.run("PRAGMA synchronous = FULL")
  yield* database.run("PRAGMA fullfsync = ON")
  yield* database.run(`PRAGMA journal_size_limit = ${32 * 1024 * 1024}`)
})

/** Within a user's transaction, a savepoint keeps a failed batch from being committed in part. */
const atomically = (database: Database): Section => (effect) =>
  Effect.flatMap(database.inTransaction, (nested) =>
    nested
      ? Effect.uninterruptible(
        database.run("SAVEPOINT datareplication").pipe(
          Effect.zipRight(effect),
          Effect.onError(() => Effect.ignore(database.run("ROLLBACK TO datareplication"))),
          Effect.ensuring(Effect.ignore(database.run("RELEASE datareplication")))
        )
      )
      : database.transaction(effect))

const make = Effect.gen(function*() {
  const client = yield* SqliteClient.SqliteClient
  const database = makeDatabase(client, { begin: "BEGIN IMMEDIATE", placeholders: (statement) => statement })
  const { announce, emit, subscribe } = makeBroadcast()
  const section = atomically(database)
  yield* Effect.retry(configure(database), whileBusy)
  // A listener that is woken inside a user's transaction waits for the one connection, and so for the commit.
  const context = yield* openSqlStore(database, sqliteDialect(database), {
    transactional: true,
    singleWriter: true,
    exclusive: (streams) => (effect) => Effect.ensuring(section(effect), announce("Changed", streams)),
    publishing: (stream) => (effect) => Effect.ensuring(section(effect), announce("Published", [stream])),
    subscribe
  })

  const dataVersion = Effect.map(database.rows("PRAGMA data_version"), (rows) => rows[0]?.[0])
  let seen = yield* dataVersion
  yield* dataVersion.pipe(
    Effect.tap((version) => {
      if (version !== seen) emit({ _tag: "Unknown" })
      seen = version
    }),
    Effect.ignore,
    Effect.schedule(Schedule.spaced(OTHER_PROCESS_CHECK)),
    Effect.interruptible,
    Effect.forkScoped
  )
  return context
})

/** A SQLite client whose failure to open is a typed error; the driver makes it a defect. */
export const sqliteClientLayer = (
  filename: string
): Layer.Layer<SqliteClient.SqliteClient | SqlClient.SqlClient, RepositoryError> =>
  Layer.catchAllCause(
    SqliteClient.layer({ filename }),
    (cause) => Layer.fail(openError(quoted(filename))(Cause.squash(cause)))
  ).pipe(Layer.retry(whileBusy))

const layerFromClient: Layer.Layer<Store, RepositoryError, SqliteClient.SqliteClient> = Layer.scopedContext(make)

/** A store in a SQLite file, in WAL mode and synced before a write is acknowledged. */
export const SqliteStore = {
  /** Opens or creates the file. It also provides the `SqlClient`, whose transactions `publish` joins. */
  layer: (options: {
    readonly filename: string
  }): Layer.Layer<Store | SqlClient.SqlClient | SqliteClient.SqliteClient, RepositoryError> =>
    Layer.provideMerge(Layer.fresh(layerFromClient), sqliteClientLayer(options.filename)),

  /** Uses your own client, and sets it to WAL mode with full syncing. */
  layerFromClient
}

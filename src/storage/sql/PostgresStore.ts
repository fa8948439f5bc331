import * as PgClient from "@effect/sql-pg/PgClient"
import type * as SqlClient from "@effect/sql/SqlClient"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { randomToken } from "../../model/bytes.js"
import { RepositoryError } from "../../model/errors.js"
import { quoted } from "../../model/text.js"
import { makeBroadcast } from "../broadcast.js"
import type { Store } from "../Store.js"
import type { Section } from "../StoreCoordinator.js"
import { makeDatabase } from "./Database.js"
import { lockKey, numberedPlaceholders, postgresDialect } from "./postgresDialect.js"
import { listen } from "./postgresListener.js"
import { makeSockets, type Sockets } from "./postgresSockets.js"
import { openError, openSqlStore } from "./sqlStore.js"

/** Where in a database the store lives. */
export interface PostgresStoreOptions {
  /** The schema of its tables: lower-case letters, digits and underscores. Defaults to `datareplication`. */
  readonly schema?: string | undefined
}

// Each statement must see what the lock's last holder committed, whatever the database's default isolation. The
// time-outs free the locks of a node that is frozen but not dead, and the commit is synced even if the default is not.
const BEGIN = `BEGIN ISOLATION LEVEL READ COMMITTED;
  SET LOCAL lock_timeout = '60s'; SET LOCAL idle_in_transaction_session_timeout = '30s';
  SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'`

/** Stands for the node in a notification that the node itself must hear. */
const ANY_NODE = "-"

const make = Effect.fnUntraced(function*({ schema = "datareplication" }: PostgresStoreOptions, sockets?: Sockets) {
  if (!/^[a-z_][a-z0-9_]{0,46}$/.test(schema)) {
    return yield* new RepositoryError({
      reason: "Failed",
      detail: `the schema ${quoted(schema)} must be up to 47 lower-case letters, digits and underscores`
    })
  }
  const client = yield* PgClient.PgClient
  const database = makeDatabase(client, { begin: BEGIN, placeholders: numberedPlaceholders })
  const { announce, emit, subscribe } = makeBroadcast()
  const channel = `datareplication_${schema}`
  const node = randomToken()

  // Locks end with their transaction, and so with their holder. A notification goes out at the commit.
  const lock = (kind: "" | "_shared") => `pg_advisory_xact_lock${kind}(${lockKey("?")})`
  const section =
    (
      event: "Changed" | "Published",
      streams: ReadonlyArray<string>,
      closing: ReadonlyArray<string> = []
    ): Section =>
    (effect) =>
      Effect.flatMap(database.inTransaction, (nested) =>
        database.transaction(Effect.gen(function*() {
          for (const stream of closing.toSorted()) {
            yield* database.run(`SELECT ${lock("")}`, [`${schema} Published ${stream}`])
          }
          for (const stream of streams.toSorted()) {
            yield* database.run(`SELECT ${lock(event === "Published" ? "_shared" : "")}, pg_notify(?, ?)`, [
              `${schema} ${event} ${stream}`,
              channel,
              `${nested ? ANY_NODE : node} ${event} ${stream}`
            ])
          }
          return yield* effect
        })).pipe(
          // Also after a failure, which may have come after the commit: this node ignores its own notification.
          Effect.ensuring(announce(event, streams))
        ))

  const context = yield* openSqlStore(database, postgresDialect(database, schema), {
    transactional: true,
    singleWriter: false,
    exclusive: (streams, closing) => section("Changed", streams, closing),
    publishing: (stream) => section("Published", [stream]),
    subscribe
  })

  const onPayload = (payload: string) => {
    const [, from, event, stream = ""] = /^(\S+) (Changed|Published) (.*)$/s.exec(payload) ?? []
    if (from !== node && (event === "Changed" || event === "Published")) emit({ _tag: event, stream })
  }
  yield* Effect.forkScoped(
    Effect.interruptible(listen(client.config, sockets, channel, onPayload, () => emit({ _tag: "Unknown" })))
  )
  return context
})

const layerFromClient = (options: PostgresStoreOptions = {}): Layer.Layer<Store, RepositoryError, PgClient.PgClient> =>
  Layer.scopedContext(make(options))

/** A store in PostgreSQL, which any number of processes can share. */
export const PostgresStore = {
  /** Connects with `PgClient`'s options. It also provides the `SqlClient`, whose transactions `publish` joins. */
  layer: (
    options: PgClient.PgClientConfig & PostgresStoreOptions
  ): Layer.Layer<Store | SqlClient.SqlClient | PgClient.PgClient, RepositoryError> =>
    Layer.suspend(() => {
      const sockets = makeSockets()
      const { connectTimeout = "5 seconds", stream = sockets.open } = options
      return Layer.provideMerge(
        Layer.scopedContext(make(options, sockets)),
        Layer.catchAllCause(
          PgClient.layer({ ...options, connectTimeout, stream }),
          (cause) => Layer.fail(openError("PostgreSQL")(Cause.squash(cause)))
        )
      )
    }),

  /** Uses your own client. Noticing a database that has gone silent is then up to that client. */
  layerFromClient
}

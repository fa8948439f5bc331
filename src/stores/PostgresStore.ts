import * as PgClient from "@effect/sql-pg/PgClient"
import type * as SqlClient from "@effect/sql/SqlClient"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { TableSource } from "../capture/internal/TableSource.js"
import { postgresCapture } from "../capture/postgres/postgresCapture.js"
import { makeDatabase } from "../database/Database.js"
import { postgresClientLayer } from "../database/postgres/postgresClient.js"
import { makeSockets, type Sockets } from "../database/postgres/postgresSockets.js"
import { quoted } from "../internal/safeText.js"
import { RepositoryError } from "../model/errors.js"
import { effect3Only } from "../model/internal/effect4.js"
import { withSource } from "../storage/internal/storeServices.js"
import { makePostgresCoordinator } from "../storage/postgres/postgresCoordinator.js"
import { numberedPlaceholders, postgresDialect } from "../storage/postgres/postgresDialect.js"
import { listen } from "../storage/postgres/postgresListener.js"
import { openSqlStore } from "../storage/sql/sqlStore.js"
import type { Store } from "../storage/Store.js"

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

const BEGIN_STABLE = "BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL statement_timeout = 0"

const make = Effect.fnUntraced(function*(
  { schema = "datareplication" }: PostgresStoreOptions,
  own?: { readonly config: PgClient.PgClientConfig; readonly sockets: Sockets }
) {
  if (!/^[a-z_][a-z0-9_]{0,46}$/.test(schema)) {
    return yield* new RepositoryError({
      reason: "Failed",
      detail: `the schema ${quoted(schema)} must be up to 47 lower-case letters, digits and underscores`
    })
  }
  const client = yield* PgClient.PgClient
  const database = makeDatabase(client, { begin: BEGIN, placeholders: numberedPlaceholders })
  const { appendWithoutLock, coordinator, ...events } = makePostgresCoordinator(database, schema)
  const stable = makeDatabase(client, { begin: BEGIN_STABLE, placeholders: numberedPlaceholders })
  const dialect = postgresDialect(database, schema)
  const source = new TableSource(database, dialect, postgresCapture(database, stable, schema))
  const context = yield* openSqlStore(database, dialect, withSource(coordinator, source), appendWithoutLock)
  const notify = (payload: string) => database.run("SELECT pg_notify(?, ?)", [events.channel, payload])
  yield* Effect.forkScoped(
    Effect.interruptible(listen({ config: own?.config ?? client.config, sockets: own?.sockets, notify, ...events }))
  )
  return context
})

const layerFromClient = (options: PostgresStoreOptions = {}): Layer.Layer<Store, RepositoryError, PgClient.PgClient> =>
  effect3Only(Layer.scopedContext(make(options)), options)

/**
 * A store in PostgreSQL, which any number of processes can share.
 *
 * @example
 * ```ts
 * import { Config, Effect, Layer } from "effect"
 * import { PostgresStore } from "effect-datareplication/postgres"
 *
 * export const store = Layer.unwrapEffect(
 *   Effect.map(Config.redacted("DATABASE_URL"), (url) => PostgresStore.layer({ url }))
 * )
 * ```
 */
export const PostgresStore = {
  /**
   * Connects with `PgClient`'s options. It also provides the `SqlClient`, whose transactions `publish` joins.
   * `sslmode=require` in the URL verifies the server, so a private certificate needs `sslrootcert=/path/to/ca.pem`.
   */
  layer: (
    options: PgClient.PgClientConfig & PostgresStoreOptions
  ): Layer.Layer<Store | SqlClient.SqlClient | PgClient.PgClient, RepositoryError> =>
    effect3Only(
      Layer.suspend(() => {
        const sockets = makeSockets()
        const config = { ...options, stream: options.stream ?? sockets.open }
        return Layer.provideMerge(Layer.scopedContext(make(options, { config, sockets })), postgresClientLayer(config))
      }),
      options
    ),

  /** Uses your own client. Noticing a database that has gone silent is then up to that client. */
  layerFromClient
}

import * as PgClient from "@effect/sql-pg/PgClient"
import type * as SqlClient from "@effect/sql/SqlClient"
import { SqlError } from "@effect/sql/SqlError"
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import { Client, type ClientConfig, Pool } from "pg"
import type { RepositoryError } from "../../model/errors.js"
import { openError } from "../databaseErrors.js"

/** After a failure to connect with no connection left, others fail at once for this long. */
const DOWN_MILLIS = 250

/** The driver's options for one connection. */
export const connectionOptions = (config: PgClient.PgClientConfig): ClientConfig => ({
  connectionString: config.url && Redacted.value(config.url),
  host: config.host,
  port: config.port,
  user: config.username,
  password: config.password && Redacted.value(config.password),
  database: config.database,
  ssl: config.ssl,
  ...config.stream && { stream: config.stream }
})

/**
 * The driver's pool applies its connect time-out to the wait for a free connection too, which fails a burst that is
 * only queueing. This one limits the connecting alone, and empties its queue quickly when the database is gone.
 */
const makePool = (config: PgClient.PgClientConfig): Pool => {
  const connectionTimeoutMillis = Duration.toMillis(config.connectTimeout ?? "10 seconds")
  let connected = 0
  let down: { readonly error: Error; readonly until: number } | undefined
  class PoolClient extends Client {
    constructor(options?: ClientConfig) {
      // The pool hides the password from a spread.
      super({ ...options, password: options?.password, connectionTimeoutMillis })
    }

    override connect(): Promise<Client>
    override connect(callback: (error: Error) => void): void
    override connect(callback?: (error: Error) => void): Promise<Client> | void {
      if (!callback) return super.connect()
      if (down && Date.now() < down.until) {
        setImmediate(callback, down.error)
        return
      }
      super.connect((error: Error) => {
        if (!error) {
          connected++
          this.once("end", () => connected--)
        } else if (connected === 0) {
          down = { error, until: Date.now() + DOWN_MILLIS }
        }
        callback(error)
      })
    }
  }
  return new Pool({
    ...connectionOptions(config),
    Client: PoolClient,
    idleTimeoutMillis: config.idleTimeout ? Duration.toMillis(config.idleTimeout) : undefined,
    max: config.maxConnections,
    min: config.minConnections,
    maxLifetimeSeconds: config.connectionTTL ? Duration.toSeconds(config.connectionTTL) : undefined,
    application_name: config.applicationName ?? "@effect/sql-pg",
    types: config.types
  }).on("error", () => {})
}

/** A PostgreSQL client whose failure to connect is a typed error that shows no password. */
export const postgresClientLayer = (
  config: PgClient.PgClientConfig
): Layer.Layer<PgClient.PgClient | SqlClient.SqlClient, RepositoryError> => {
  const acquire = Effect.acquireRelease(
    Effect.sync(() => makePool(config)),
    (pool) => Effect.promise(() => Promise.race([pool.end(), new Promise((done) => setTimeout(done, 1000).unref())]))
  ).pipe(
    Effect.tap((pool) =>
      Effect.tryPromise({ try: () => pool.query("SELECT 1"), catch: (cause) => new SqlError({ cause }) })
    )
  )
  return Layer.catchAllCause(
    PgClient.layerFromPool({ ...config, acquire }),
    (cause) => Layer.fail(openError("PostgreSQL")(Cause.squash(cause)))
  )
}

import * as PgClient from "@effect/sql-pg/PgClient"
import type * as SqlClient from "@effect/sql/SqlClient"
import { SqlError } from "@effect/sql/SqlError"
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import { Client, type ClientConfig, Pool } from "pg"
import { RepositoryError } from "../../model/errors.js"
import { openError } from "../databaseErrors.js"
import { adviceOnTls, tlsOptions } from "./postgresTls.js"

/** After a failure to connect with no connection left, others fail at once for this long. */
const DOWN_MILLIS = 250

const urlOf = ({ url }: PgClient.PgClientConfig) => url && Redacted.value(url)

/** The driver's options for one connection. It reads the certificates' files, and throws if it cannot. */
export const connectionOptions = (config: PgClient.PgClientConfig): ClientConfig => ({
  ...tlsOptions(urlOf(config), config.ssl),
  host: config.host,
  port: config.port,
  user: config.username,
  password: config.password && Redacted.value(config.password),
  database: config.database,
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
      // A renewed certificate is read without a restart. While its file is away, the first one serves.
      const renewed = Either.getOrUndefined(Either.try(() => tlsOptions(urlOf(config), config.ssl)))
      // The pool hides the password from a spread.
      super({ ...options, ...renewed, password: options?.password, connectionTimeoutMillis })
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

const connectError = (error: unknown, config: PgClient.PgClientConfig): RepositoryError => {
  const advice = adviceOnTls(error instanceof SqlError ? error.cause : error, urlOf(config))
  return advice === undefined
    ? openError("PostgreSQL")(error)
    : new RepositoryError({ reason: "Failed", detail: `cannot open PostgreSQL: ${advice}` })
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
  return PgClient.layerFromPool({ ...config, acquire }).pipe(
    // The pool's URL has lost its TLS parameters. Whoever reused that one would connect unencrypted.
    Layer.tap((context) =>
      Effect.sync(() => Object.assign(Context.get(context, PgClient.PgClient).config, { url: config.url }))
    ),
    Layer.catchAllCause((cause) => Layer.fail(connectError(Cause.squash(cause), config)))
  )
}

import type { PgClientConfig } from "@effect/sql-pg/PgClient"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import * as Schedule from "effect/Schedule"
import { Client, type ClientConfig } from "pg"

/** How often to look while no notification can arrive: the connection is down, or this is a standby. */
const POLL_WHILE_DEAF = "250 millis"
const RECONNECT_AFTER = "2 seconds"
/** How often the connection is proved alive. Readers look then too, in case a pooler swallows notifications. */
const HEARTBEAT = "5 seconds"

const connectionOptions = (config: PgClientConfig): ClientConfig => ({
  connectionString: config.url && Redacted.value(config.url),
  host: config.host,
  port: config.port,
  user: config.username,
  password: config.password && Redacted.value(config.password),
  database: config.database,
  ssl: config.ssl,
  ...config.stream && { stream: config.stream },
  application_name: "effect-datareplication listener",
  connectionTimeoutMillis: 5000,
  query_timeout: 5000
})

/**
 * Listens on a channel until interrupted, and calls `onGap` whenever a notification may have been missed.
 *
 * It has a connection of its own because `PgClient.listen` does not report a lost one.
 */
export const listen = (
  config: PgClientConfig,
  channel: string,
  onPayload: (payload: string) => void,
  onGap: () => void
): Effect.Effect<never> => {
  const session = Effect.gen(function*() {
    const lost = yield* Deferred.make<void>()
    const onLost = () => Deferred.unsafeDone(lost, Effect.void)
    const client = yield* Effect.acquireRelease(
      Effect.try(() => new Client(connectionOptions(config))),
      (opened) => Effect.sync(() => void opened.end().catch(onLost))
    )
    client.on("error", onLost).on("end", onLost).on("notification", ({ payload = "" }) => onPayload(payload))
    yield* Effect.tryPromise(() => client.connect())
    yield* Effect.tryPromise(() => client.query(`LISTEN ${client.escapeIdentifier(channel)}`)).pipe(
      Effect.tap(onGap),
      Effect.repeat(Schedule.spaced(HEARTBEAT)),
      Effect.raceFirst(Deferred.await(lost))
    )
  })
  const poll = Effect.repeat(Effect.sync(onGap), Schedule.upTo(Schedule.spaced(POLL_WHILE_DEAF), RECONNECT_AFTER))
  return Effect.forever(Effect.zipRight(Effect.ignore(Effect.scoped(session)), poll))
}

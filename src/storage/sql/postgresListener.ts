import type { PgClientConfig } from "@effect/sql-pg/PgClient"
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import * as Schedule from "effect/Schedule"
import { Client, type ClientConfig } from "pg"
import type { Sockets } from "./postgresSockets.js"

/** How often to look while no notification can arrive: the connection is down, or this is a standby. */
const POLL_WHILE_DEAF = "250 millis"
const RECONNECT_AFTER = "2 seconds"
/** How often the connection is proved alive. Readers look then too, in case a pooler swallows notifications. */
const HEARTBEAT = "5 seconds"
/** How long the database may say nothing. It is counted second by second, so a pause of this process counts as one. */
const SILENT_SECONDS = 10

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
  // Frees the socket of an attempt that has been given up.
  connectionTimeoutMillis: 2000 * SILENT_SECONDS
})

/** Waits for the database. If it stays silent, the pool's silent connections are given up too. */
const answered = (ask: () => Promise<unknown>, sockets: Sockets | undefined) =>
  Effect.suspend(() => {
    const endSilent = sockets?.watch()
    const giveUp = Effect.repeatN(Effect.sleep("1 second"), SILENT_SECONDS - 1).pipe(
      Effect.tap(() => endSilent?.()),
      Effect.zipRight(Effect.fail("silent")),
      // Real time, or moving a test's clock would cut healthy connections.
      Effect.withClock(Clock.make())
    )
    return Effect.raceFirst(Effect.tryPromise(ask), giveUp)
  })

/**
 * Listens on a channel until interrupted, and calls `onGap` whenever a notification may have been missed.
 *
 * It has a connection of its own because `PgClient.listen` does not report a lost one.
 */
export const listen = (
  config: PgClientConfig,
  sockets: Sockets | undefined,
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
    yield* answered(() => client.connect(), sockets)
    yield* answered(() => client.query(`LISTEN ${client.escapeIdentifier(channel)}`), sockets).pipe(
      Effect.tap(onGap),
      Effect.repeat(Schedule.spaced(HEARTBEAT)),
      Effect.raceFirst(Deferred.await(lost))
    )
  })
  const poll = Effect.repeat(Effect.sync(onGap), Schedule.upTo(Schedule.spaced(POLL_WHILE_DEAF), RECONNECT_AFTER))
  return Effect.forever(Effect.zipRight(Effect.ignore(Effect.scoped(session)), poll))
}

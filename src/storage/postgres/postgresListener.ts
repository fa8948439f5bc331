import type { PgClientConfig } from "@effect/sql-pg/PgClient"
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import { Client } from "pg"
import { connectionOptions } from "../../database/postgres/postgresClient.js"
import type { Sockets } from "../../database/postgres/postgresSockets.js"

/** How often to look while no notification can arrive: the connection is down, or this is a standby. */
const POLL_WITHOUT_NOTIFICATIONS = "250 millis"
const RECONNECT_AFTER = "2 seconds"
/** How often the connection is proved alive. */
const HEARTBEAT = "5 seconds"
/** How long the database may say nothing. It is counted second by second, so a pause of this process counts as one. */
const SILENT_SECONDS = 10

/** How long a notification to itself may take before the connection is taken to pass none on. */
const PROBE_WAIT = "1 second"
const PROBE = "probe"

/** What to listen to, and whom to tell. */
export interface Listening {
  readonly config: PgClientConfig
  readonly sockets: Sockets | undefined
  readonly channel: string
  /** Sends a notification over another connection. */
  readonly notify: (payload: string) => Effect.Effect<void, unknown>
  readonly onPayload: (payload: string) => void
  /** Called whenever a notification may have been missed. */
  readonly onGap: () => void
}

/** Waits for the database. If it stays silent, the pool's silent connections are given up too. */
const answered = <A>(ask: () => Promise<A>, sockets: Sockets | undefined) =>
  Effect.suspend(() => {
    const endSilent = sockets?.watch()
    const giveUp = Effect.repeatN(Effect.sleep("1 second"), SILENT_SECONDS - 1).pipe(
      Effect.tap(() => endSilent?.()),
      Effect.zipRight(Effect.fail("silent"))
    )
    return Effect.raceFirst(Effect.tryPromise(ask), giveUp)
  })

/**
 * Listens on a channel until interrupted. It has a connection of its own because `PgClient.listen` does not report a
 * lost one. Where no notification arrives, as behind a pooler in transaction mode, it reports a gap at every poll.
 */
export const listen = ({ channel, config, notify, onGap, onPayload, sockets }: Listening): Effect.Effect<never> => {
  const poll = Effect.repeat(Effect.sync(onGap), Schedule.spaced(POLL_WITHOUT_NOTIFICATIONS))
  const session = Effect.gen(function*() {
    const lost = yield* Deferred.make<void>()
    const heard = Effect.unsafeMakeLatch()
    const onLost = () => Deferred.unsafeDone(lost, Effect.void)
    const client = yield* Effect.acquireRelease(
      Effect.try(() =>
        new Client({
          ...connectionOptions(config),
          application_name: "effect-datareplication listener",
          // Frees the socket of an attempt that has been given up.
          connectionTimeoutMillis: 2000 * SILENT_SECONDS
        })
      ),
      (opened) => Effect.sync(() => {
        opened.end().catch(onLost)
      })
    )
    client.on("error", onLost).on("end", onLost).on("notification", ({ payload = "" }) => {
      heard.unsafeOpen()
      onPayload(payload)
    })
    const ask = (statement: string) => answered(() => client.query<{ readonly pid: number }>(statement), sockets)
    yield* answered(() => client.connect(), sockets)
    const name = client.escapeIdentifier(channel)
    yield* Effect.tap(ask(`LISTEN ${name}`), onGap)
    // A pooler gives its clients process IDs of its own. In session mode it still passes notifications on.
    const { rows } = yield* ask("SELECT pg_backend_pid() AS pid")
    const isDirect = "processID" in client && client.processID === rows[0]?.pid
    const probe = Effect.timeout(Effect.zipRight(notify(PROBE), heard.await), PROBE_WAIT)
    const getsNotifications = isDirect ? true : yield* Effect.isSuccess(probe)
    if (!getsNotifications) {
      yield* ask(`UNLISTEN ${name}`)
      yield* Effect.forkScoped(poll)
    }
    yield* Effect.raceFirst(Effect.schedule(ask("SELECT 1"), Schedule.spaced(HEARTBEAT)), Deferred.await(lost))
  })
  return Effect.zipRight(Effect.ignore(Effect.scoped(session)), Effect.timeoutOption(poll, RECONNECT_AFTER)).pipe(
    Effect.forever,
    // Real time, or moving a test's clock would cut healthy connections and run every poll on the way.
    Effect.withClock(Clock.make())
  )
}

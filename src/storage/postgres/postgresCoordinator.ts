import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { Database } from "../../database/Database.js"
import { randomToken } from "../../internal/bytes.js"
import type { RepositoryError } from "../../model/errors.js"
import { StreamId } from "../../model/ids.js"
import { makeBroadcast } from "../internal/broadcast.js"
import type { AppendWithoutLock } from "../internal/shortCuts.js"
import { type Coordinator, SkipIfLocked } from "../internal/storeServices.js"
import { headersColumn } from "../sql/Dialect.js"
import { insertParameters, insertStatement, lockKey, PublishingSection, tableIn } from "./postgresDialect.js"

// Each stream has two advisory locks. Its writers take turns at `Changed`. Publishers share `Published`, and closing or
// deleting the stream takes that alone. Locks end with their transaction, and a notification goes out at the commit.

type Event = "Changed" | "Published"

/** Stands for the node in a notification that the node itself must hear. */
const ANY_NODE = "-"
/** How long a section with `SkipIfLocked` waits for a lock. */
const SHORT_LOCK_WAIT = "100ms"

/** Locks and events for a store in this schema. */
export const makePostgresCoordinator = (database: Database, schema: string) => {
  const { announce, emit, subscribe } = makeBroadcast()
  const channel = `datareplication_${schema}`
  const node = randomToken()
  const lockName = (event: Event, stream: string) => `${schema} ${event} ${stream}`

  /** Runs in a transaction. `enter` gives the parameters that take a stream's lock and announce the event. */
  const section = <A, E, R>(
    event: Event,
    streams: ReadonlyArray<string>,
    use: (enter: (stream: string) => Array<string>, isJoined: boolean) => Effect.Effect<A, E, R>
  ): Effect.Effect<A, E | RepositoryError, R> =>
    Effect.flatMap(database.inUserTransaction, (isJoined) => {
      const from = isJoined ? ANY_NODE : node
      const work = database.transaction(
        use((stream) => [lockName(event, stream), channel, `${from} ${event} ${stream}`], isJoined)
      )
      // Also after a failure, which may have come after the commit: this node ignores its own notification.
      return Effect.ensuring(work, announce(event, isJoined && event === "Published" ? [] : streams))
    })

  const exclusive: Coordinator["exclusive"] = (streams, closing = []) => (effect) =>
    section(
      "Changed",
      streams,
      Effect.fnUntraced(function*(enter, isJoined) {
        for (const stream of closing.toSorted()) {
          yield* database.run(`SELECT pg_advisory_xact_lock(${lockKey("?")})`, [lockName("Published", stream)])
        }
        const skipIfLocked = yield* Effect.serviceOption(SkipIfLocked)
        // The setting lasts as long as the transaction, so it is not made in a user's.
        const limit = Option.isSome(skipIfLocked) && !isJoined
          ? `set_config('lock_timeout', '${SHORT_LOCK_WAIT}', true), `
          : ""
        for (const stream of streams.toSorted()) {
          yield* database.run(`SELECT ${limit}pg_advisory_xact_lock(${lockKey("?")}), pg_notify(?, ?)`, enter(stream))
        }
        return yield* effect
      })
    )

  // The row lock fails a REPEATABLE READ transaction whose snapshot still shows a stream that has been closed since.
  const admit = (
    condition: string
  ) => `SELECT id FROM (SELECT pg_advisory_xact_lock_shared(${lockKey("?")}), pg_notify(?, ?)) AS entered
    CROSS JOIN ${tableIn(schema, "open_stream")} AS open WHERE name = ? ${condition} FOR KEY SHARE OF open`

  const publishing: Coordinator["publishing"] = (stream) => (effect) =>
    section(
      "Published",
      [stream],
      (enter) =>
        Effect.zipRight(
          database.run(admit(""), [...enter(stream), stream]),
          Effect.provideService(effect, PublishingSection, true)
        )
    )

  // A stream that can expire is not admitted here, because it takes its record and the node's clock to say if it has.
  const admitUnexpiring = admit("AND NOT expires")
  const publish = `WITH admitted AS MATERIALIZED (${admitUnexpiring}),
    stored AS (${insertStatement(schema, "admitted", "next")}) SELECT 1 FROM admitted`

  const publishOne = `SELECT ${tableIn(schema, "publish")}($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)`
  const appendWithoutLock: AppendWithoutLock = (stream, entities, storeRuns) =>
    section(
      "Published",
      [stream],
      Effect.fnUntraced(function*(enter) {
        if (storeRuns) {
          const [admitted] = yield* database.rows(admitUnexpiring, [...enter(stream), stream])
          if (admitted) yield* storeRuns(StreamId(Number(admitted[0])))
          return admitted !== undefined
        }
        if (entities.length === 1) {
          const entity = entities[0]!
          const { body, header: { contentId, key = null, lastModified, operation } } = entity
          const values = [
            contentId,
            lastModified,
            operation,
            body.contentType,
            key,
            headersColumn(entity),
            body.bytes()
          ]
          const rows = yield* database.query(publishOne, [...enter(stream), stream, ...values])
          return rows[0]?.[0] === true
        }
        for (const parameters of insertParameters(entities)) {
          const admitted = yield* database.rows(publish, [...enter(stream), stream, ...parameters])
          if (admitted.length === 0) return false
        }
        return true
      }, Effect.uninterruptible)
    )

  return {
    coordinator: { transactional: true, singleWriter: false, exclusive, publishing, subscribe },
    appendWithoutLock,
    channel,
    onPayload: (payload: string) => {
      const [, from, event, stream = ""] = /^(\S+) (Changed|Published) (.*)$/s.exec(payload) ?? []
      if (from !== node && (event === "Changed" || event === "Published")) emit({ _tag: event, stream })
    },
    onGap: () => emit({ _tag: "Unknown" })
  }
}

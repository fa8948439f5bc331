import type { SqlClient } from "@effect/sql/SqlClient"
import type { Connection } from "@effect/sql/SqlConnection"
import type { SqlError } from "@effect/sql/SqlError"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"

// The driver waits for another process's lock by sleeping, which stops the event loop. So it is told not to wait, and
// the waiting is done here, without holding the connection that readers need.

/** Whether a statement failed only because another process is writing. */
export const isBusy = ({ cause }: SqlError): boolean =>
  Predicate.hasProperty(cause, "code") && String(cause.code).startsWith("SQLITE_BUSY")

const LONGEST_WAIT_MILLIS = 60_000
/** Often enough to notice early in a gap that another process has left (sqlitePacer.ts). */
const BETWEEN_ATTEMPTS = Schedule.exponential("1 millis").pipe(
  Schedule.union(Schedule.spaced("8 millis")),
  Schedule.jittered
)

/** Waits for a file's write lock. Writers line up, so only the first of them polls. */
export const makeWriterQueue = () => {
  const line = Effect.unsafeMakeSemaphore(1)
  return <A, R>(attempt: Effect.Effect<A, SqlError, R>): Effect.Effect<A, SqlError, R> =>
    Effect.suspend(() => {
      const deadline = Date.now() + LONGEST_WAIT_MILLIS
      const retried = Effect.retry(attempt, {
        schedule: BETWEEN_ATTEMPTS,
        while: (error) => isBusy(error) && Date.now() < deadline
      })
      // Real time, because a test's clock does not move the other process.
      return line.withPermits(1)(Effect.withClock(retried, Clock.make()))
    })
}

/**
 * Gives the connection, until the scope closes, in a transaction that has the write lock. `ownTimeout` is the busy
 * time-out of a user's client, which is lifted only for the attempt.
 */
export const beginAsWriter = (
  client: SqlClient,
  inLine: ReturnType<typeof makeWriterQueue>,
  ownTimeout = 0
): Effect.Effect<Connection, SqlError, Scope.Scope> => {
  const begin = (connection: Connection) => {
    const immediate = connection.executeValues("BEGIN IMMEDIATE", [])
    // A pragma acts when it is prepared, so it must not come from the statement cache.
    const setTimeout = (millis: number) =>
      Effect.suspend(() => connection.executeUnprepared(`PRAGMA busy_timeout = ${millis}`, [], undefined))
    return ownTimeout === 0
      ? immediate
      : Effect.ensuring(Effect.zipRight(setTimeout(0), immediate), Effect.ignore(setTimeout(ownTimeout)))
  }
  // This ends a transaction that was interrupted, or whose commit was refused.
  const end = (connection: Connection) => (exit: Exit.Exit<unknown, unknown>) =>
    Exit.isSuccess(exit) ? Effect.void : Effect.ignore(connection.executeValues("ROLLBACK", []))
  return inLine(
    Effect.scopeWith((outer) =>
      Effect.uninterruptibleMask((restore) =>
        Effect.flatMap(Scope.fork(outer, outer.strategy), (scope) =>
          restore(Scope.extend(client.reserve, scope)).pipe(
            Effect.tap(begin),
            Effect.tap((connection) => Scope.addFinalizerExit(scope, end(connection))),
            Effect.onError((cause) => Scope.close(scope, Exit.failCause(cause)))
          ))
      )
    )
  )
}

import * as SqlClient from "@effect/sql/SqlClient"
import type { Connection } from "@effect/sql/SqlConnection"
import type { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Scope from "effect/Scope"
import { describe } from "../internal/safeText.js"
import { RepositoryError } from "../model/errors.js"

/** A result row, by column position. */
export type Row = ReadonlyArray<unknown>

/** Runs an effect in a transaction. */
type Section = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.Effect<A, E | RepositoryError, R>

/** Runs this library's own statements on a user's client, inside the user's transaction if there is one. */
export interface Database {
  /** Runs one statement with `?` placeholders. `Columns` is the caller's word for what it selects. */
  readonly rows: <Columns extends Row = Row>(
    statement: string,
    parameters?: ReadonlyArray<unknown>
  ) => Effect.Effect<ReadonlyArray<Columns>, RepositoryError>
  /** Like `rows`, with the database's own placeholders, for a statement that holds names or text of the user's. */
  readonly verbatim: Database["rows"]
  /** Runs one statement for its effect. */
  readonly run: (statement: string, parameters?: ReadonlyArray<unknown>) => Effect.Effect<void, RepositoryError>
  /** Joins the current transaction, or starts one. */
  readonly transaction: Section
  /** Whether there is a current transaction that `transaction` did not start. */
  readonly inUserTransaction: Effect.Effect<boolean>
}

const FULL = /^(SQLITE_FULL|53100|ENOSPC)$/
// Busy, connection and operator errors, deadlocks, lock time-outs, and Node's network errors.
const UNAVAILABLE = /^(SQLITE_(BUSY|LOCKED)|08|53|57|40|55P03|25P03|E[A-Z_]+$)/

/** A driver's error as ours. */
export const repositoryError = (error: unknown): RepositoryError => {
  const cause = Predicate.hasProperty(error, "cause") && error.cause !== undefined ? error.cause : error
  const code = Predicate.hasProperty(cause, "code") ? String(cause.code) : undefined
  const detail = describe(cause)
  // node-postgres gives no code for a connection that it finds dead.
  const unavailable = code === undefined ? /connect|timeout/i.test(detail) : UNAVAILABLE.test(code)
  const reason = FULL.test(code ?? "") ? "Full" : unavailable ? "Unavailable" : "Failed"
  return new RepositoryError({ reason, detail: `the database failed: ${detail}`, cause })
}

/** The error for a database that cannot be opened. It has no cause, which might hold the connection string. */
export const openError = (what: string) => (error: unknown): RepositoryError => {
  const { detail, reason } = repositoryError(error)
  const isUnbuilt = /bindings file|NODE_MODULE_VERSION/.test(detail)
  return new RepositoryError({
    reason,
    detail: `cannot open ${what}: ${
      isUnbuilt ? "the SQLite driver has not been built for this Node; run: npm rebuild better-sqlite3" : detail
    }`
  })
}

/**
 * Talks to connections directly, for three reasons: a failed commit is a typed error, where `withTransaction` makes it
 * a defect; SQLite transactions can start as writers; and a statement cannot slip into another fiber's transaction on
 * SQLite's one connection.
 */
export const makeDatabase = (
  client: SqlClient.SqlClient,
  options: {
    /** The statement that starts a transaction, or a way to get a connection that is in one. */
    readonly begin: string | Effect.Effect<Connection, SqlError, Scope.Scope>
    readonly placeholders: (statement: string) => string
  }
): Database => {
  const current = Effect.serviceOption(SqlClient.TransactionConnection)
  // Uninterruptible, because the PostgreSQL driver leaks a connection that arrives for an interrupted fiber.
  const reserve = Effect.uninterruptible(Effect.mapError(client.reserve, repositoryError))

  const execute = (connection: Connection, statement: string, parameters: ReadonlyArray<unknown> = []) =>
    Effect.uninterruptible(
      Effect.mapError(connection.executeValues(statement, parameters), repositoryError)
    )

  const verbatim = <Columns extends Row = Row>(statement: string, parameters?: ReadonlyArray<unknown>) =>
    Effect.flatMap(current, (transaction) =>
      Option.isSome(transaction)
        ? execute(transaction.value[0], statement, parameters)
        // The driver's rows are untyped; the statement beside each call says what they hold.
        : Effect.scoped(
          Effect.flatMap(reserve, (connection) => execute(connection, statement, parameters))
        )) as Effect.Effect<ReadonlyArray<Columns>, RepositoryError>

  const rows: Database["rows"] = (statement, parameters) => verbatim(options.placeholders(statement), parameters)

  const { begin } = options
  const started = typeof begin === "string" ? reserve : Effect.mapError(begin, repositoryError)
  const ownTransactions = new WeakSet<object>()

  const inNewTransaction: Section = (effect) =>
    Effect.scopedWith((scope) =>
      Effect.flatMap(Scope.extend(started, scope), (connection) => {
        const transaction = [connection, 0] as const
        ownTransactions.add(transaction)
        return (typeof begin === "string" ? execute(connection, begin) : Effect.void).pipe(
          Effect.zipRight(Effect.provideService(effect, SqlClient.TransactionConnection, transaction)),
          Effect.zipLeft(execute(connection, "COMMIT")),
          // The database may have rolled back by itself, or be gone.
          Effect.onError(() => Effect.ignore(execute(connection, "ROLLBACK")))
        )
      })
    )

  return {
    rows,
    verbatim,
    run: (statement, parameters) => Effect.asVoid(rows(statement, parameters)),
    transaction: (effect) =>
      Effect.flatMap(current, (outer) => Option.isSome(outer) ? effect : inNewTransaction(effect)),
    inUserTransaction: Effect.map(current, Option.exists((transaction) => !ownTransactions.has(transaction)))
  }
}

// The one way in which this library runs a statement or a transaction on a user's `SqlClient`.
//
// A store talks to the client's connections directly, which spares each of its many statements a tracing span. A sink
// goes through the client, so that its statements are traced, wait for locks and can be interrupted as the user's do.
import * as SqlClient from "@effect/sql/SqlClient"
import type { Connection } from "@effect/sql/SqlConnection"
import { SqlError } from "@effect/sql/SqlError"
import type { Statement } from "@effect/sql/Statement"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Scope from "effect/Scope"
import { randomToken } from "../internal/bytes.js"
import type { RepositoryError } from "../model/errors.js"
import { repositoryError } from "./databaseErrors.js"

/** A result row, by column position. */
export type Row = ReadonlyArray<unknown>

/**
 * Runs a statement as it is written, with the database's own placeholders, in the current transaction if there is one.
 * It may also be a template of the client's. `Columns` is the caller's word for what it selects.
 */
export type Query<E = RepositoryError> = <Columns extends Row = Row>(
  statement: string | Pick<Statement<unknown>, "compile">,
  parameters?: ReadonlyArray<unknown>
) => Effect.Effect<ReadonlyArray<Columns>, E>

/** Runs an effect in a transaction. A commit that fails, as on a full disk, is a typed error. */
export type Transaction<E = RepositoryError> = <A, E2, R>(
  effect: Effect.Effect<A, E2, R>
) => Effect.Effect<A, E | E2, R>

/** A store's database. */
export interface Database {
  readonly query: Query
  /** `query` for a statement that both databases share, with `?` placeholders and no text of the user's. */
  readonly rows: <Columns extends Row = Row>(
    statement: string,
    parameters?: ReadonlyArray<unknown>
  ) => Effect.Effect<ReadonlyArray<Columns>, RepositoryError>
  /** `rows` for a statement that writes and gives nothing. */
  readonly run: (statement: string, parameters?: ReadonlyArray<unknown>) => Effect.Effect<void, RepositoryError>
  /** Joins the current transaction, or starts one. */
  readonly transaction: Transaction
  /** Whether there is a current transaction that `transaction` did not start. */
  readonly inUserTransaction: Effect.Effect<boolean>
}

/** A sink's database, which may be of any dialect. */
export interface SinkDatabase {
  /** Writes statements for `query`. It leaves names as they are. */
  readonly sql: SqlClient.SqlClient
  readonly query: Query<SqlError>
  /** Starts a transaction, or a savepoint within the current one. */
  readonly transaction: Transaction<SqlError>
}

const currentTransaction = Effect.serviceOption(SqlClient.TransactionConnection)

/** Uninterruptible, because the PostgreSQL driver leaks a connection that arrives for an interrupted fiber. */
const reserve = (client: SqlClient.SqlClient) => Effect.uninterruptible(client.reserve)

type Execute<E> = (text: string, parameters: ReadonlyArray<unknown>) => Effect.Effect<ReadonlyArray<Row>, E>

const MOST_FAILED_STATEMENTS = 1000

/**
 * The SQLite client remembers for ten minutes that it could not prepare a statement, though the missing table may be
 * back at once. So a statement that has failed gets another text.
 */
const withoutRememberedFailures = <E extends { readonly cause?: unknown }>(execute: Execute<E>): Execute<E> => {
  const endings = new Map<string, string>()
  const note = (text: string, { cause }: E) => {
    if (!Predicate.hasProperty(cause, "code") || cause.code !== "SQLITE_ERROR") return
    if (endings.size >= MOST_FAILED_STATEMENTS) endings.clear()
    endings.set(text, `\n-- ${randomToken()}`)
  }
  return (text, parameters) =>
    Effect.tapError(
      Effect.suspend(() => execute(endings.has(text) ? text + endings.get(text) : text, parameters)),
      (error) => Effect.sync(() => note(text, error))
    )
}

const queryWith = <E extends { readonly cause?: unknown }>(given: Execute<E>): Query<E> => {
  const execute = withoutRememberedFailures(given)
  return <Columns extends Row = Row>(statement: Parameters<Query>[0], values: ReadonlyArray<unknown> = []) => {
    const [text, parameters] = typeof statement === "string" ? [statement, values] : statement.compile()
    // The driver's rows are untyped; the statement beside each call says what they hold.
    return execute(text, parameters) as Effect.Effect<ReadonlyArray<Columns>, E>
  }
}

const executeDirectly = (client: SqlClient.SqlClient): Execute<RepositoryError> => (text, parameters) => {
  const execute = (connection: Connection) => connection.executeValues(text, parameters)
  const rows = Effect.flatMap(currentTransaction, (transaction) =>
    Option.isSome(transaction)
      ? execute(transaction.value[0])
      : Effect.scoped(Effect.flatMap(reserve(client), execute)))
  return Effect.uninterruptible(Effect.mapError(rows, repositoryError))
}

/** How a store starts its transactions, and writes its placeholders. */
export interface DatabaseOptions {
  /** The statement that starts a transaction, or a way to get a connection that is in one. */
  readonly begin: string | Effect.Effect<Connection, SqlError, Scope.Scope>
  readonly placeholders: (statement: string) => string
}

/**
 * A store's database. It starts its own transactions, since a client's cannot be told their isolation level or to start
 * as a writer. Its statements cannot be interrupted, so that an abandoned write never lands later.
 */
export const makeDatabase = (client: SqlClient.SqlClient, { begin, placeholders }: DatabaseOptions): Database => {
  const query = queryWith(executeDirectly(client))
  const rows: Database["rows"] = (statement, parameters) => query(placeholders(statement), parameters)
  const connect = Effect.mapError(typeof begin === "string" ? reserve(client) : begin, repositoryError)
  const start = typeof begin === "string" ? query(begin) : Effect.void
  const ownTransactions = new WeakSet<object>()

  const inNewTransaction: Transaction = (effect) =>
    Effect.scopedWith((scope) =>
      Effect.flatMap(Scope.extend(connect, scope), (connection) => {
        const transaction = [connection, 0] as const
        ownTransactions.add(transaction)
        return start.pipe(
          Effect.zipRight(effect),
          Effect.zipLeft(query("COMMIT")),
          // The database may have rolled back by itself, or be gone.
          Effect.onError(() => Effect.ignore(query("ROLLBACK"))),
          Effect.provideService(SqlClient.TransactionConnection, transaction)
        )
      })
    )

  return {
    query,
    rows,
    run: (statement, parameters) => Effect.asVoid(rows(statement, parameters)),
    transaction: (effect) =>
      Effect.flatMap(currentTransaction, (outer) => Option.isSome(outer) ? effect : inNewTransaction(effect)),
    inUserTransaction: Effect.map(currentTransaction, Option.exists((outer) => !ownTransactions.has(outer)))
  }
}

/**
 * SQLite stays in a transaction whose commit a foreign key has refused, and so does the driver's own client. Whatever the
 * user wrote through that client afterwards would never be committed.
 */
const endRefusedTransaction = (client: SqlClient.SqlClient) =>
  Effect.flatMap(currentTransaction, (outer) =>
    client.onDialectOrElse({
      sqlite: () => Option.isNone(outer) ? Effect.ignore(client.unsafe("ROLLBACK").raw) : Effect.void,
      orElse: () => Effect.void
    }))

/** A sink's database. Only the client knows how its dialect starts a transaction, so that is left to it. */
export const sinkDatabase = (client: SqlClient.SqlClient): SinkDatabase => ({
  sql: client.withoutTransforms(),
  query: queryWith((text, parameters) => client.unsafe(text, parameters).values),
  transaction: (effect) =>
    // The client makes a failed commit a defect.
    Effect.catchSomeDefect(
      client.withTransaction(effect),
      (defect) =>
        defect instanceof SqlError
          ? Option.some(Effect.zipRight(endRefusedTransaction(client), Effect.fail(defect)))
          : Option.none()
    )
})

import * as SqliteClient from "@effect/sql-sqlite-node/SqliteClient"
import * as SqlClient from "@effect/sql/SqlClient"
import type { Connection } from "@effect/sql/SqlConnection"
import type { SqlError } from "@effect/sql/SqlError"
import * as Statement from "@effect/sql/Statement"
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { quoted } from "../../internal/safeText.js"
import type { RepositoryError } from "../../model/errors.js"
import { openError } from "../databaseErrors.js"
import { beginAsWriter, isBusy, makeWriterQueue } from "./sqliteLocks.js"

/** Changing a file's mode does not wait for other processes, so those that open a new file together take turns. */
export const whileBusy = Schedule.spaced("50 millis").pipe(
  Schedule.jittered,
  Schedule.upTo("10 seconds"),
  Schedule.whileInput((error: RepositoryError) => error.reason === "Unavailable")
)

const SPAN_ATTRIBUTES = [["db.system.name", "sqlite"]] as const

/** Our own client, which has a line for its writers. */
interface QueuedClient extends SqlClient.SqlClient {
  readonly writerQueue?: ReturnType<typeof makeWriterQueue>
}

/** The line in which a client's writers wait, so that the store's and the user's take turns. */
export const writerQueueOf = (client: QueuedClient) => client.writerQueue ?? makeWriterQueue()

/** The driver's client, but its transactions start as writers, and it waits for locks off the event loop. */
const nonBlockingClient = (driver: SqliteClient.SqliteClient): SqliteClient.SqliteClient => {
  const inLine = makeWriterQueue()
  const runAlone = <A>(use: (connection: Connection) => Effect.Effect<A, SqlError>) => {
    const attempt = Effect.scoped(Effect.flatMap(driver.reserve, use))
    return Effect.catchIf(attempt, isBusy, () => inLine(attempt))
  }
  const outsideTransactions: Connection = {
    execute: (...args) => runAlone((connection) => connection.execute(...args)),
    executeRaw: (...args) => runAlone((connection) => connection.executeRaw(...args)),
    executeValues: (...args) => runAlone((connection) => connection.executeValues(...args)),
    executeUnprepared: (...args) => runAlone((connection) => connection.executeUnprepared(...args)),
    executeStream: (...args) => Stream.unwrapScoped(Effect.map(driver.reserve, (held) => held.executeStream(...args)))
  }
  const connection = Effect.map(
    Effect.serviceOption(SqlClient.TransactionConnection),
    Option.match({ onNone: () => outsideTransactions, onSome: ([current]) => current })
  )
  const run = (statement: string) => (held: Connection) => Effect.asVoid(held.executeValues(statement, []))
  const withTransaction = SqlClient.makeWithTransaction({
    transactionTag: SqlClient.TransactionConnection,
    spanAttributes: SPAN_ATTRIBUTES,
    acquireConnection: Effect.flatMap(
      Scope.make(),
      (scope) =>
        Scope.extend(Effect.interruptible(beginAsWriter(driver, inLine)), scope).pipe(
          Effect.onError((cause) => Scope.close(scope, Exit.failCause(cause))),
          Effect.map((held) => [scope, held] as const)
        )
    ),
    begin: () => Effect.void,
    // A commit that a deferred constraint refuses leaves the transaction open.
    commit: (held) => Effect.tapError(run("COMMIT")(held), () => Effect.ignore(run("ROLLBACK")(held))),
    // Closing the connection's scope after a failure rolls back.
    rollback: () => Effect.void,
    savepoint: (held, id) => run(`SAVEPOINT effect_sql_${id}`)(held),
    rollbackSavepoint: (held, id) => run(`ROLLBACK TO SAVEPOINT effect_sql_${id}`)(held)
  })
  const statements = Statement.make(connection, Statement.makeCompilerSqlite(), SPAN_ATTRIBUTES, undefined)
  const client: SqliteClient.SqliteClient = Object.assign(statements, {
    ...driver,
    ...statements,
    withTransaction,
    updateValues: driver.updateValues
  })
  return Object.assign(client, { writerQueue: inLine, safe: client, withoutTransforms: () => client })
}

/** A SQLite client that shares its file well with other processes, and whose failure to open is a typed error. */
export const sqliteClientLayer = (
  filename: string
): Layer.Layer<SqliteClient.SqliteClient | SqlClient.SqlClient, RepositoryError> =>
  Layer.effectContext(Effect.gen(function*() {
    const driver = yield* SqliteClient.SqliteClient
    yield* driver`PRAGMA busy_timeout = 0`
    const client = nonBlockingClient(driver)
    return Context.add(Context.make(SqliteClient.SqliteClient, client), SqlClient.SqlClient, client)
  })).pipe(
    Layer.provide(SqliteClient.layer({ filename })),
    Layer.catchAllCause((cause) => Layer.fail(openError(quoted(filename))(Cause.squash(cause)))),
    Layer.retry(whileBusy)
  )

import { TransactionConnection } from "@effect/sql/SqlClient"
import { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { repositoryError } from "../../database/databaseErrors.js"
import type { ColumnDialect } from "../../replication/columns/dialects/ColumnDialect.js"
import type { RecordHolder } from "./holders.js"

/** Runs reads in a transaction that sees one state of the replica's tables. `lock` keeps the replica's commits out. */
export const sqlInstant =
  (
    dialect: ColumnDialect,
    lock: Effect.Effect<void, SqlError>
  ): RecordHolder<unknown>["atOneInstant"] =>
  (reads) =>
    Effect.flatMap(Effect.serviceOption(TransactionConnection), (outer) => {
      // It is too late to choose the isolation of a transaction that the user has begun.
      const onPostgres = Option.isSome(outer) ? lock : dialect.query("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
      const begin = dialect.name === "sqlite" ? Effect.void : onPostgres
      // Wrapped, so that a `SqlError` of the user's own stays one.
      const wrapped = Effect.mapError(reads, (ofReads) => ({ ofReads }))
      return Effect.mapError(
        dialect.transaction(Effect.zipRight(begin, wrapped)),
        (error) => error instanceof SqlError ? repositoryError(error) : error.ofReads
      )
    })

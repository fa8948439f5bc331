import { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import type { SinkDatabase } from "../../database/Database.js"
import { repositoryError } from "../../database/databaseErrors.js"
import { describe } from "../../internal/safeText.js"

/** Whether a failure of the database passes by itself. */
export const isTransient = (error: unknown): boolean =>
  error instanceof SqlError && repositoryError(error).reason === "Unavailable"

/** Whether the database has refused a statement for what it does, as a constraint would. */
export const isRefusedBySql = (error: unknown): error is SqlError =>
  error instanceof SqlError && repositoryError(error).reason === "Failed"

// Unique, exclusion and foreign key constraints, and the errors that a user's trigger raises.
const DEPENDS_ON_OTHER_ROWS =
  /^(2350[35]|23P01|2300[01]|P0...|SQLITE_CONSTRAINT_(UNIQUE|PRIMARYKEY|FOREIGNKEY|TRIGGER))$/

// Bad data, and the constraints of a domain.
const UNFIT_VALUE = /^(22...|23514)$/

const hasCode = (codes: RegExp) => (error: unknown): boolean =>
  error instanceof SqlError && Predicate.hasProperty(error.cause, "code") && codes.test(String(error.cause.code))

/** Whether a write was refused because of other rows, so that it may be accepted once those have changed. */
export const isBlockedByOtherRows = hasCode(DEPENDS_ON_OTHER_ROWS)

/** Whether PostgreSQL has refused a value because its type has no such value. */
export const isUnfitValue = hasCode(UNFIT_VALUE)

/** A refusal by the database with what was being done put before it. It keeps the driver's code. */
export const explained = (what: string, error: SqlError): SqlError => {
  const message = `${what}: ${describe(error)}`
  // The driver's error is copied, because a failure is reported by its innermost cause.
  return new SqlError({ message, cause: Object.assign(new Error(message), error.cause) })
}

/** Tries some statements within the current transaction. If they are refused, nothing of them stays. */
export const attempt = <A, E>(
  { query }: SinkDatabase,
  statements: Effect.Effect<A, E>,
  isRefusal: (error: unknown) => boolean
): Effect.Effect<Option.Option<A>, E | SqlError> =>
  query("SAVEPOINT datareplication_attempt").pipe(
    Effect.zipRight(Effect.asSome(statements)),
    Effect.catchIf(
      (error) => isRefusal(error),
      () => Effect.as(query("ROLLBACK TO datareplication_attempt"), Option.none<A>())
    ),
    Effect.zipLeft(query("RELEASE datareplication_attempt"))
  )

/** Tries a write within the current transaction. If it is refused, nothing of it stays, and the result is false. */
export const isAccepted = <E>(
  database: SinkDatabase,
  write: Effect.Effect<unknown, E>,
  isRefusal: (error: unknown) => boolean = isRefusedBySql
): Effect.Effect<boolean, E | SqlError> => Effect.map(attempt(database, write, isRefusal), Option.isSome)

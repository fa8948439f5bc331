import { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { SinkDatabase } from "../../database/Database.js"
import { repositoryError } from "../../database/databaseErrors.js"

/** Whether a failure of the database passes by itself. */
export const isTransient = (error: unknown): boolean =>
  error instanceof SqlError && repositoryError(error).reason === "Unavailable"

/** Whether the database has refused a statement for what it does, as a constraint would. */
export const isRefusedBySql = (error: unknown): error is SqlError =>
  error instanceof SqlError && repositoryError(error).reason === "Failed"

// Unique, exclusion and foreign key constraints, and the errors that a user's trigger raises.
const DEPENDS_ON_OTHER_ROWS =
  /^(2350[35]|23P01|2300[01]|P0...|SQLITE_CONSTRAINT_(UNIQUE|PRIMARYKEY|FOREIGNKEY|TRIGGER))$/

/** Whether a write was refused because of other rows, so that it may be accepted once those have changed. */
export const isBlockedByOtherRows = (error: unknown): boolean =>
  error instanceof SqlError && Predicate.hasProperty(error.cause, "code")
  && DEPENDS_ON_OTHER_ROWS.test(String(error.cause.code))

/** Tries a write within the current transaction. If it is refused, nothing of it stays, and the result is false. */
export const isAccepted = <E>(
  { query }: SinkDatabase,
  write: Effect.Effect<unknown, E>,
  isRefusal: (error: unknown) => boolean = isRefusedBySql
): Effect.Effect<boolean, E | SqlError> =>
  query("SAVEPOINT datareplication_attempt").pipe(
    Effect.zipRight(Effect.as(write, true)),
    Effect.catchIf((error) => isRefusal(error), () => Effect.as(query("ROLLBACK TO datareplication_attempt"), false)),
    Effect.zipLeft(query("RELEASE datareplication_attempt"))
  )

import * as Cause from "effect/Cause"
import * as Option from "effect/Option"
import type { CollectionError } from "../../collection/CollectionTypes.js"
import { printable } from "../../internal/safeText.js"
import { DataReplicationError } from "../DataReplicationError.js"

/** The constructor is private, so that users cannot come to depend on it. */
const makeError = (tag: DataReplicationError["_tag"], message: string): DataReplicationError =>
  Reflect.construct(DataReplicationError, [tag, message])

/** The error for a value that is refused before anything is sent or read. */
export const invalidInput = (detail: string): DataReplicationError => makeError("InvalidInput", printable(detail))

/** What to throw for a failed effect. Our own errors are Effect 3 values, so their fields go into an ordinary one. */
export const thrownFor = (cause: Cause.Cause<CollectionError>): unknown => {
  const failure = Option.getOrUndefined(Cause.failureOption(cause))
  if (!failure) return Cause.squash(cause)
  // There is no store here, and every body is in memory, so either of these would be a defect.
  if (failure._tag === "RepositoryError" || failure._tag === "BodyError") return new Error(failure.message)
  const error = makeError(failure._tag, failure.message)
  for (const field of ["reason", "status", "key", "cause"]) {
    const value: unknown = Reflect.get(failure, field)
    if (value !== undefined) Reflect.set(error, field, value)
  }
  return error
}

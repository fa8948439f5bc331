import * as Cause from "effect/Cause"
import * as Option from "effect/Option"
import type { CollectionError } from "../../collection/CollectionTypes.js"
import { printable } from "../../internal/safeText.js"
import { ReplicationError } from "../ReplicationError.js"

/** The error for a value that is refused before anything is sent or read. */
export const invalidInput = (detail: string): ReplicationError =>
  new ReplicationError("InvalidInput", printable(detail))

/** What to throw for a failed effect. Our own errors are Effect 3 values, so their fields go into an ordinary one. */
export const thrownFor = (cause: Cause.Cause<CollectionError>): unknown => {
  const failure = Option.getOrUndefined(Cause.failureOption(cause))
  if (!failure) return Cause.squash(cause)
  const error = new ReplicationError(failure._tag, failure.message)
  for (const field of ["reason", "status", "key", "cause"]) {
    const value: unknown = Reflect.get(failure, field)
    if (value !== undefined) Reflect.set(error, field, value)
  }
  return error
}

import * as Either from "effect/Either"
import { quoted } from "../../internal/safeText.js"
import { InvalidInput } from "../errors.js"

/** The count that one of our own offsets stands for, or undefined if it is malformed. */
export const countOf = (token: string | undefined): number | undefined =>
  token !== undefined && /^\d{20}$/.test(token) ? Number(token) : undefined

/** Like `countOf`, but a malformed offset is an error. */
export const requireCount = (token: string): Either.Either<number, InvalidInput> =>
  Either.fromNullable(
    countOf(token),
    () => new InvalidInput({ detail: `${quoted(token)} is not an offset of 20 digits` })
  )

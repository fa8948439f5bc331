import * as Brand from "effect/Brand"
import * as Either from "effect/Either"
import { InvalidInput } from "./errors.js"
import { quoted } from "./text.js"

/** A position in a stream. Offsets of one stream sort as strings. */
export type Offset = string & Brand.Brand<"Offset">

const make = Brand.nominal<Offset>()

/** Makes offsets. */
export const Offset = {
  /** An offset that a server gave out earlier. */
  make: (token: string): Offset => make(token),

  /** The position after `count` entities of a stream that this library serves. */
  fromCount: (count: number): Offset => make(String(count).padStart(20, "0"))
}

/** The count that one of our own offsets stands for, or undefined if it is malformed. */
export const countOf = (token: string | undefined): number | undefined =>
  token !== undefined && /^\d{20}$/.test(token) ? Number(token) : undefined

/** Like `countOf`, but a malformed offset is an error. */
export const requireCount = (token: string): Either.Either<number, InvalidInput> =>
  Either.fromNullable(
    countOf(token),
    () => new InvalidInput({ detail: `${quoted(token)} is not an offset of 20 digits` })
  )

import * as Brand from "effect/Brand"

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

import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { toHex } from "../../internal/bytes.js"

/** JSON in which key order, undefined fields and the class of a byte array make no difference. */
const canonical = (value: unknown): unknown => {
  if (value instanceof Uint8Array) return `bytes ${toHex(value)}`
  if (Option.isOption(value)) return Option.match(value, { onNone: () => "none", onSome: canonical })
  if (Array.isArray(value)) return value.map(canonical)
  if (typeof value !== "object" || value === null) return value
  const fields = Object.entries(value).toSorted(([a], [b]) => a < b ? -1 : 1)
  return Object.fromEntries(fields.map(([name, field]) => [name, canonical(field)]))
}

/** Fails unless a call gives the expected data. */
export const expectResult = <E>(
  what: string,
  call: Effect.Effect<unknown, E>,
  expected: unknown
): Effect.Effect<void, E | Error> =>
  Effect.flatMap(call, (actual) => {
    const got = JSON.stringify(canonical(actual))
    const wanted = JSON.stringify(canonical(expected))
    return got === wanted
      ? Effect.void
      : Effect.fail(new Error(`${what}: expected ${wanted?.slice(0, 1000)} but got ${got?.slice(0, 1000)}`))
  })

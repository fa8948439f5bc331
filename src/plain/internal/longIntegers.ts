// `JSON.parse` rounds an integer beyond 2^53. So one that is written as bare digits is read as a string, and a number of
// that size is written with an exponent.
import * as Predicate from "effect/Predicate"

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g
const LONG_INTEGER = /^-?\d{16,}$/
const MAY_HAVE_LONG_INTEGER = /(?<![\d".])\d{16}/

const respell = (json: string, spell: (digits: string) => string): string =>
  MAY_HAVE_LONG_INTEGER.test(json)
    ? json.replace(
      STRING_OR_NUMBER,
      (token) => LONG_INTEGER.test(token) && !Number.isSafeInteger(Number(token)) ? spell(token) : token
    )
    : json

/** Parses a record. A bare integer beyond 2^53 is a string of its digits, except in the fields that hold floats. */
export const parseRecord = (json: string, floatFields: ReadonlySet<string>): unknown => {
  const rounded: unknown = JSON.parse(json)
  const quoted = respell(json, (digits) => `"${digits}"`)
  if (quoted === json) return rounded
  const exact: unknown = JSON.parse(quoted)
  if (floatFields.size === 0 || !Predicate.isRecord(exact) || !Predicate.isRecord(rounded)) return exact
  return Object.fromEntries(Object.keys(exact).map((name) => [name, (floatFields.has(name) ? rounded : exact)[name]]))
}

/** Makes the large numbers in `JSON.stringify`'s output read as numbers. Other digits come from `JSON.rawJSON`, and stay. */
export const withExponents = (json: string): string =>
  respell(json, (digits) => String(Number(digits)) === digits ? Number(digits).toExponential() : digits)

// A partitioned capture gives each value of a column a stream in one bucket. Most values are their stream's name as they
// stand. The others are escaped with `~`, so that any text has a valid name, and no two have the same:
//
// - `~`, `/`, `*` and control characters become `~` and two hexadecimal digits, and half a surrogate pair `~u` and four.
// - The first character of `.`, `..`, `__ds` and `$table` is escaped too, because those names mean something else.
// - The empty text is `~`.
// - A name that would be too long is cut short, and ends with `~~` and its SHA-256.
//
// No tenant's name has a `*`, so a token's claim cannot take one for a prefix.

import { sha256 } from "@noble/hashes/sha2"
import { encodeUtf8, toHex, utf8Length } from "../internal/bytes.js"
import { InvalidInput } from "../model/errors.js"

const MOST_NAME_BYTES = 255
const KEPT_CHARACTERS = 40
const NEEDS_ESCAPE = /[~/*\p{Cc}\p{Cs}]|^(?:\.(?=\.?$)|_(?=_ds$)|\$(?=table$))/gu

/** A value of the column that a capture is partitioned by, or any other name for a tenant. 42 and "42" are the same. */
export type TenantValue = string | number | bigint | boolean

/** What a `TenantValue` is, for a message. */
export const TENANT_VALUES = "a string, a finite number, a bigint or a boolean"

/** A tenant often comes from a token or a session, whose types promise little. `null` must not name the tenant "null". */
export const isTenantValue = (value: unknown): value is TenantValue =>
  ["string", "bigint", "boolean"].includes(typeof value) || Number.isFinite(value)

const escaped = (character: string) => {
  const digits = character.charCodeAt(0).toString(16).toUpperCase()
  return digits.length > 2 ? `~u${digits}` : `~${digits.padStart(2, "0")}`
}

/** What a value's stream is called within its bucket. */
export const tenantSegmentOf = (value: string): string => {
  if (value === "") return "~"
  const name = value.replace(NEEDS_ESCAPE, escaped)
  if (name.length * 3 <= MOST_NAME_BYTES || utf8Length(name) <= MOST_NAME_BYTES) return name
  const start = Array.from(name.slice(0, KEPT_CHARACTERS * 2)).slice(0, KEPT_CHARACTERS).join("")
  return `${start}~~${toHex(sha256(encodeUtf8(name)))}`
}

/**
 * The name of the stream that has the rows with this value, in the bucket of a partitioned capture. Use it for a
 * token's `streams` claim, since a value such as `a*` would otherwise grant other tenants' streams. It throws an
 * `InvalidInput` for anything but a `TenantValue`.
 *
 * @example
 * ```ts
 * import { tenantStream } from "effect-datareplication"
 *
 * export const plain = tenantStream("docs", 42) // "docs/42"
 * export const escaped = tenantStream("docs", "a/b") // "docs/a~2Fb"
 * ```
 */
export const tenantStream = (bucket: string, value: TenantValue): string => {
  if (!isTenantValue(value)) throw new InvalidInput({ detail: `a tenant must be ${TENANT_VALUES}` })
  return `${bucket}/${tenantSegmentOf(String(value))}`
}

/** The bucket of a stream's name. */
export const bucketOf = (name: string): string => name.slice(0, name.indexOf("/"))

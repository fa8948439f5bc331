import type { ShownRecords } from "../../collection/internal/memoryTable.js"
import { decodeRange, encodeUtf8 } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import { keyOfValues } from "../../records/internal/recordKeys.js"
import { splitMessages } from "../../wire/jsonScanner.js"
import { invalidInput } from "./plainErrors.js"

/** A bigint is a string, as it is in a record. */
const jsonOfValue = (value: unknown): string => {
  if (typeof value === "bigint") return `"${value}"`
  if (Number.isInteger(value) && !Number.isSafeInteger(value)) {
    throw invalidInput(`the key ${String(value)} may have been rounded; give it as a string or a bigint`)
  }
  if (typeof value === "string" || typeof value === "boolean" || Number.isFinite(value)) return JSON.stringify(value)
  throw invalidInput("each value of a key must be a string, a finite number, a bigint or a boolean")
}

const keyText = (values: ReadonlyArray<unknown>): string => {
  if (values.length === 0) throw invalidInput("a key needs at least one value")
  return keyOfValues(Array.from(values, jsonOfValue))
}

/**
 * A `RecordKey` as a published stream has it, for writes and reads alike. In a key of several values, 17 and "17"
 * differ, and 17n could mean either.
 */
export const publishedKeyText = (key: unknown): string => {
  const values: ReadonlyArray<unknown> = Array.isArray(key) ? key : [key]
  if (values.length > 1 && values.some((value) => typeof value === "bigint")) {
    throw invalidInput("a published key of several values takes no bigint; give the string or number that the key has")
  }
  return keyText(values)
}

/** A captured key of several values with each as a string, since a reader may not know which ones the capture quotes. */
export const withQuotedValues = (key: string): string => {
  const values = key.startsWith("[") ? splitMessages(encodeUtf8(key)) : undefined
  return values ? JSON.stringify(values.map((value) => keyOfValues([decodeRange(value)]))) : key
}

/** The values of a key of several fields, or of one given as an array or an object. `columns` is a captured table's key. */
const valuesOf = (key: object, columns: ReadonlyArray<string> | undefined): ReadonlyArray<unknown> => {
  if (Array.isArray(key)) return key
  if (columns) return columns.map((column): unknown => Reflect.get(key, column))
  throw invalidInput("a published stream does not name its key's fields; give the key's value, or an array of them")
}

/** The record with this key. It throws for a key that no record could have, which would otherwise just seem missing. */
export const findRecord = <A>(
  records: ShownRecords<A>,
  key: unknown,
  columns: ReadonlyArray<string> | undefined
): A | undefined => {
  const values = typeof key === "object" && key !== null ? valuesOf(key, columns) : [key]
  if (!columns) return records.values.get(publishedKeyText(values))
  const isKeyAsText = typeof key === "string" && key.startsWith("[")
  if (!isKeyAsText && (values.length !== columns.length || values.includes(undefined))) {
    throw invalidInput(`the key needs a value for each of ${columns.map((column) => quoted(column)).join(", ")}`)
  }
  const text = keyText(values)
  return records.values.get(text) ?? (values.length > 1 ? records.find(withQuotedValues(text)) : undefined)
}

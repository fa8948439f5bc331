import { decodeRange, encodeUtf8 } from "../../internal/bytes.js"
import { splitMessages } from "../../wire/jsonScanner.js"

// A key of one field is that value's text. A key of several is their JSON array without blanks.

/** The key of these values, each given as JSON text. */
export const keyOfValues = (values: ReadonlyArray<string>): string => {
  if (values.length !== 1) return `[${values.join(",")}]`
  const value = values[0]!
  if (!value.startsWith('"')) return value
  return value.includes("\\") ? String(JSON.parse(value)) : value.slice(1, -1)
}

/** The values in a key of `count` fields, as JSON text; a single one as a string. Undefined if it has no such form. */
export const valuesOfKey = (key: string, count: number): ReadonlyArray<string> | undefined => {
  if (count === 1) return [JSON.stringify(key)]
  const values = key.startsWith("[") ? splitMessages(encodeUtf8(key)) : undefined
  return values?.length === count ? values.map((value) => decodeRange(value)) : undefined
}

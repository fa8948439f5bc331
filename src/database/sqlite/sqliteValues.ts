import type { ColumnDescription, ColumnKind } from "../../model/TableDescription.js"
import { bytesOfBase64, embeddedJson, escapedValue, textOfLiteral, unescapedValue } from "../rowJson.js"

// Between SQLite's values and their JSON. A column there may hold a value of any storage class.

/** SQL for a value as exact text: a letter for its storage class, and then its digits, text or hexadecimal. */
export const taggedValue = (
  value: string
): string => `CASE typeof(${value}) WHEN 'integer' THEN 'i' || ${value} WHEN 'text' THEN 't' || ${value}
    WHEN 'real' THEN 'r' || quote(${value}) WHEN 'blob' THEN 'b' || hex(${value}) END`

const integerJson = (kind: ColumnKind, digits: string): string => {
  if (kind === "boolean" && (digits === "0" || digits === "1")) return String(digits === "1")
  const isText = kind === "bigint" || (kind === "integer" && !Number.isSafeInteger(Number(digits)))
  return isText ? `"${digits}"` : digits
}

const realJson = (kind: ColumnKind, text: string): string => {
  const number = text.endsWith("Inf") ? Number(`${text}inity`) : Number(text)
  if (!Number.isFinite(number)) return kind === "float" ? `"${number}"` : `${Math.sign(number) * 9}e999`
  // Outside a column of floats, only its spelling tells a real from an integer.
  return kind !== "float" && /^-?\d+$/.test(String(number)) ? `${number}.0` : String(number)
}

const blobJson = (kind: ColumnKind, hex: string): string => {
  const base64 = Buffer.from(hex, "hex").toString("base64")
  return kind === "bytes" ? `"${base64}"` : escapedValue("blob", base64)
}

const textJson = (kind: ColumnKind, text: string): string => {
  if (kind === "json") return embeddedJson(text)
  return kind === "bytes" ? escapedValue("text", text) : JSON.stringify(text)
}

/** The JSON of a `taggedValue`. */
export const jsonOfSqlite = ({ kind }: ColumnDescription, tagged: string): string => {
  const text = tagged.slice(1)
  switch (tagged[0]) {
    case "i":
      return integerJson(kind, text)
    case "r":
      return realJson(kind, text)
    case "b":
      return blobJson(kind, text)
    default:
      return textJson(kind, text)
  }
}

/** What the driver can bind. It binds a number as a real, and a bigint as an integer. */
export type SqliteValue = string | number | bigint | Uint8Array | null

const isInt64 = (json: string) => /^-?\d{1,19}$/.test(json) && BigInt.asIntN(64, BigInt(json)) === BigInt(json)

const valueOfString = (kind: ColumnKind, text: string): SqliteValue => {
  if (kind === "bytes") return bytesOfBase64(text)
  return kind === "float" && /^-?Infinity$/.test(text) ? Number(text) : text
}

const valueOfNumberOrBoolean = (kind: ColumnKind, json: string): SqliteValue => {
  if (kind === "text") return json
  if (json === "true" || json === "false") return BigInt(json === "true")
  return kind !== "float" && isInt64(json) ? BigInt(json) : Number(json)
}

/** The parameter that SQLite takes for a value's JSON. */
export const sqliteOfJson = ({ kind }: ColumnDescription, json: string | undefined): SqliteValue => {
  if (json === undefined || (json === "null" && kind !== "json")) return null
  const escaped = unescapedValue(json)
  if (escaped) return escaped.isBlob ? bytesOfBase64(escaped.text) : escaped.text
  if (kind === "json" || json.startsWith("{") || json.startsWith("[")) return json
  return json.startsWith('"') ? valueOfString(kind, textOfLiteral(json)) : valueOfNumberOrBoolean(kind, json)
}

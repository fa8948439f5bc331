import type { ColumnDescription } from "../../model/TableDescription.js"
import { bytesOfBase64, embeddedJson, escapedValue, textOfLiteral, unescapedValue } from "../rowJson.js"

// Between SQLite's values and their JSON. A column there may hold a value of any storage class.

/** SQL for a value as exact text: a letter for its storage class, and then its digits, text or hexadecimal. */
export const taggedValue = (
  value: string
): string => `CASE typeof(${value}) WHEN 'integer' THEN 'i' || ${value} WHEN 'text' THEN 't' || ${value}
    WHEN 'real' THEN 'r' || quote(${value}) WHEN 'blob' THEN 'b' || hex(${value}) END`

/** The JSON of a `taggedValue`. */
export const jsonOfSqlite = ({ kind }: ColumnDescription, tagged: string): string => {
  const text = tagged.slice(1)
  switch (tagged[0]) {
    case "i":
      if (kind === "boolean" && (text === "0" || text === "1")) return String(text === "1")
      return kind === "bigint" || (kind === "integer" && !Number.isSafeInteger(Number(text))) ? `"${text}"` : text
    case "r": {
      const number = text.endsWith("Inf") ? Number(`${text}inity`) : Number(text)
      if (!Number.isFinite(number)) return kind === "float" ? `"${number}"` : `${Math.sign(number) * 9}e999`
      // Outside a column of floats, only its spelling tells a real from an integer.
      return kind !== "float" && /^-?\d+$/.test(String(number)) ? `${number}.0` : String(number)
    }
    case "b": {
      const base64 = Buffer.from(text, "hex").toString("base64")
      return kind === "bytes" ? `"${base64}"` : escapedValue("blob", base64)
    }
  }
  return kind === "json" ? embeddedJson(text) : kind === "bytes" ? escapedValue("text", text) : JSON.stringify(text)
}

const isInt64 = (json: string) => /^-?\d{1,19}$/.test(json) && BigInt.asIntN(64, BigInt(json)) === BigInt(json)

/** The parameter that SQLite takes for a value's JSON. The driver would bind a number as a real. */
export const sqliteOfJson = (
  { kind }: ColumnDescription,
  json: string | undefined
): string | number | bigint | Uint8Array | null => {
  if (json === undefined || (json === "null" && kind !== "json")) return null
  const escaped = unescapedValue(json)
  if (escaped) return escaped.isBlob ? bytesOfBase64(escaped.text) : escaped.text
  if (kind === "json" || json.startsWith("{") || json.startsWith("[")) return json
  if (json.startsWith('"')) {
    const text = textOfLiteral(json)
    return kind === "bytes" ? bytesOfBase64(text) : kind === "float" && /^-?Infinity$/.test(text) ? Number(text) : text
  }
  if (kind === "text") return json
  if (json === "true" || json === "false") return BigInt(json === "true")
  return kind !== "float" && isInt64(json) ? BigInt(json) : Number(json)
}

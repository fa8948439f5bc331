import { decodeRange, encodeUtf8 } from "../../internal/bytes.js"
import type { ColumnDescription, ColumnKind } from "../../model/TableDescription.js"
import { scanTo } from "../../wire/headers/headerParameters.js"
import { OPEN_ARRAY, splitMessages } from "../../wire/jsonScanner.js"
import { bytesOfBase64, embeddedJson, textOfLiteral, unescapedValue } from "../rowJson.js"

// Between PostgreSQL's text for a value, with ISO dates, and its JSON.

const TIMESTAMP = /^(\d{4}-\d\d-\d\d) ([\d:.]+)([+-]\d\d(?::\d\d)?)?$/

const isoZone = (zone: string): string => {
  if (zone === "+00") return "Z"
  return zone.length === 3 ? `${zone}:00` : zone
}

const timestampJson = (text: string): string => {
  // Nearly all times with a zone are in UTC, and need no pattern.
  if (text[10] === " " && text.endsWith("+00")) return `"${text.slice(0, 10)}T${text.slice(11, -3)}Z"`
  const [, date, time, zone = ""] = TIMESTAMP.exec(text) ?? []
  // Infinities and years outside 1 to 9999 stay as PostgreSQL writes them.
  return date ? `"${date}T${time}${isoZone(zone)}"` : JSON.stringify(text)
}

const scalarJson = (kind: ColumnKind, text: string): string => {
  switch (kind) {
    case "integer":
      return text
    case "float":
      return /\d$/.test(text) ? text : `"${text}"`
    case "boolean":
      return text === "t" ? "true" : "false"
    case "bytes":
      return `"${Buffer.from(text.slice(2), "hex").toString("base64")}"`
    case "timestamp":
    case "timestamptz":
      return timestampJson(text)
    default:
      return JSON.stringify(text)
  }
}

const KINDS_WITH_OWN_JSON: ReadonlySet<ColumnKind> = new Set(
  ["integer", "float", "boolean", "bytes", "timestamp", "timestamptz", "json"] as const
)

/** Whether the JSON of such a value is just a string of its text. */
export const isPlainText = (kind: ColumnKind): boolean => !KINDS_WITH_OWN_JSON.has(kind)

/** Reads a quoted item of an array or a row from its opening quote, and gives its text and its end. */
export const readQuoted = (text: string, from: number): readonly [string, number] => {
  const special = /["\\]/g
  let item = ""
  let at = from + 1
  for (special.lastIndex = at; special.test(text); special.lastIndex = at) {
    const found = special.lastIndex - 1
    item += text.slice(at, found)
    if (text[found] === '"' && text[found + 1] !== '"') return [item, found + 1]
    item += text[found + 1]
    at = found + 2
  }
  return [item, text.length]
}

const JSON_PUNCTUATION: Readonly<Record<string, string>> = { "{": "[", "}": "]", ",": "," }

const arrayJson = (kind: ColumnKind, text: string): string => {
  let json = ""
  for (let at = 0; at < text.length;) {
    const character = text[at]!
    const punctuation = JSON_PUNCTUATION[character]
    if (punctuation) {
      json += punctuation
      at++
    } else if (character === '"') {
      const [item, end] = readQuoted(text, at)
      json += scalarJson(kind, item)
      at = end
    } else {
      const end = scanTo(text, at, ",}")
      const item = text.slice(at, end)
      json += item === "NULL" ? "null" : scalarJson(kind, item)
      at = end
    }
  }
  return json
}

/** A value's JSON. An array whose first index is not 1 stays a string, since JSON could not say so. */
export const jsonOfPostgres = ({ isArray, kind }: ColumnDescription, text: string): string => {
  if (isArray) return text.startsWith("{") ? arrayJson(kind, text) : JSON.stringify(text)
  return kind === "json" ? embeddedJson(text) : scalarJson(kind, text)
}

/** The fields of a row's text, such as `(1,"a b",)`. Undefined stands for NULL. */
export const fieldsOfRow = (text: string): Array<string | undefined> => {
  const fields: Array<string | undefined> = []
  for (let at = 1; at < text.length; at++) {
    if (text[at] === '"') {
      const [field, end] = readQuoted(text, at)
      fields.push(field)
      at = end
    } else {
      const comma = text.indexOf(",", at)
      const end = comma < 0 ? text.length - 1 : comma
      fields.push(end === at ? undefined : text.slice(at, end))
      at = end
    }
  }
  return fields
}

const scalarText = (kind: ColumnKind, json: string): string => {
  if (!json.startsWith('"')) return json
  return kind === "bytes" ? `\\x${bytesOfBase64(textOfLiteral(json)).toString("hex")}` : textOfLiteral(json)
}

const arrayText = (kind: ColumnKind, json: Uint8Array): string => {
  const items = splitMessages(json)!.map((item) => {
    if (item[0] === OPEN_ARRAY) return arrayText(kind, item)
    const text = decodeRange(item)
    return text === "null" ? "NULL" : `"${scalarText(kind, text).replace(/["\\]/g, "\\$&")}"`
  })
  return `{${items.join(",")}}`
}

/** The text that PostgreSQL takes for a value's JSON, or null for NULL. */
export const postgresOfJson = ({ isArray, kind }: ColumnDescription, json: string | undefined): string | null => {
  if (json === undefined || (json === "null" && (kind !== "json" || isArray))) return null
  const escaped = unescapedValue(json)
  if (escaped?.isBlob) return `\\x${bytesOfBase64(escaped.text).toString("hex")}`
  if (escaped) return kind === "bytes" ? `\\x${Buffer.from(escaped.text).toString("hex")}` : escaped.text
  if (isArray) return json.startsWith("[") ? arrayText(kind, encodeUtf8(json)) : scalarText("text", json)
  return kind === "json" ? json : scalarText(kind, json)
}

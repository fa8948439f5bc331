import { decodeRange, encodeUtf8, searchable } from "../internal/bytes.js"
import { quoted } from "../internal/safeText.js"
import type { ColumnDescription } from "../model/TableDescription.js"
import { keyOfValues } from "../records/internal/recordKeys.js"
import { isJson, splitMembers } from "../wire/jsonScanner.js"

// A row is a JSON object with a member for each column. SQL's NULL is `null`, but in a JSON column, where `null` is a
// value, the member is left out. A value that its column's kind cannot express is `{"$text":…}` or `{"$blob":…}`.

const ESCAPED = /^\{"\$(text|blob)":("(?:[^"\\]|\\.)*")\}$/s
const MAY_BE_ESCAPED = /^\s*\{\s*"\$(text|blob)"\s*:\s*"/

/** Text or base64 that has no other form in its column. */
export const escapedValue = (form: "text" | "blob", text: string): string => `{"$${form}":${JSON.stringify(text)}}`

/** What `escapedValue` was given, if this JSON is from there. */
export const unescapedValue = (json: string): { readonly isBlob: boolean; readonly text: string } | undefined => {
  const [, form, literal] = json.startsWith('{"$') ? ESCAPED.exec(json) ?? [] : []
  return literal === undefined ? undefined : { isBlob: form === "blob", text: String(JSON.parse(literal)) }
}

/** A JSON column's text, in place if it can stand there. */
export const embeddedJson = (text: string): string =>
  isJson(encodeUtf8(text)) && !MAY_BE_ESCAPED.test(text) && text === text.trim() ? text : escapedValue("text", text)

/** Whether a row has no member for this column when it is NULL. */
export const omitsNull = ({ isArray, kind }: ColumnDescription): boolean => kind === "json" && !isArray

/** Makes the function that writes a row, from each column's JSON. Undefined stands for NULL. */
export const rowWriter = (columns: ReadonlyArray<ColumnDescription>) => {
  const names = columns.map(({ name }) => `${JSON.stringify(name)}:`)
  const isOmissible = columns.map(omitsNull)
  return (values: ReadonlyArray<string | undefined>): string => {
    let members = ""
    for (let index = 0; index < names.length; index++) {
      const value = values[index] ?? (isOmissible[index] ? undefined : "null")
      if (value !== undefined) members += `${members && ","}${names[index]}${value}`
    }
    return `{${members}}`
  }
}

/** The text of a JSON string. Most have no escape, and need no parser. */
export const textOfLiteral = (json: string): string =>
  json.includes("\\") ? String(JSON.parse(json)) : json.slice(1, -1)

/** A row's members by name, each as it was spelt, or undefined if the body is no JSON object. */
export const membersOf = (body: Uint8Array): ReadonlyMap<string, string> | undefined => {
  const members = splitMembers(searchable(body))
  return members && new Map(members.map(({ name, value }) => [textOfLiteral(decodeRange(name)), decodeRange(value)]))
}

/** Whether `bytesOfBase64` takes this text. */
export const isBase64 = (text: string): boolean => Buffer.from(text, "base64").toString("base64") === text

/** The bytes of base64 in a column of bytes. Throws if it is anything else, which a lenient decoder would mangle. */
export const bytesOfBase64 = (text: string): Buffer => {
  const bytes = Buffer.from(text, "base64")
  if (bytes.toString("base64") !== text) throw new Error(`${quoted(text)} is not base64`)
  return bytes
}

/** The key of a row whose values are given as they were spelt, or undefined if it lacks a part of it. */
export const keyOfRow = (
  row: ReadonlyMap<string, string>,
  key: ReadonlyArray<{ readonly name: string }>
): string | undefined => {
  const values = key.flatMap(({ name }) => row.get(name) ?? [])
  const plain = (json: string) =>
    json.startsWith('"') && json.includes("\\") ? JSON.stringify(textOfLiteral(json)) : json
  return values.length === key.length ? keyOfValues(values.map(plain)) : undefined
}

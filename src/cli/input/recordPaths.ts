import { textOfLiteral } from "../../database/rowJson.js"
import { decodeRange, encodeUtf8, searchable } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import { keyOfValues } from "../../records/internal/recordKeys.js"
import { keyProblem } from "../../wire/entities/entityCheck.js"
import { memberNamed, OPEN_ARRAY, OPEN_OBJECT, splitMembers, splitMessages } from "../../wire/jsonScanner.js"
import { stringValue } from "../../wire/mergePatch.js"

/** Finds the value at a path such as `name.common`. A member of that very name wins, and a number indexes an array. */
export const pathFinder = (path: string): (json: Uint8Array) => Uint8Array | undefined => {
  const member = (name: string) => {
    const bytes = encodeUtf8(name)
    return (json: Uint8Array) =>
      json[0] === OPEN_ARRAY
        ? /^\d+$/.test(name) ? splitMessages(json)?.[Number(name)] : undefined
        : memberNamed(json, bytes)
  }
  const parts = path.split(".")
  const steps = parts.map((_, from) =>
    parts.slice(from).map((__, more) => member(parts.slice(from, from + more + 1).join(".")))
  )
  const find = (json: Uint8Array, from: number): Uint8Array | undefined => {
    for (let more = parts.length - from - 1; more >= 0; more--) {
      const inner = steps[from]![more]!(json)
      const found = inner && from + more + 1 < parts.length ? find(inner, from + more + 1) : inner
      if (found) return found
    }
    return undefined
  }
  return (json) => find(json, 0)
}

/** An object's fields, and those of the objects in it, for a message. */
export const fieldsIn = (json: Uint8Array, path: string): string => {
  const names = (splitMembers(json) ?? []).flatMap(({ name, value }) => {
    const outer = stringValue(name)
    const inner = path.startsWith(`${outer}.`) || path === outer ? splitMembers(value) ?? [] : []
    return inner.length > 0 ? inner.map((member) => `${outer}.${stringValue(member.name)}`) : [outer]
  })
  return names.length === 0
    ? "it has no fields"
    : `its fields are ${names.slice(0, 30).map(quoted).join(", ")}${names.length > 30 ? " and more" : ""}`
}

/** What is wrong with a record. */
export interface RecordProblem {
  readonly detail: string
}

/** Finds a record's key: a string's text, a number as it was typed, or for several paths their JSON array. */
export const keyFinder = (paths: ReadonlyArray<string>): (record: Uint8Array) => string | RecordProblem => {
  const finders = paths.map(pathFinder)
  return (record) => {
    const values: Array<string> = []
    for (const [index, path] of paths.entries()) {
      const value = finders[index]!(record)
      const typed = value && decodeRange(searchable(value))
      if (typed === undefined) {
        return {
          detail: record[0] === OPEN_OBJECT
            ? `this record is missing the key ${quoted(path)}; ${fieldsIn(record, path)}`
            : `this record is not an object, so it has no key ${quoted(path)}`
        }
      }
      if (!(paths.length > 1 ? /^["\dtf-]/ : /^["\d-]/).test(typed)) {
        return {
          detail: `the key ${quoted(path)} must be a string or a number, not ${quoted(typed)}${
            typed[0] === "{" ? `; ${fieldsIn(record, path)}` : ""
          }`
        }
      }
      values.push(typed.includes("\\") ? JSON.stringify(textOfLiteral(typed)) : typed)
    }
    const key = keyOfValues(values)
    const detail = keyProblem(key)
    return detail === undefined ? key : { detail }
  }
}

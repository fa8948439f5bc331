import { textOfLiteral } from "../../database/rowJson.js"
import { decodeRange, encodeUtf8, searchable } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import { keyOfValues } from "../../records/internal/recordKeys.js"
import { keyProblem } from "../../wire/entities/entityCheck.js"
import { memberNamed, OPEN_ARRAY, OPEN_OBJECT, splitMembers, splitMessages } from "../../wire/jsonScanner.js"
import { stringValue } from "../../wire/mergePatch.js"

type Finder = (json: Uint8Array) => Uint8Array | undefined

/** Finds an object's member or, if `name` is a number, an array's element. */
const childFinder = (name: string): Finder => {
  const bytes = encodeUtf8(name)
  const isIndex = /^\d+$/.test(name)
  return (json) => {
    if (json[0] !== OPEN_ARRAY) return memberNamed(json, bytes)
    return isIndex ? splitMessages(json)?.[Number(name)] : undefined
  }
}

/**
 * Finds the value at a path such as `name.common`. A member's name may have dots itself, so the longest name is tried
 * first: the member `name.common` wins over `common` inside `name`. A number indexes an array.
 */
export const pathFinder = (path: string): Finder => {
  const parts = path.split(".")
  // For each part, the names that start with it, longest first, each with the index of the part after it.
  const candidates = parts.map((_, from) => {
    const names: Array<{ readonly findChild: Finder; readonly next: number }> = []
    for (let next = parts.length; next > from; next--) {
      names.push({ findChild: childFinder(parts.slice(from, next).join(".")), next })
    }
    return names
  })
  const find = (json: Uint8Array, from: number): Uint8Array | undefined => {
    for (const { findChild, next } of candidates[from]!) {
      const child = findChild(json)
      const found = child && next < parts.length ? find(child, next) : child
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

const STRING_OR_NUMBER = /^["\d-]/
const STRING_NUMBER_OR_BOOLEAN = /^["\dtf-]/

/** Finds a record's key: a string's text, a number as it was typed, or for several paths their JSON array. */
export const keyFinder = (paths: ReadonlyArray<string>): (record: Uint8Array) => string | RecordProblem => {
  const finders = paths.map(pathFinder)
  const allowed = paths.length > 1 ? STRING_NUMBER_OR_BOOLEAN : STRING_OR_NUMBER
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
      if (!allowed.test(typed)) {
        const hint = typed[0] === "{" ? `; ${fieldsIn(record, path)}` : ""
        return { detail: `the key ${quoted(path)} must be a string or a number, not ${quoted(typed)}${hint}` }
      }
      values.push(typed.includes("\\") ? JSON.stringify(textOfLiteral(typed)) : typed)
    }
    const key = keyOfValues(values)
    const detail = keyProblem(key)
    return detail === undefined ? key : { detail }
  }
}

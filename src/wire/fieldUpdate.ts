import * as Predicate from "effect/Predicate"
import { decodeRange, EMPTY } from "../internal/bytes.js"
import { type Member, splitMembers } from "./jsonScanner.js"
import { stringValue } from "./mergePatch.js"

// A collection's partial update: `{"set":{…},"unset":[…]}`. A merge patch could not set a field to null or replace an
// object, and would make half a record where there was none.

/** The media type of an update. */
export const FIELD_UPDATE = "application/vnd.datareplication.update+json"

/** An update's members to write, as they were spelt, and the names to remove. */
export interface FieldUpdate {
  readonly set: ReadonlyArray<Member>
  readonly unset: ReadonlyArray<string>
}

/** Reads an update, or gives undefined if it is malformed. */
export const parseFieldUpdate = (bytes: Uint8Array): FieldUpdate | undefined => {
  const parts = new Map(splitMembers(bytes)?.map(({ name, value }) => [stringValue(name), value]))
  const set = splitMembers(parts.get("set") ?? EMPTY)
  const names = parts.get("unset")
  const unset: unknown = names ? JSON.parse(decodeRange(names)) : []
  return set && Array.isArray(unset) && unset.every(Predicate.isString) ? { set, unset } : undefined
}

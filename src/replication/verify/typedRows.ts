// A collection writes what its schema makes of a record, and that schema is not at hand here. Its ledger says enough to
// tell such a row from a damaged one.
import * as Either from "effect/Either"
import * as Predicate from "effect/Predicate"
import { embeddedJson } from "../../database/rowJson.js"
import type { Cells } from "../columns/dialects/ColumnDialect.js"
import { inUtc, isSameNumber, plainText } from "../columns/dialects/valueEquality.js"
import type { FilledColumn } from "../columns/ledger.js"

/** A record's cells as a collection would write them. */
export const asCollectionWrites = (columns: ReadonlyArray<FilledColumn>, cells: Cells): Cells =>
  cells.map((json, index) => {
    const { typed } = columns[index]!
    if (!typed || json === undefined) return json
    if (json === "null" && !typed.isOptional) return undefined
    return typed.isJson && json.startsWith('{"$') ? embeddedJson(json) : json
  })

/** Whether only the schema can say what a record's cell holds, because the record lacks a field that has a default. */
export const needsSchema = ({ typed }: FilledColumn, given: string | undefined): boolean =>
  given === undefined && typed?.hasDefault === true

/** A schema may leave out members that it does not know, and add those that have a default. */
const agree = (given: unknown, stored: unknown): boolean => {
  if (!Predicate.isObject(given) || !Predicate.isObject(stored)) return given === stored
  if (Array.isArray(given) && given.length !== Object.keys(stored).length) return false
  const members = new Map(Object.entries(given))
  const shared = Object.entries(stored).filter(([name]) => members.has(name))
  return (shared.length > 0 || members.size === 0) && shared.every(([name, value]) => agree(members.get(name), value))
}

/** Whether a stored value is one that a collection's schema may have made of the given one. Both are JSON. */
export const isRespelt = ({ typed }: FilledColumn, given: string | undefined, stored: string | undefined): boolean => {
  if (!typed || stored === undefined) return false
  if (given === undefined) return typed.hasDefault
  const time = inUtc(plainText(given))
  if (time !== undefined) return time === inUtc(plainText(stored))
  if (!typed.isJson) return /^"?-?\d/.test(given) && isSameNumber(given, plainText(stored), true)
  return Either.getOrElse(Either.try(() => agree(JSON.parse(given), JSON.parse(stored))), () => false)
}

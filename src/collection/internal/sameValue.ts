import * as Equal from "effect/Equal"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import type { RecordChange } from "../CollectionTypes.js"

/** An object whose entries are the value's content. A date, a secret, a map or a set has no entries of its own. */
const contentOf = (value: object): object => {
  if (value instanceof Date) return [value.getTime()]
  if (Redacted.isRedacted(value)) return [Redacted.value(value)]
  return Predicate.isIterable(value) && !Array.isArray(value) ? Array.from(value) : value
}

/** Whether two decoded values have the same content. A schema's own equivalence compares unknown parts by identity. */
export const sameValue = (a: unknown, b: unknown): boolean => {
  if (Object.is(a, b)) return true
  if (!Predicate.isObject(a) || !Predicate.isObject(b) || Object.getPrototypeOf(a) !== Object.getPrototypeOf(b)) {
    return false
  }
  if (Equal.isEqual(a) && Equal.equals(a, b)) return true
  const left = Object.entries(contentOf(a))
  const right = new Map(Object.entries(contentOf(b)))
  // An object with no visible fields, such as a URL, is compared by its text.
  if (left.length === 0 && Object.getPrototypeOf(a) !== null && String(a) !== String(b)) return false
  return left.length === right.size
    && left.every(([name, value]) => right.has(name) && sameValue(value, right.get(name)))
}

/** The change from one value to another, if they differ. Undefined stands for no record. */
export const changeOf = <A>(key: string, before: A | undefined, after: A | undefined): ReadonlyArray<RecordChange<A>> =>
  sameValue(before, after) ? [] : [{ key, before: Option.fromNullable(before), after: Option.fromNullable(after) }]

/** The changes that lead from one set of records to another. */
export const differences = <A>(
  before: ReadonlyMap<string, A>,
  after: ReadonlyMap<string, A>
): ReadonlyArray<RecordChange<A>> => {
  const keys = new Set([...before.keys(), ...after.keys()])
  return [...keys].flatMap((key) => changeOf(key, before.get(key), after.get(key)))
}

/** Adds later changes to each record's net change. One that ends where it began is dropped. */
export const addToNet = <A>(net: Map<string, RecordChange<A>>, changes: Iterable<RecordChange<A>>): typeof net => {
  for (const { after, before, key } of changes) {
    const earliest = net.get(key)?.before ?? before
    const [change] = changeOf(key, Option.getOrUndefined(earliest), Option.getOrUndefined(after))
    if (change) net.set(key, change)
    else net.delete(key)
  }
  return net
}

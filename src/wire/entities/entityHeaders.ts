import * as DateTime from "effect/DateTime"
import { quoted } from "../../internal/safeText.js"
import type { ExtraHeaders, FeedEntityHeader, Operation, SnapshotEntityHeader } from "../../model/Entity.js"
import { ContentId } from "../../model/ids.js"
import { parseHttpDate } from "../headers/httpDates.js"
import type { PartHeaders } from "../multipart/HeaderBlock.js"
import { WireError } from "../WireError.js"
import { FeedHeader, SnapshotHeader } from "./plainObjects.js"

/** Shared by every entity that has no extra headers. */
export const NO_HEADERS: ExtraHeaders = Object.freeze({})

/** The operation with this name, if there is one. */
export const operationNamed = (name: unknown): Operation | undefined => {
  // The literals are returned, not `name`, because they compare faster than a decoded string.
  if (name === "PUT") return "PUT"
  if (name === "DELETE") return "DELETE"
  if (name === "PATCH") return "PATCH"
  return undefined
}

/** The operation in an `Operation-Type` value, with or without its `http-equiv=`. */
export const parseOperation = (value: string): Operation | undefined =>
  operationNamed(value.replace(/^http-equiv=/i, "").toUpperCase())

/** The value of a part's header, by lower-case name. */
export const headerValue = (headers: PartHeaders, name: string): string | undefined => {
  for (let index = 0; index < headers.count; index++) {
    if (headers.names[index] === name) return headers.values[index]
  }
  return undefined
}

/** Turns a part's headers into an entity's. Throws a `WireError` that says what is wrong with them. */
export type HeaderDecoder<Header> = (headers: PartHeaders) => Header

/** Remembers the last answer: neighbouring entities mostly repeat their time and operation. */
const remembering = <A>(name: string, parse: (value: string) => A | undefined) => {
  let lastValue: string | undefined
  let last: A | undefined
  return (value: string): A => {
    if (value !== lastValue) {
      lastValue = value
      last = parse(value)
    }
    if (last === undefined) throw new WireError(`its ${name} is ${quoted(value)}, which is not valid`)
    return last
  }
}

const timeDecoder = () =>
  remembering("Last-Modified", (value) => {
    const millis = parseHttpDate(value)
    return millis === undefined ? undefined : DateTime.unsafeMake(millis)
  })

const decodeKey = (value: string): string => {
  try {
    return value.includes("%") ? decodeURIComponent(value) : value
  } catch {
    throw new WireError(`its Entity-Key is ${quoted(value)}, which is not percent-encoded UTF-8`)
  }
}

/** Adds a header; the values of a repeated one are joined. */
const addExtra = (extras: Record<string, string>, name: string, value: string) => {
  const joined = Object.hasOwn(extras, name) ? `${extras[name]}, ${value}` : value
  // `__proto__` is a valid header name, but assigning to it would do nothing.
  if (name === "__proto__") Object.defineProperty(extras, name, { value: joined, enumerable: true, configurable: true })
  else extras[name] = joined
}

const missing = (name: string) => new WireError(`it has no ${name} header`)

/** A decoder for the entities of a feed. `defaultTime` stands in for a missing `Last-Modified`. */
export const feedHeaderDecoder = (defaultTime?: DateTime.Utc): HeaderDecoder<FeedEntityHeader> => {
  const decodeTime = timeDecoder()
  const decodeOperation = remembering("Operation-Type", parseOperation)
  return ({ count, names, values }) => {
    let contentId: string | undefined
    let operation: Operation | undefined
    let key: string | undefined
    let lastModified = defaultTime
    let extras: Record<string, string> | undefined
    for (let index = 0; index < count; index++) {
      const name = names[index]!
      const value = values[index]!
      if (name === "content-id") contentId = value
      else if (name === "last-modified") lastModified = decodeTime(value)
      else if (name === "operation-type") operation = decodeOperation(value)
      else if (name === "entity-key") key = decodeKey(value)
      else if (name !== "content-type" && name !== "content-length") {
        extras ??= {}
        addExtra(extras, name, value)
      }
    }
    if (!contentId) throw missing("Content-ID")
    if (!operation) throw missing("Operation-Type")
    if (!lastModified) throw missing("Last-Modified")
    return new FeedHeader(ContentId(contentId), operation, lastModified, key, extras ?? NO_HEADERS)
  }
}

/** A decoder for the entities of a snapshot. */
export const snapshotHeaderDecoder = (): HeaderDecoder<SnapshotEntityHeader> => {
  const decodeTime = timeDecoder()
  return ({ count, names, values }) => {
    let lastModified: DateTime.Utc | undefined
    let key: string | undefined
    let extras: Record<string, string> | undefined
    for (let index = 0; index < count; index++) {
      const name = names[index]!
      const value = values[index]!
      if (name === "last-modified") lastModified = decodeTime(value)
      else if (name === "entity-key") key = decodeKey(value)
      else if (name !== "content-type" && name !== "content-length") {
        extras ??= {}
        addExtra(extras, name, value)
      }
    }
    return new SnapshotHeader(lastModified, key, extras ?? NO_HEADERS)
  }
}

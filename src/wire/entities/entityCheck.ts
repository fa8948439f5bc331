import * as Effect from "effect/Effect"
import { utf8Length } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import type { Change, ExtraHeaders } from "../../model/Entity.js"
import { type BodyError, InvalidInput, LimitExceeded } from "../../model/errors.js"
import { loadBodies, type Loaded } from "../../model/internal/bodyMemory.js"
import { FIELD_UPDATE, parseFieldUpdate } from "../fieldUpdate.js"
import { essenceOf } from "../headers/mediaType.js"
import { isMergePatch, mergePatchProblem } from "../mergePatch.js"
import { HEADER_NAME } from "../multipart/HeaderBlock.js"
import { NO_HEADERS, operationNamed } from "./entityHeaders.js"
import type { EntityLimits } from "./entityReader.js"
import { headerLines } from "./entityWriter.js"

/** The limits with their defaults. Both are below a consumer's, so what is published can be read. */
export const entityLimits = (
  options: { readonly [Limit in keyof EntityLimits]?: number | undefined }
): EntityLimits => ({
  maxEntityBytes: options.maxEntityBytes ?? 64 * 1024 * 1024,
  maxHeaderBytes: options.maxHeaderBytes ?? 32 * 1024
})

/** Content IDs and keys are indexed, and PostgreSQL's index entries end near 2,700 bytes. */
const MAX_ID_BYTES = 1024
const RESERVED = new Set(["content-type", "content-length", "last-modified", "entity-key"])
const RESERVED_IN_FEEDS = new Set([...RESERVED, "content-id", "operation-type"])

// Control characters but tab, half a surrogate pair, and the outer blanks that a reader would drop.
const UNSAFE_VALUE = /(?!\t)\p{Cc}|\p{Cs}|^[ \t]|[ \t]$/u
const PRINTABLE_ASCII = /^[!-~](?:[ -~]*[!-~])?$/
const UNSAFE_KEY = /[\0\p{Cs}]/u

/** Whether a value survives an HTTP header on every runtime. */
export const isPrintableAscii = (value: string): boolean => PRINTABLE_ASCII.test(value)

/** What is wrong with a content type, if anything. */
export const contentTypeProblem = (contentType: string): string | undefined =>
  isPrintableAscii(contentType) && essenceOf(contentType) !== undefined
    ? undefined
    : `the content type ${quoted(contentType)} is not a media type in printable ASCII`

/** What is wrong with a record's key, if anything. */
export const keyProblem = (key: string): string | undefined =>
  UNSAFE_KEY.test(key) || (key.length * 3 > MAX_ID_BYTES && utf8Length(key) > MAX_ID_BYTES)
    ? `the key ${quoted(key)} must be well-formed text of at most ${MAX_ID_BYTES} bytes, without NUL`
    : undefined

const extraHeaderProblem = (headers: ExtraHeaders | undefined, reserved: ReadonlySet<string>): string | undefined => {
  if (headers === undefined || headers === NO_HEADERS) return undefined
  const seen = new Set<string>()
  for (const [name, value] of Object.entries(headers)) {
    const lowerCase = name.toLowerCase()
    if (!HEADER_NAME.test(name)) return `${quoted(name)} is not a header name`
    if (reserved.has(lowerCase)) return `${quoted(name)} is set by the library and cannot be an extra header`
    if (seen.has(lowerCase)) return `the header ${quoted(name)} is given twice`
    if (UNSAFE_VALUE.test(value)) return `the header ${quoted(name)} has a line break, control character or outer blank`
    seen.add(lowerCase)
  }
  return undefined
}

const problemOf = (change: Change, reserved: ReadonlySet<string>): string | undefined => {
  const { body, contentId, extraHeaders, key, lastModified, operation } = change
  if (!Number.isSafeInteger(body.contentLength) || body.contentLength < 0) return "the body's length is not a count"
  if (operation !== undefined && !operationNamed(operation)) return `${quoted(operation)} is not an operation`
  if (lastModified !== undefined && !(lastModified.epochMillis >= 0)) return "the time is before 1970"
  if (contentId !== undefined && (contentId.length > MAX_ID_BYTES || !isPrintableAscii(contentId))) {
    return `the content ID ${quoted(contentId)} must be 1 to ${MAX_ID_BYTES} printable ASCII characters`
  }
  const badKey = key === undefined ? undefined : keyProblem(key)
  return badKey ?? extraHeaderProblem(extraHeaders, reserved)
}

/** Room for the header lines that the library adds. */
const FIXED_HEADER_BYTES = 256

const hasTooLargeHeaders = ({ body, contentId, extraHeaders = NO_HEADERS, key = "" }: Change, max: number) => {
  const id = contentId ?? ""
  // Percent-encoding turns one character of a key into nine bytes at most.
  const upperBound = FIXED_HEADER_BYTES + body.contentType.length + id.length + key.length * 9
  if (extraHeaders === NO_HEADERS && upperBound <= max) return false
  return utf8Length(headerLines({ contentId: id, key, extraHeaders, operation: "DELETE" }, 0, body)) + 48 > max
}

const exceededLimit = (change: Change, limits: EntityLimits): keyof EntityLimits | undefined => {
  if (change.body.contentLength > limits.maxEntityBytes) return "maxEntityBytes"
  if (hasTooLargeHeaders(change, limits.maxHeaderBytes)) return "maxHeaderBytes"
  return undefined
}

const nameOfEntity = (index: number, count: number) => `entity ${index + 1} of ${count}`

const patchProblem = (contentType: string, patch: Uint8Array) => {
  if (essenceOf(contentType) === FIELD_UPDATE) return parseFieldUpdate(patch) ? undefined : "the update is malformed"
  return isMergePatch(contentType, patch) ? mergePatchProblem(patch) : undefined
}

/** A patch that no record could take would stop every compaction and sink. */
const checkPatches = (changes: ReadonlyArray<Loaded<Change>>): Effect.Effect<void, InvalidInput> => {
  for (const [index, { body, operation }] of changes.entries()) {
    const patch = operation === "PATCH" ? body.bytes() : undefined
    const problem = patch && patchProblem(body.contentType, patch)
    if (problem) {
      return Effect.fail(new InvalidInput({ detail: `${nameOfEntity(index, changes.length)}: ${problem}` }))
    }
  }
  return Effect.void
}

/** Checks that every change can be written and read back unchanged, then reads the bodies into memory. */
export const checkChanges = <C extends Change>(
  changes: ReadonlyArray<C>,
  limits: EntityLimits,
  target: "feed" | "snapshot"
): Effect.Effect<ReadonlyArray<Loaded<C>>, InvalidInput | LimitExceeded | BodyError> =>
  Effect.suspend((): Effect.Effect<ReadonlyArray<Loaded<C>>, InvalidInput | LimitExceeded | BodyError> => {
    const reserved = target === "feed" ? RESERVED_IN_FEEDS : RESERVED
    // Neighbouring changes mostly share their content type, which then needs no second check.
    let checkedType: string | undefined
    for (let index = 0; index < changes.length; index++) {
      const change = changes[index]!
      const { contentType } = change.body
      const typeProblem = contentType === checkedType ? undefined : contentTypeProblem(contentType)
      const problem = typeProblem ?? problemOf(change, reserved)
      if (problem !== undefined) {
        return Effect.fail(new InvalidInput({ detail: `${nameOfEntity(index, changes.length)}: ${problem}` }))
      }
      const limit = exceededLimit(change, limits)
      if (limit !== undefined) {
        const subject = nameOfEntity(index, changes.length)
        return Effect.fail(new LimitExceeded({ limit, max: limits[limit], subject }))
      }
      checkedType = contentType
    }
    return target === "feed" ? Effect.tap(loadBodies(changes), checkPatches) : loadBodies(changes)
  })

/** Extra headers as they are stored and read back. */
export const normalHeaders = (headers: ExtraHeaders | undefined): ExtraHeaders => {
  const entries = headers === undefined || headers === NO_HEADERS ? [] : Object.entries(headers)
  return entries.length === 0
    ? NO_HEADERS
    : Object.fromEntries(entries.map(([name, value]) => [name.toLowerCase(), value]))
}

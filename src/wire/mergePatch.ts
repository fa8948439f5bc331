import { copyBytes, decodeRange, EMPTY, encodeUtf8 } from "../model/bytes.js"
import { type Member, splitMembers } from "./json.js"
import { WireError } from "./WireError.js"

/** Each level scans its members again, so the depth bounds the time as well as the stack. */
const MAX_DEPTH = 100
const [OPEN, CLOSE, COLON, COMMA] = [encodeUtf8("{"), encodeUtf8("}"), encodeUtf8(":"), encodeUtf8(",")] as const

/** The text of a valid JSON string. */
export const stringValue = (token: Uint8Array): string => String(JSON.parse(decodeRange(token)))

const isNull = (value: Uint8Array) => value[0] === 110

/**
 * Applies an RFC 7396 merge patch to valid JSON, or to nothing (no bytes). It moves values without decoding them, so
 * large integers stay exact. Throws a `WireError` if the patch is nested too deeply.
 */
export const mergePatch = (target: Uint8Array, patch: Uint8Array, depth = 0): Uint8Array => {
  const changes = splitMembers(patch)
  if (changes === undefined) return patch
  if (depth === MAX_DEPTH) throw new WireError(`the patch is nested more than ${MAX_DEPTH} objects deep`)
  const members = new Map<string, Member>(splitMembers(target)?.map((member) => [stringValue(member.name), member]))
  for (const { name, value } of changes) {
    const key = stringValue(name)
    if (isNull(value)) members.delete(key)
    else members.set(key, { name, value: mergePatch(members.get(key)?.value ?? EMPTY, value, depth + 1) })
  }
  const pieces = [OPEN]
  for (const { name, value } of members.values()) pieces.push(pieces.length > 1 ? COMMA : EMPTY, name, COLON, value)
  pieces.push(CLOSE)
  return copyBytes(pieces)
}

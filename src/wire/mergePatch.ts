import { copyBytes, decodeRange, EMPTY, encodeUtf8 } from "../internal/bytes.js"
import { essenceOf } from "./headers/mediaType.js"
import {
  CLOSE_ARRAY,
  CLOSE_OBJECT,
  isJson,
  type Member,
  OPEN_ARRAY,
  OPEN_OBJECT,
  scanString,
  scanValue,
  skipSpace
} from "./jsonScanner.js"

// JSON Merge Patch (RFC 7396) on bytes. Going through `JSON.parse` would round large integers, and would cost the whole
// record for every patch. Instead:
//
// 1. `parse` turns the record into a tree of its objects. Every other value stays the bytes that it was written as.
// 2. `merge` changes that tree in place, once for each patch. A member whose patch is `null` is removed.
// 3. `write` turns the tree into bytes again. An object that no patch has touched keeps its original bytes.

/** `parse`, `merge` and `write` call themselves for each nested object, so the depth needs a limit. */
const MAX_DEPTH = 100
const QUOTE = 34
const LETTER_N = 110
const OPEN = encodeUtf8("{")
const CLOSE = encodeUtf8("}")
const COLON = encodeUtf8(":")
const COMMA = encodeUtf8(",")

/** The text of a valid JSON string. */
export const stringValue = (token: Uint8Array): string => String(JSON.parse(decodeRange(token)))

/** Plain JSON is taken as a merge patch only if it is an object: an array is more likely an RFC 6902 patch. */
export const isMergePatch = (contentType: string, patch: Uint8Array): boolean => {
  const type = essenceOf(contentType)
  return type === "application/merge-patch+json"
    || (type === "application/json" && patch[skipSpace(patch, 0)] === OPEN_OBJECT)
}

/** Objects inside an array are not merged, so they do not count. */
const isTooDeep = (json: Uint8Array) => {
  let objects = 0
  let arrays = 0
  for (let at = 0; at < json.length; at++) {
    const byte = json[at]
    if (byte === QUOTE) at = scanString(json, at) - 1
    else if (byte === OPEN_ARRAY) arrays++
    else if (byte === CLOSE_ARRAY) arrays--
    else if (arrays === 0 && byte === CLOSE_OBJECT) objects--
    else if (arrays === 0 && byte === OPEN_OBJECT) objects++
    if (objects > MAX_DEPTH) return true
  }
  return false
}

/** Why a merge patch cannot be applied to anything, if that is so. */
export const mergePatchProblem = (patch: Uint8Array): string | undefined => {
  if (!isJson(patch)) return "the patch is not JSON"
  if (isTooDeep(patch)) return `the patch is nested more than ${MAX_DEPTH} objects deep`
  return undefined
}

/** An object, with the bytes that it was written as for as long as no patch has touched it. */
interface ObjectNode {
  readonly members: Map<string, { readonly name: Uint8Array; readonly value: Node }>
  written: Uint8Array | undefined
}

type Node = Uint8Array | ObjectNode

/** Calls `read` at each member's value, of the object that opens at `from` in valid JSON. Gives the object's end. */
const eachMember = (json: Uint8Array, from: number, read: (name: Uint8Array, valueAt: number) => number): number => {
  let at = skipSpace(json, from + 1)
  while (json[at] !== CLOSE_OBJECT) {
    const nameEnd = scanString(json, at)
    const colon = skipSpace(json, nameEnd)
    const valueEnd = read(json.subarray(at, nameEnd), skipSpace(json, colon + 1))
    at = skipSpace(json, valueEnd)
    if (json[at] !== CLOSE_OBJECT) at = skipSpace(json, at + 1)
  }
  return at + 1
}

const parse = (json: Uint8Array, from: number, depth: number): readonly [Node, end: number] => {
  if (json[from] !== OPEN_OBJECT || depth === MAX_DEPTH) {
    const end = scanValue(json, from)
    return [json.subarray(from, end), end]
  }
  const members: ObjectNode["members"] = new Map()
  const end = eachMember(json, from, (name, at) => {
    const [value, after] = parse(json, at, depth + 1)
    members.set(stringValue(name), { name, value })
    return after
  })
  return [{ members, written: json.subarray(from, end) }, end]
}

/** The target, without its original bytes, or a new object if the target is not one. */
const objectToChange = (target: Node | undefined): ObjectNode => {
  if (!target || !("members" in target)) return { members: new Map(), written: undefined }
  target.written = undefined
  return target
}

const merge = (target: Node | undefined, patch: Uint8Array, from: number): readonly [Node, end: number] => {
  if (patch[from] !== OPEN_OBJECT) return parse(patch, from, 0)
  const node = objectToChange(target)
  const end = eachMember(patch, from, (name, at) => {
    const key = stringValue(name)
    const [value, after] = merge(node.members.get(key)?.value, patch, at)
    const isNull = patch[at] === LETTER_N
    if (isNull) node.members.delete(key)
    else node.members.set(key, { name, value })
    return after
  })
  return [node, end]
}

const write = (node: Node, pieces: Array<Uint8Array>): Array<Uint8Array> => {
  if (!("members" in node)) pieces.push(node)
  else if (node.written) pieces.push(node.written)
  else {
    let separator = OPEN
    for (const { name, value } of node.members.values()) {
      pieces.push(separator, name, COLON)
      write(value, pieces)
      separator = COMMA
    }
    pieces.push(separator === OPEN ? OPEN : EMPTY, CLOSE)
  }
  return pieces
}

/** A JSON document that is parsed once, so that each patch costs only its own size. */
export class MergeTarget {
  private root: Node | undefined

  /** From valid JSON, or from nothing (no bytes). */
  constructor(json: Uint8Array) {
    this.root = json.length === 0 ? undefined : parse(json, skipSpace(json, 0), 0)[0]
  }

  /** Applies a patch that has no `mergePatchProblem`, and keeps views of its bytes. */
  apply(patch: Uint8Array): this {
    const from = skipSpace(patch, 0)
    this.root = patch[from] === OPEN_OBJECT ? merge(this.root, patch, from)[0] : patch
    return this
  }

  /** Replaces and removes members of the top level. */
  update(set: ReadonlyArray<Member>, unset: ReadonlyArray<string>): this {
    const node = objectToChange(this.root)
    this.root = node
    for (const name of unset) node.members.delete(name)
    for (const { name, value } of set) node.members.set(stringValue(name), { name, value: parse(value, 0, 1)[0] })
    return this
  }

  /** The document as it is now. */
  bytes(): Uint8Array {
    return copyBytes(write(this.root ?? EMPTY, []))
  }
}

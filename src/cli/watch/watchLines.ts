// The lines that `watch` prints. Programs in other languages read them, so they never change: see docs/cli.md.
//
// A patch is printed as a patch. To print the whole record, `watch` would have to keep every record, in unbounded
// memory, and after a resume it would not have them.
import { decodeRange, decodeStrict, toBase64 } from "../../internal/bytes.js"
import { escapeControls } from "../../internal/safeText.js"
import { JSON_TYPE } from "../../model/Body.js"
import type { Loaded, MemoryBody } from "../../model/internal/bodyMemory.js"
import { FIELD_UPDATE, parseFieldUpdate } from "../../wire/fieldUpdate.js"
import { essenceOf } from "../../wire/headers/mediaType.js"
import { isJson, withoutSpace } from "../../wire/jsonScanner.js"
import { isMergePatch, mergePatchProblem } from "../../wire/mergePatch.js"
import { splitTableKey } from "../../wire/tableKeys.js"
import type { Printable } from "../internal/wholeStream.js"

/** A line from its `op` and its other members, each of which starts with a comma. */
const line = (op: string, members = "") => `{"op":"${op}"${escapeControls(members)}}\n`

const member = (name: string, value: string | ReadonlyArray<string>) => `,"${name}":${JSON.stringify(value)}`

/** Valid JSON on one line. It is not parsed, so that its numbers keep their spelling. */
const jsonText = (bytes: Uint8Array) => decodeRange(withoutSpace(bytes))

const isJsonType = (contentType: string) => /^application\/json$|\+json$/.test(essenceOf(contentType) ?? "")

const bodyMembers = (body: MemoryBody) => {
  const { contentType } = body
  const bytes = body.bytes()
  if (isJsonType(contentType) && isJson(bytes)) {
    return `${contentType === JSON_TYPE ? "" : member("contentType", contentType)},"value":${jsonText(bytes)}`
  }
  const text = decodeStrict(bytes)
  const content = text === undefined ? member("base64", toBase64(bytes)) : member("text", text)
  return member("contentType", contentType) + content
}

const patchLine = (keyMembers: string, patch: MemoryBody) => {
  const bytes = patch.bytes()
  const update = essenceOf(patch.contentType) === FIELD_UPDATE ? parseFieldUpdate(bytes) : undefined
  if (update) {
    const fields = update.set.map(({ name, value }) => `${decodeRange(name)}:${jsonText(value)}`)
    return line("update", `${keyMembers},"set":{${fields.join(",")}}${member("unset", update.unset)}`)
  }
  if (isMergePatch(patch.contentType, bytes) && mergePatchProblem(bytes) === undefined) {
    return line("merge", `${keyMembers},"value":${jsonText(bytes)}`)
  }
  return line("patch", keyMembers + bodyMembers(patch))
}

/** The members that name a record. Undefined for a table's description, which is no row. */
const keyMembersOf = (key: string | undefined, hasTables: boolean) => {
  if (key === undefined) return ""
  const named = hasTables ? splitTableKey(key) : undefined
  if (named === undefined) return member("key", key)
  return named._tag === "Row" ? member("table", named.table) + member("key", named.key) : undefined
}

/** The line for a snapshot's record or a feed's change, or nothing if it has none. */
export const entityLine = ({ body, header }: Loaded<Printable>, hasTables: boolean): string => {
  const keyMembers = keyMembersOf(header.key, hasTables)
  if (keyMembers === undefined) return ""
  const operation = "operation" in header ? header.operation : undefined
  if (operation === "DELETE") return line("delete", keyMembers)
  return operation === "PATCH" ? patchLine(keyMembers, body) : line("put", keyMembers + bodyMembers(body))
}

/** Starts a reload. */
export const RELOAD_LINE = line("reload")

/** Says that the copy is current. */
export const UP_TO_DATE_LINE = line("up-to-date")

/** Ends a reload, or some whole transactions. */
export const commitLine = (checkpoint: string): string => line("commit", member("checkpoint", checkpoint))

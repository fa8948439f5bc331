import { describe, quoted } from "../../internal/safeText.js"
import { JSON_TYPE } from "../../model/Body.js"
import type { Change } from "../../model/Entity.js"
import { TextBody } from "../../model/internal/bodyMemory.js"
import { refuseInexact } from "../../model/internal/exactJson.js"
import { FIELD_UPDATE } from "../../wire/fieldUpdate.js"
import { keyPrefixOf } from "../../wire/tableKeys.js"
import { publishedKeyText } from "./keys.js"
import { withExponents } from "./longIntegers.js"
import { invalidInput } from "./plainErrors.js"

/** A write as a program without types may give it. */
interface GivenWrite {
  readonly type: string
  readonly key: unknown
  readonly table?: string | undefined
  readonly value?: unknown
}

/** The body of an update that changes nothing. */
export const EMPTY_UPDATE = new TextBody(`{"set":{}}`, FIELD_UPDATE)

/** A replacer for `JSON.stringify`. No schema has encoded the value, so it refuses more than a collection's does. */
function exactly(this: Readonly<Record<string, unknown>>, name: string, value: unknown) {
  if (typeof value === "bigint") return String(value)
  if (typeof value === "function" || typeof value === "symbol") throw new Error(`JSON has no ${typeof value}`)
  if (value === undefined && Array.isArray(this)) throw new Error("JSON has no undefined in an array")
  if (value === null && this[name] instanceof Date) throw new Error("a date is not valid")
  if (typeof value === "object" && value !== null) {
    // A Buffer has a `toJSON`, but would not come back as bytes.
    const kind = Object.prototype.toString.call(ArrayBuffer.isView(this[name]) ? this[name] : value).slice(8, -1)
    if (kind !== "Object" && kind !== "Array") throw new Error(`JSON has no ${kind}`)
  }
  return refuseInexact(name, value)
}

/** The JSON of a record or of an update's fields. A value with `toJSON`, such as a date, may turn out to be no object. */
const objectJson = (key: string, value: unknown): string => {
  try {
    const json: string | undefined = JSON.stringify(value, exactly)
    if (json?.startsWith("{")) return withExponents(json)
  } catch (cause) {
    throw invalidInput(`the record ${quoted(key)}: ${describe(cause)}`)
  }
  throw invalidInput(`the record ${quoted(key)}: its value must be an object of fields`)
}

/** A write as the feed takes it. It throws for one that would stop the stream's replicas. */
export const changeOfWrite = (write: GivenWrite, hasTables: boolean): Change => {
  if (!["put", "update", "delete"].includes(write?.type)) {
    throw invalidInput(`a write's \`type\` must be "put", "update" or "delete"`)
  }
  const { table, type, value } = write
  if (hasTables && typeof table !== "string") {
    throw invalidInput("the stream has many tables; use `batch`, and give each write a `table`")
  }
  if (!hasTables && table !== undefined) throw invalidInput("the stream is a single table; leave out `table`")
  const key = (table === undefined ? "" : keyPrefixOf(table)) + publishedKeyText(write.key)
  if (type === "delete") return { key, operation: "DELETE", body: new TextBody("", JSON_TYPE) }
  const json = objectJson(key, value)
  if (type === "put") return { key, operation: "PUT", body: new TextBody(json, JSON_TYPE) }
  const unset = Object.entries(value ?? {}).filter(([, field]) => field === undefined).map(([name]) => name)
  return {
    key,
    operation: "PATCH",
    body: new TextBody(`{"set":${json},"unset":${JSON.stringify(unset)}}`, FIELD_UPDATE)
  }
}

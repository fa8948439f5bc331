import { describe, quoted } from "../../internal/safeText.js"
import { JSON_TYPE } from "../../model/Body.js"
import type { Change } from "../../model/Entity.js"
import { TextBody } from "../../model/internal/bodyMemory.js"
import { FIELD_UPDATE } from "../../wire/fieldUpdate.js"
import { keyPrefixOf } from "../../wire/tableKeys.js"
import { keyText } from "./keys.js"
import { invalidInput } from "./plainErrors.js"

/** A write as a program without types may give it. */
interface GivenWrite {
  readonly type: string
  readonly key: unknown
  readonly table?: string | undefined
  readonly value?: unknown
}

/** A replacer for `JSON.stringify`, which would otherwise silently write some values as `null` or `{}`. */
function exactly(this: Readonly<Record<string, unknown>>, name: string, value: unknown) {
  if (typeof value === "bigint") return String(value)
  if (typeof value === "number" && !Number.isFinite(value)) throw new Error(`JSON has no ${value}`)
  if (value instanceof Map || value instanceof Set || value instanceof Promise) {
    throw new Error("JSON has no Map, Set or Promise")
  }
  if (value === null && this[name] instanceof Date) throw new Error("a date is not valid")
  return value
}

/** The JSON of a record or of a patch's fields. A value with `toJSON`, such as a date, may turn out to be no object. */
const objectJson = (key: string, value: unknown): string => {
  try {
    const json: string | undefined = JSON.stringify(value, exactly)
    if (json?.startsWith("{")) return json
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
  const key = (table === undefined ? "" : keyPrefixOf(table)) + keyText(write.key)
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

import { escape as escapePattern } from "effect/RegExp"
import { membersOf } from "../../database/rowJson.js"
import type { MemoryBody } from "../../model/internal/bodyMemory.js"
import type { Cells } from "./dialects/ColumnDialect.js"

/** A JSON value that has no parts and no escapes. */
const PLAIN_VALUE = String.raw`("[^"\\\x00-\x1f]*"|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|true|false|null)`
const MOST_FIELDS_IN_A_PATTERN = 100

/** A record's cells, and those of its fields that were not asked for. */
export interface ParsedRow {
  readonly cells: Cells
  readonly otherFields: ReadonlyArray<string>
}

const NO_FIELDS: ReadonlyArray<string> = []

/** Makes the function that takes a record apart. It gives undefined for one that is no JSON object. */
export const rowParser = (fields: ReadonlyArray<string>): (body: MemoryBody) => ParsedRow | undefined => {
  const known = new Set(fields)
  // Most records of a stream have the same fields in the same order, and one pattern reads those several times faster.
  const members = fields.map((field) => `${escapePattern(JSON.stringify(field))}:${PLAIN_VALUE}`)
  const usual = fields.length <= MOST_FIELDS_IN_A_PATTERN ? new RegExp(`^\\{${members.join(",")}\\}$`) : undefined
  return (body) => {
    const text = body.text()
    if (text === undefined) return undefined
    const match = usual?.exec(text)
    if (match) return { cells: match.slice(1), otherFields: NO_FIELDS }
    const values = membersOf(body.bytes())
    return values && {
      cells: fields.map((field) => values.get(field)),
      otherFields: [...values.keys()].filter((field) => !known.has(field))
    }
  }
}

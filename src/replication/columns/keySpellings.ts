// A deletion or a patch names its record only by the key's text, and that does not always say what the values were: the
// key `7` may stand for a number or for a string. So a row is looked for under each spelling that its column tells apart.
import type { TableColumn } from "../../database/catalog.js"
import { isBase64, unescapedValue } from "../../database/rowJson.js"
import { encodeUtf8 } from "../../internal/bytes.js"
import { valuesOfKey } from "../../records/internal/recordKeys.js"
import { isJson } from "../../wire/jsonScanner.js"
import type { ColumnTable } from "./columnTable.js"
import type { Cells } from "./dialects/ColumnDialect.js"

const isEscapedValue = (key: string): boolean => {
  const escaped = unescapedValue(key)
  return escaped !== undefined && (!escaped.isBlob || isBase64(escaped.text))
}

const holdsText = (database: string, kind: TableColumn["kind"]): boolean =>
  database === "postgres" ? kind === "text" : kind !== "bytes"

const singleSpellings = (database: string, { isArray, kind }: TableColumn, key: string): ReadonlyArray<string> => {
  const asString = JSON.stringify(key)
  if (kind === "json" || isArray) return isJson(encodeUtf8(key)) ? [key] : [asString]
  // A string may be spelt just as an escaped value is.
  if (isEscapedValue(key)) return holdsText(database, kind) ? [key, asString] : [key]
  if (database === "postgres") {
    // No row can have such a key, and PostgreSQL would refuse to look for it.
    const isImpossible = (kind === "integer" || kind === "bigint") && !/^\s*[+-]?\d+\s*$/.test(key)
    return isImpossible ? [] : [asString]
  }
  const isBoolean = /^(true|false)$/.test(key) && kind !== "text" && kind !== "bytes"
  const isNumber = kind === "any" && /^-?\d+(\.\d+)?(e[+-]?\d+)?$/i.test(key)
  return isBoolean || isNumber ? [key, asString] : [asString]
}

/** The cells that a key may stand for in a table. There are none if no row of it can have that key. */
export const spellingsOf = ({ dialect, key: columns }: ColumnTable, key: string): ReadonlyArray<Cells> => {
  if (columns.length === 1) return singleSpellings(dialect.name, columns[0]!, key).map((json) => [json])
  const values = valuesOfKey(key, columns.length)
  return values ? [values] : []
}

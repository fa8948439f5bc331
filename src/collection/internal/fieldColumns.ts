import * as Either from "effect/Either"
import * as Predicate from "effect/Predicate"
import type * as SchemaAST from "effect/SchemaAST"
import type { TableColumn } from "../../database/catalog.js"
import { embeddedJson, unescapedValue } from "../../database/rowJson.js"
import type { JsonField } from "./recordCodec.js"

// A column's type and a field's need not agree: SQLite has no booleans, and a bigint is a string in JSON. So a value
// that is read back is turned into what the schema's encoded form admits.

const formsOf = (type: SchemaAST.AST): ReadonlyArray<string> => {
  switch (type._tag) {
    case "Union":
      return type.types.flatMap(formsOf)
    case "Refinement":
      return formsOf(type.from)
    case "Literal":
      return [type.literal === null ? "null" : typeof type.literal]
    case "Enums":
      return type.enums.map(([, value]) => typeof value)
    case "StringKeyword":
    case "TemplateLiteral":
      return ["string"]
    case "NumberKeyword":
      return ["number"]
    case "BooleanKeyword":
      return ["boolean"]
    case "UndefinedKeyword":
    case "NeverKeyword":
      return []
    case "UnknownKeyword":
    case "AnyKeyword":
      return ["object", "null"]
  }
  return ["object"]
}

/** An amount such as `$1,200.00` as a plain number, without the zeros that its column has added. */
const plainAmount = (text: string) => text.replace(/[$,]/g, "").replace(/\.0+$/, "")

const mapTexts = (value: unknown, change: (text: string) => unknown): unknown => {
  if (Array.isArray(value)) return value.map((item) => mapTexts(item, change))
  return Predicate.isString(value) ? change(value) : value
}

/** A field and the column that keeps it. */
export interface FieldColumn {
  readonly column: TableColumn
  /** The JSON to write, or undefined for NULL. */
  readonly toColumn: (value: unknown) => string | undefined
  /** The field's value, or undefined for none, given the column's JSON as a value. */
  readonly fromColumn: (value: unknown) => unknown
}

/** Pairs a field with its column. One that may hold objects, or values of several forms, is kept as JSON text. */
export const fieldColumn = (
  { isOptional, type }: JsonField,
  given: TableColumn,
  isRefused: (json: unknown) => boolean
): FieldColumn => {
  const forms = new Set(formsOf(type))
  const isNullable = forms.delete("null")
  const isJson = !given.isArray && (given.kind === "json" || forms.has("object") || forms.size > 1)
  const fromScalar = (value: unknown) => {
    if (forms.has("boolean")) return value === true || value === 1 || value === "true" || value === "1"
    const text = String(value)
    const isAmount = given.type === "money" || given.kind === "numeric"
    if (forms.has("number")) return Number(isAmount ? plainAmount(text) : text)
    return isAmount && plainAmount(text) !== text && isRefused(text) ? plainAmount(text) : text
  }
  const fromArray = (value: unknown) => {
    if (given.type !== "money" && given.kind !== "numeric") return value
    const asNumber = (text: string) => Number(plainAmount(text))
    return [value, mapTexts(value, plainAmount), mapTexts(value, asNumber)].find((json) => !isRefused(json)) ?? value
  }
  return {
    column: isJson ? { ...given, kind: "json" } : given,
    toColumn: (value) => {
      if (value === undefined || (value === null && !isOptional)) return undefined
      const json = JSON.stringify(value)
      return isJson && json.startsWith('{"$') ? embeddedJson(json) : json
    },
    fromColumn: (value) => {
      if (value === undefined) return isOptional ? undefined : null
      if (value === null) return isNullable || !isOptional ? null : undefined
      if (!isJson) return given.isArray ? fromArray(value) : fromScalar(value)
      const escaped = Predicate.hasProperty(value, "$text") ? unescapedValue(JSON.stringify(value)) : undefined
      return escaped ? Either.getOrElse(Either.try((): unknown => JSON.parse(escaped.text)), () => escaped.text) : value
    }
  }
}

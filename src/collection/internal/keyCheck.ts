// A replica files each record under the stream's key, and `get` builds that key from the collection's key fields. If the
// two differ, `get` finds nothing, or finds another record. So such a collection is refused.
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import * as ParseResult from "effect/ParseResult"
import { quoted } from "../../internal/safeText.js"
import { InvalidInput } from "../../model/errors.js"
import type { TableDescription } from "../../model/TableDescription.js"
import { splitTableKey } from "../../wire/tableKeys.js"
import { sameValue } from "./sameValue.js"
import { hasTables, labelOf } from "./sharedStream.js"

type Json = Readonly<Record<string, unknown>>

/** What a collection's key is made of. */
export interface KeyParts {
  readonly stream: string
  readonly table: string | undefined
  /** The names of its fields in the JSON. */
  readonly keyNames: ReadonlyArray<string>
  /** The key that the schema makes of these fields, by decoding them and encoding them again. */
  readonly respell: (json: Json) => Effect.Effect<string, unknown>
}

const parseJson = Option.liftThrowable((text: string): unknown => JSON.parse(text))

/** Spares most keys of text the cost of a parser's exception. */
const MAY_BE_JSON = /^\s*([["{]|(true|false|null|-?\d[\d.]*(e[+-]?\d+)?)\s*$)/i

const listed = (names: ReadonlyArray<string>) => `(${names.map((name) => quoted(name)).join(", ")})`

/** The checks that a collection's key is its stream's. */
export const keyCheck = ({ keyNames, respell, ...collection }: KeyParts) => {
  const refuse = (cause: string) =>
    new InvalidInput({
      detail: `the collection ${labelOf(collection)} has the key ${listed(keyNames)}, but ${cause}; `
        + `name the fields of the stream's key, in its order`
    })

  /** The fields that a key may stand for. The key `7` may be a string or a number. */
  const readingsOf = (key: string): ReadonlyArray<Json> => {
    const parsed = MAY_BE_JSON.test(key) ? Option.toArray(parseJson(key)) : []
    const lists = keyNames.length === 1 ? [[key], parsed] : parsed.filter(Array.isArray)
    return lists
      .filter((values) => values.length === keyNames.length)
      .map((values) => Object.fromEntries(keyNames.map((name, index) => [name, values[index]])))
  }

  return {
    /** Refuses a captured stream whose table has another key. */
    checkSource: (table: TableDescription | undefined): Effect.Effect<void, InvalidInput> =>
      !table || sameValue(table.key, keyNames)
        ? Effect.void
        : Effect.fail(refuse(`its stream has the key ${listed(table.key)}`)),

    /** A stream's key as the schema spells it. It stays as it is if the schema refuses it, or would have to wait. */
    storedKeyOf: (key: string): string => {
      for (const fields of readingsOf(key)) {
        const respelling = respell(fields)
        const known = ParseResult.eitherOrUndefined(respelling)
        const own = known
          ? Either.getOrUndefined(known)
          : Exit.getOrElse(Effect.runSyncExit(respelling), () => undefined)
        if (own !== undefined) return own
      }
      return key
    },

    /** The quick test, which nearly every record passes. */
    spellsKey: (key: string, json: Json): boolean => {
      if (keyNames.length > 1) return JSON.stringify(keyNames.map((name) => json[name])) === key
      const value = json[keyNames[0]!]
      return typeof value === "number" ? String(value) === key : value === key
    },

    /** Refuses a record whose fields are not its key in any spelling, such as `1.0` for `1`, or a date for its midnight. */
    checkRecord: Effect.fnUntraced(function*(key: string, json: Json) {
      const readings = readingsOf(key)
      if (readings.some((fields) => keyNames.every((name) => sameValue(fields[name], json[name])))) return
      const own = Option.getOrUndefined(yield* Effect.option(respell(json)))
      if (own === key) return
      const spellings = yield* Effect.allSuccesses(readings.map(respell))
      if (own !== undefined && spellings.includes(own)) return
      const isKeyOfTable = own !== undefined && splitTableKey(key)?._tag === "Row" && key.endsWith(`/${own}`)
      if (isKeyOfTable && collection.table === undefined) return yield* hasTables(collection.stream)
      return yield* refuse(`the record ${quoted(key)} has ${own === undefined ? "other values" : quoted(own)} there`)
    })
  }
}

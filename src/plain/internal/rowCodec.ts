// A Standard Schema only decodes, so a decoded value cannot be turned back into the JSON that a patch applies to. Each
// record therefore keeps its JSON beside its value.
import type { StandardSchemaV1 } from "@standard-schema/spec"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Predicate from "effect/Predicate"
import type { MemoryMember } from "../../collection/internal/holders.js"
import { describe } from "../../internal/safeText.js"
import { JSON_TYPE } from "../../model/Body.js"
import { RecordError } from "../../model/errors.js"
import { TextBody } from "../../model/internal/bodyMemory.js"
import { keyPrefixOf } from "../../wire/tableKeys.js"
import type { CapturedColumns } from "./CapturedColumns.js"
import type { ChosenTable } from "./chosenTables.js"
import { withQuotedValues } from "./keys.js"
import { parseRecord } from "./longIntegers.js"

/** A record. Its value is private, so that rows are compared by their JSON, whatever a schema has made of that. */
export class Row {
  readonly #value: unknown

  constructor(readonly json: string, value: unknown) {
    this.#value = value
  }

  get value(): unknown {
    return this.#value
  }
}

type Result = StandardSchemaV1.Result<unknown>

const describeIssue = ({ message, path = [] }: StandardSchemaV1.Issue) => {
  const names = Array.from(path, (segment) => String(typeof segment === "object" ? segment.key : segment))
  return names.length > 0 ? `${names.join(".")}: ${message}` : message
}

/** Decodes one table's records. Results are plain `Either`s unless the schema is asynchronous. */
export const rowCodec = (
  stream: string,
  { name, schema }: ChosenTable,
  columns: CapturedColumns
): MemoryMember<Row>["codec"] => {
  const keyPrefix = name === undefined ? "" : keyPrefixOf(name)
  const refuse = (key: string, detail: string, cause?: unknown) =>
    new RecordError({ stream, key: keyPrefix + key, detail, cause })
  const rowOf = (key: string, json: string, result: Result) =>
    result.issues
      ? Either.left(refuse(key, result.issues.slice(0, 3).map(describeIssue).join("; "), result.issues))
      : Either.right(new Row(json, result.value))

  return {
    storedKeyOf: withQuotedValues,
    encode: ({ json }) => Either.right({ body: new TextBody(json, JSON_TYPE) }),
    decodeBody: (key, body) => {
      const json = body.text()?.replace(/^\ufeff/, "")
      if (json === undefined) return Either.left(refuse(key, "the body is not valid UTF-8"))
      const refuseThrown = (cause: unknown) => refuse(key, describe(cause), cause)
      try {
        const value = parseRecord(json, columns.floats)
        const result = schema ? schema["~standard"].validate(value) : { value }
        if (!Predicate.isPromiseLike(result)) return rowOf(key, json, result)
        // Caught here, since nothing else would handle the rejection if the replica were closed first.
        const decoded = Promise.resolve(result).then((later) => rowOf(key, json, later))
          .catch((cause) => Either.left(refuseThrown(cause)))
        return Effect.flatten(Effect.promise(() => decoded))
      } catch (cause) {
        return Either.left(refuseThrown(cause))
      }
    }
  }
}

import type { StandardSchemaV1 } from "@standard-schema/spec"
import * as Effect from "effect/Effect"
import type { StreamView } from "../../collection/internal/sharedStream.js"
import { quoted } from "../../internal/safeText.js"
import { InvalidInput } from "../../model/errors.js"
import type { TableChoice } from "../ReplicaTypes.js"
import { invalidInput } from "./plainErrors.js"

/** One table of a replica. */
export interface ChosenTable {
  /** Undefined if it has the stream to itself. */
  readonly name: string | undefined
  readonly schema: StandardSchemaV1 | undefined
}

const checked = (name: string | undefined, schema: StandardSchemaV1 | undefined): ChosenTable => {
  if (name !== undefined && typeof name !== "string") throw invalidInput("a table's name must be a string")
  if (schema === undefined || typeof schema?.["~standard"]?.validate === "function") return { name, schema }
  throw invalidInput(
    `${name === undefined ? "the schema" : `the schema of ${quoted(name)}`} is not a Standard Schema; one of Effect's `
      + "needs Schema.toStandardSchemaV1, or Schema.standardSchemaV1 in Effect 3"
  )
}

/** The tables that the options name. */
export const chosenTables = ({ schema, table, tables }: TableChoice): ReadonlyArray<ChosenTable> => {
  if (tables === undefined) return [checked(table, schema)]
  if (schema !== undefined || table !== undefined) throw invalidInput("give `tables` without `table` and `schema`")
  if (typeof tables !== "object" || tables === null || Object.keys(tables).length === 0) {
    throw invalidInput("`tables` must have at least one table, as an array of names or an object of schemas")
  }
  return Array.isArray(tables)
    ? Array.from(new Set<string>(tables), (name) => checked(name, undefined))
    : Object.entries(tables).map(([name, ofTable]) => checked(name, ofTable))
}

/** Refuses a stream of the wrong kind in the words of `openReplica`'s options. */
export const withKindCheck = (view: StreamView, expectsTables: boolean): StreamView => ({
  ...view,
  describe: (snapshot) => {
    if (expectsTables === (snapshot.hasTables === true)) return view.describe(snapshot)
    const names = snapshot.tables?.map(({ name }) => quoted(name)).join(", ")
    const problem = expectsTables
      ? "is a single table; leave out `table` and `tables`"
      : `has many tables; choose with \`table\` or \`tables\`${names ? ` from ${names}` : ""}`
    return Effect.fail(new InvalidInput({ detail: `the stream ${quoted(view.stream)} ${problem}` }))
  }
})

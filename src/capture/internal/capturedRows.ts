import * as Effect from "effect/Effect"
import { primaryKeyOf, type TableColumn } from "../../database/catalog.js"
import { rowWriter } from "../../database/rowJson.js"
import { describe, quoted } from "../../internal/safeText.js"
import { JSON_TYPE } from "../../model/Body.js"
import type { Change, Operation } from "../../model/Entity.js"
import { InvalidInput } from "../../model/errors.js"
import { TextBody } from "../../model/internal/bodyMemory.js"
import type { ColumnDescription, TableDescription } from "../../model/TableDescription.js"
import { keyOfValues } from "../../records/internal/recordKeys.js"
import { entityLimits, keyProblem } from "../../wire/entities/entityCheck.js"
import type { Capture, CaptureDefinition } from "./CaptureSource.js"
import { isOneExpression, mentionedIn } from "./sqlText.js"

/** The largest row. It is no option, since every node that carries a capture has to agree on it. */
export const MOST_ROW_BYTES = entityLimits({}).maxEntityBytes
/** How much of a backlog, or of a table, is read at a time. */
export const BATCH_ROWS = 5000
export const BATCH_BYTES = 8 * 1024 * 1024

/** The error that says what is wrong with a table. */
export const aboutTable = ({ table }: Pick<CaptureDefinition, "table">, detail: string): InvalidInput =>
  new InvalidInput({ detail: `the table ${quoted(table)} ${detail}` })

/** The error for a row that no entity can hold. */
export const rowTooLarge = (capture: Capture): InvalidInput =>
  aboutTable(capture, `has a row of more than ${MOST_ROW_BYTES} bytes; shorten it, or leave its column out (--columns)`)

/** The columns that a definition captures, which always include the key's, and those that its filter may read. */
export const chooseColumns = Effect.fnUntraced(
  function*(definition: CaptureDefinition, all: ReadonlyArray<TableColumn>) {
    const key = primaryKeyOf(all)
    const chosen = new Set(definition.columns ? key : all)
    if (key.length === 0) return yield* aboutTable(definition, "has no primary key, which is what names a record")
    for (const name of definition.columns ?? []) {
      const column = all.find((each) => each.name === name)
        ?? all.find((each) => each.name.toLowerCase() === name.toLowerCase())
      if (!column) {
        return yield* aboutTable(
          definition,
          `has no column ${quoted(name)}; it has ${all.map((each) => quoted(each.name)).join(", ")}`
        )
      }
      chosen.add(column)
    }
    if (definition.where !== undefined && !isOneExpression(definition.where)) {
      return yield* new InvalidInput({
        detail: "the filter must be one SQL condition, with balanced quotes and parentheses"
      })
    }
    return {
      columns: all.filter((column) => chosen.has(column)),
      key,
      filtered: mentionedIn(definition.where ?? "", all)
    }
  }
)

/** A capture's columns. */
export type ChosenColumns = Effect.Effect.Success<ReturnType<typeof chooseColumns>>

/** What a stream says about these columns. */
export const describeTable = (
  database: TableDescription["database"],
  { columns, key }: ChosenColumns
): TableDescription => ({
  database,
  columns: columns.map(({ isArray, kind, name, type }) => ({ name, type, kind, isArray })),
  key: key.map(({ name }) => name)
})

/** A definition's filter as SQL. The line break ends a comment. */
export const filterOf = ({ where = "1 = 1" }: CaptureDefinition): string => `(${where}\n)`

/** The error for a filter that the database refuses in a partial index, which has the same needs. */
export const badFilter = ({ detail }: { readonly detail: string }): InvalidInput =>
  new InvalidInput({
    detail: `the filter must be valid, and depend on nothing but the row: ${
      detail.replace("the database failed: ", "")
    }`
  })

type Cells = ReadonlyArray<string | undefined>

/** Turns a database's text for a row, or for a key, into a change. The functions throw `InvalidInput` past a limit. */
export const changeMaker = (capture: Capture, jsonOf: (column: ColumnDescription, text: string) => string) => {
  const { columns, key: keyNames } = capture.description
  const keyColumns = keyNames.map((name) => columns.find((column) => column.name === name)!)
  const maker = (given: ReadonlyArray<ColumnDescription>, operation: Operation) => {
    const write = rowWriter(given)
    const places = keyColumns.map((column) => given.indexOf(column))
    return (cells: Cells): Change => {
      const values = given.map((column, index) => cells[index] === undefined ? undefined : jsonOf(column, cells[index]))
      if (places.some((place) => values[place] === undefined)) {
        throw aboutTable(capture, "has a row with NULL in its key")
      }
      const key = keyOfValues(places.map((place) => values[place]!))
      const problem = keyProblem(key)
      const body = new TextBody(write(values), JSON_TYPE)
      if (problem !== undefined) throw aboutTable(capture, `has a row that cannot be copied: ${problem}`)
      if (body.contentLength > MOST_ROW_BYTES) throw rowTooLarge(capture)
      return { operation, key, body }
    }
  }
  return { put: maker(columns, "PUT"), remove: maker(keyColumns, "DELETE") }
}

/** Runs the functions of a `changeMaker`. */
export const converting = <A>(convert: () => A): Effect.Effect<A, InvalidInput> =>
  Effect.try({
    try: convert,
    catch: (cause) => cause instanceof InvalidInput ? cause : new InvalidInput({ detail: describe(cause) })
  })

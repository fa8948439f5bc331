import * as Effect from "effect/Effect"
import { quoteName, quoteTable } from "../../database/names.js"
import type { TableDescription } from "../../model/TableDescription.js"
import type { ColumnDialect } from "./columnDialect.js"

/** Creates a table as its source describes it, or adds the columns that it lacks. Nothing is ever dropped or altered. */
export const fitToDescription = Effect.fnUntraced(
  function*(dialect: ColumnDialect, name: string, table: TableDescription) {
    const existing = yield* dialect.columnsOf(name)
    const definitions = yield* Effect.forEach(
      table.columns.filter((column) => !existing.some((each) => each.name === column.name)),
      (column) => Effect.map(dialect.typeFor(column, table.database), (type) => `${quoteName(column.name)} ${type}`)
    )
    const statements = existing.length === 0
      ? [
        `CREATE TABLE ${quoteTable(name)} (${definitions.join(", ")}, PRIMARY KEY (${
          table.key.map(quoteName).join(", ")
        }))`
      ]
      : definitions.map((definition) => `ALTER TABLE ${quoteTable(name)} ADD COLUMN ${definition}`)
    yield* Effect.forEach(statements, (statement) => dialect.query(statement))
  }
)

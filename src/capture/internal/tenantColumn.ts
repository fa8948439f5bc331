// The column by which a table is partitioned. Triggers record its value with each row and with each key, whether or not
// it is published, so that a row which goes to another tenant looks to them like a row whose key changes.
//
// A value's tenant is named by the text that it would have as a key. So equal values that are spelt differently, such as
// 1.0 and 1.00, are different tenants. What must never happen is that different values have the same text.

import * as Effect from "effect/Effect"
import type { TableColumn } from "../../database/catalog.js"
import { quoted } from "../../internal/safeText.js"
import type { InvalidInput } from "../../model/errors.js"
import type { ColumnDescription, TableDescription } from "../../model/TableDescription.js"
import type { TableDefinition } from "./Capture.js"
import { aboutTable } from "./capturedRows.js"
import { columnNamed } from "./chooseColumns.js"

const whyUnfit = (database: TableDescription["database"], column: TableColumn): string | undefined => {
  if (column.isArray) return "holds arrays"
  if (column.isComposite) return "has a composite type"
  if (column.kind === "json") return "holds JSON"
  if (column.kind === "float") return "holds floating-point numbers"
  const hasNoAffinity = database === "sqlite" && /^(any)?$/i.test(column.type)
  return hasNoAffinity ? "has no type, so that 1 and '1' would share a stream" : undefined
}

/** Finds the column that a definition partitions by, and checks that its values can name tenants. */
export const chooseTenantColumn = Effect.fnUntraced(function*(
  database: TableDescription["database"],
  definition: TableDefinition,
  all: ReadonlyArray<TableColumn>
): Effect.fn.Return<ColumnDescription | undefined, InvalidInput> {
  if (definition.partitionBy === undefined) return undefined
  const column = yield* columnNamed(definition, all, definition.partitionBy)
  const { isArray, kind, name, type } = column
  const cause = whyUnfit(database, column)
  if (cause === undefined) return { name, type, kind, isArray }
  return yield* aboutTable(
    definition,
    `cannot be partitioned by ${quoted(name)}, which ${cause}; use a column of integers, text or UUIDs`
  )
})

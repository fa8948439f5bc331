import * as Effect from "effect/Effect"
import { createHash } from "node:crypto"
import type { TableColumn } from "../../database/catalog.js"
import { quoted } from "../../internal/safeText.js"
import type { RecordError } from "../../model/errors.js"
import { aboutCopy, type RowSchema } from "../../replication/columns/copyTypes.js"
import type { Cells } from "../../replication/columns/dialects/ColumnDialect.js"
import { fieldColumn } from "./fieldColumns.js"
import type { Member } from "./holders.js"
import type { JsonField } from "./recordCodec.js"

/** Between a collection's records and the rows of its table, whose columns are in the order of the schema's fields. */
export const collectionRows = <A, K extends keyof A>(table: string, { codec, onInvalid }: Member<A, K>) => {
  const pair = (field: JsonField, column: TableColumn) =>
    fieldColumn(field, column, (json) => codec.refuses(field.name, json))
  const paired = (columns: ReadonlyArray<TableColumn>) =>
    codec.fields.map((field, index) => ({ name: field.name, ...pair(field, columns[index]!) }))

  /** A row as its record's JSON value. */
  const valueOf = (columns: ReadonlyArray<TableColumn>) => {
    const fields = paired(columns)
    return (cells: Cells): Record<string, unknown> => {
      const entries = fields.map(({ fromColumn, name }, index) => {
        const json = cells[index]
        return [name, fromColumn(json === undefined ? undefined : JSON.parse(json))] as const
      })
      return Object.fromEntries(entries.filter(([, value]) => value !== undefined))
    }
  }

  const schema: RowSchema<RecordError> = {
    key: codec.keyNames,
    storedKeyOf: codec.storedKeyOf,
    checkSource: codec.checkSource,
    columnsIn: (columns) =>
      Effect.forEach(codec.fields, (field) => {
        const column = columns.find(({ isGenerated, name }) => name === field.name && !isGenerated)
        if (columns.length === 0) return aboutCopy(table, "does not exist; create it first")
        if (!column) return aboutCopy(table, `has no column ${quoted(field.name)} to write to`)
        const { hasDefault, isOptional, name } = field
        const isJson = pair(field, column).column.kind === "json"
        const shape = createHash("sha256").update(codec.shapeOf(field)).digest("hex").slice(0, 16)
        return Effect.succeed({ field: name, name, typed: { isJson, isOptional, hasDefault, shape } })
      }),
    // What is written is the decoded value encoded again, so a default in the schema reaches its column.
    cellsOf: (columns) => {
      const fields = paired(columns)
      return (key, body) =>
        codec.decodeBody(key, body).pipe(
          Effect.flatMap(codec.encodeJson),
          Effect.map((json) => fields.map(({ name, toColumn }) => toColumn(json[name]))),
          Effect.catchTag("RecordError", (error) => Effect.as(onInvalid(error), undefined))
        )
    },
    jsonOf: (columns) => {
      const value = valueOf(columns)
      return (cells) => JSON.stringify(value(cells))
    },
    isValid: (key, body) => Effect.isSuccess(codec.decodeBody(key, body))
  }
  return { schema, valueOf }
}

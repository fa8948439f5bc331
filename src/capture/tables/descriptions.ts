// The records in which a stream of many tables describes them (wire/tableKeys.ts).

import * as Effect from "effect/Effect"
import { randomToken } from "../../internal/bytes.js"
import { JSON_TYPE } from "../../model/Body.js"
import { TextBody } from "../../model/internal/bodyMemory.js"
import type { StreamTable } from "../../model/TableDescription.js"
import { descriptionKeyOf } from "../../wire/tableKeys.js"
import type { Capture, FittedTable } from "../internal/Capture.js"
import type { CaptureDialect } from "../internal/CaptureDialect.js"
import type { RowChange } from "../internal/capturedRows.js"

/** Whether rows that were published under one description are rows of another too. */
const hasSameForm = (before: StreamTable, now: Omit<StreamTable, "form">) => {
  const formOf = ({ columns, key }: Omit<StreamTable, "form">) =>
    JSON.stringify([
      key,
      columns.map(({ fullType, isArray, kind, name, type }) => [name, type, fullType, kind, isArray])
    ])
  return formOf(before) === formOf(now)
    && before.columns.every(({ labels = [] }, index) =>
      labels.every((label) => now.columns[index]!.labels?.includes(label))
    )
}

/** Describes a table as it is now. It keeps the form that it had `before`, if it can. */
export const describeForStream = Effect.fnUntraced(
  function*(dialect: CaptureDialect, table: FittedTable, before: StreamTable | undefined) {
    const { columns, database, key } = table.description
    const details = yield* dialect.detailsOf(table)
    // The labels of an enum that names tenants would tell each of them who the others are.
    const tenantLabels = JSON.stringify(details.columns.get(table.tenantColumn?.name ?? "")?.labels)
    const captured = new Set(columns.map(({ name }) => name))
    const isKeyIndex = ({ columns: indexed, isUnique }: StreamTable["indexes"][number]) =>
      isUnique && JSON.stringify(indexed.map(({ name }) => name)) === JSON.stringify(key)
    const names = { name: table.name!, schema: table.schema, table: table.table }
    const content = {
      database,
      columns: columns.map((column) => {
        const { collation, fullType, isRequired, labels } = details.columns.get(column.name)
          ?? { fullType: column.type, isRequired: false }
        // A row with NULL in its key is never published.
        return {
          ...column,
          fullType,
          isRequired: isRequired || key.includes(column.name),
          ...collation && { collation },
          ...labels && JSON.stringify(labels) !== tenantLabels && { labels }
        }
      }),
      key,
      indexes: details.indexes.filter((index) =>
        !isKeyIndex(index) && index.columns.every(({ name }) => captured.has(name))
      )
    }
    const form = before && hasSameForm(before, { ...names, ...content }) ? before.form : randomToken().slice(-12)
    // In the order of its schema, so that its text stays the same when it has been stored.
    return { ...names, form, ...content } satisfies StreamTable
  }
)

/** The deletion of a record that no table has a row for. */
export const removalOf = (key: string): RowChange => ({ operation: "DELETE", key, body: new TextBody("{}", JSON_TYPE) })

/** The record that describes a table. */
export const descriptionRecord = (table: StreamTable): RowChange => ({
  operation: "PUT",
  key: descriptionKeyOf(table.name),
  body: new TextBody(JSON.stringify(table), JSON_TYPE)
})

/** The descriptions of all of a capture's tables. A capture of one table has none. */
export const descriptionRecords = ({ tables }: Pick<Capture, "tables">): ReadonlyArray<RowChange> =>
  tables.flatMap(({ published }) => published ? [descriptionRecord(published)] : [])

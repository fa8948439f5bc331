import { RowEncoder } from "../../database/postgres/postgresRowEncoder.js"
import { fieldsOfRow } from "../../database/postgres/postgresValues.js"
import { JSON_TYPE } from "../../model/Body.js"
import { RangeBody } from "../../model/internal/bodyMemory.js"
import { keyOfValues } from "../../records/internal/recordKeys.js"
import { keyProblem } from "../../wire/entities/entityCheck.js"
import type { FittedTable } from "../internal/Capture.js"
import { changeMaker, OMITTING, prefixOf, type RowChange } from "../internal/capturedRows.js"
import { POSTGRES_VALUES } from "./postgresSql.js"

class EncodedRow extends RangeBody {
  source(): string {
    return this.text()!
  }
}

/** Gives the function that turns a row's text into its PUT. `changeMaker` takes all that is unusual or past a limit. */
export const imageReader = (table: FittedTable): (image: string) => RowChange => {
  const { put } = changeMaker(table, POSTGRES_VALUES)
  const putFields = (image: string) => put(fieldsOfRow(image))
  if (table.tenantColumn) return putFields
  const prefix = prefixOf(table)
  const row = new RowEncoder(table.description.columns, table.description.key)
  return (image) => {
    if (!row.encode(image)) return putFields(image)
    const key = prefix + keyOfValues(row.keyValues)
    if (keyProblem(key) !== undefined) return putFields(image)
    const body = new EncodedRow(row.block, row.start, row.end - row.start, JSON_TYPE)
    return row.omitsMember && prefix !== ""
      ? { operation: "PUT", key, body, extraHeaders: OMITTING }
      : { operation: "PUT", key, body }
  }
}

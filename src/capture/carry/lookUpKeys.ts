import * as Effect from "effect/Effect"
import { splitTableKey } from "../../wire/tableKeys.js"
import type { Capture } from "../internal/Capture.js"
import type { CaptureDialect } from "../internal/CaptureDialect.js"
import { BATCH_BYTES, type RowChange } from "../internal/capturedRows.js"
import { splitTenantKey } from "../internal/tenantKeys.js"
import { descriptionRecord, removalOf } from "../tables/descriptions.js"

/** What a capture's tables have at some of the stream's keys. It may leave keys out, to bound its memory. */
export const lookUpKeys = Effect.fnUntraced(
  function*(dialect: CaptureDialect, capture: Capture, keys: ReadonlyArray<string>) {
    if (!capture.selection) return yield* dialect.lookUp(capture.tables[0]!, keys)
    const tables = new Map(capture.tables.map((table) => [table.name, { table, keys: new Array<string>() }]))
    const hasTenants = capture.tables.some(({ tenantColumn }) => tenantColumn)
    let changes: Array<RowChange> = []
    for (const key of keys) {
      const named = splitTableKey(hasTenants ? splitTenantKey(key).key : key)
      const found = named && tables.get(named.table)
      if (!found) changes.push(removalOf(key))
      else if (named._tag === "Description") changes.push(descriptionRecord(found.table.published!))
      else found.keys.push(key)
    }
    let bytes = 0
    for (const found of tables.values()) {
      if (found.keys.length === 0) continue
      const rows = yield* dialect.lookUp(found.table, found.keys)
      changes = changes.concat(rows)
      for (const { body } of rows) bytes += body.contentLength
      const isCutShort = rows.at(-1)?.key !== found.keys.at(-1)
      if (isCutShort || bytes > BATCH_BYTES) break
    }
    return changes
  }
)

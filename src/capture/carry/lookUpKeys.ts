import * as Effect from "effect/Effect"
import { splitTableKey } from "../../wire/tableKeys.js"
import type { Capture, FittedTable } from "../internal/Capture.js"
import type { CaptureDialect } from "../internal/CaptureDialect.js"
import { BATCH_BYTES, type RowChange } from "../internal/capturedRows.js"
import { isStandIn, splitTenantKey } from "../internal/tenantKeys.js"
import { descriptionRecord, removalOf } from "../tables/descriptions.js"

/** No index finds the row of a stand-in, so the table is read. That is rare: most have a pending change that settles them. */
const searchFor = Effect.fnUntraced(
  function*(dialect: CaptureDialect, capture: Capture, table: FittedTable, standIns: ReadonlyArray<string>) {
    const found = new Map(standIns.map((key) => [key, removalOf(key)]))
    yield* dialect.pendingKeys(capture, (keys) => Effect.sync(() => keys.forEach((key) => found.delete(key))))
    if (found.size === 0) return []
    yield* dialect.scan(table, (rows) =>
      Effect.sync(() => {
        for (const row of rows) if (found.has(row.key)) found.set(row.key, row)
      }))
    return [...found.values()]
  }
)

const lookUpIn = Effect.fnUntraced(
  function*(dialect: CaptureDialect, capture: Capture, table: FittedTable, keys: ReadonlyArray<string>) {
    const standIns = table.tenantColumn ? keys.filter(isStandIn) : []
    const others = standIns.length === 0 ? keys : keys.filter((key) => !isStandIn(key))
    const searched = standIns.length === 0 ? [] : yield* searchFor(dialect, capture, table, standIns)
    const rows = yield* dialect.lookUp(table, others)
    return { rows: [...searched, ...rows], isCutShort: rows.at(-1)?.key !== others.at(-1) }
  }
)

/** What a capture's tables have at some of the stream's keys. It may leave keys out, to bound its memory. */
export const lookUpKeys = Effect.fnUntraced(
  function*(dialect: CaptureDialect, capture: Capture, keys: ReadonlyArray<string>) {
    if (!capture.selection) return (yield* lookUpIn(dialect, capture, capture.tables[0]!, keys)).rows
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
      const { isCutShort, rows } = yield* lookUpIn(dialect, capture, found.table, found.keys)
      changes = changes.concat(rows)
      for (const { body } of rows) bytes += body.contentLength
      if (isCutShort || bytes > BATCH_BYTES) break
    }
    return changes
  }
)

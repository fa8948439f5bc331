// One user's input must not stop all tenants. So a partitioned table's row that cannot be copied is a change with a
// `flaw`, which is settled, looked up and compared like any other. Then:
//
// 1. It gives no entity. Its key is stored (internal/uncopiedKeys.ts), and its tenant's record gets a `stop`.
// 2. The tenant's other changes are still written, but it is not served.
// 3. Any good change of that key removes it. The stop ends when the write that removes the tenant's last one is shown.

import * as Effect from "effect/Effect"
import { quoted } from "../../internal/safeText.js"
import type { TenantRecord } from "../../log/streams/tenantStreams.js"
import { splitTableKey } from "../../wire/tableKeys.js"
import { bucketOf } from "../../wire/tenants.js"
import type { Capture } from "../internal/Capture.js"
import { type Flaw, MOST_ROW_BYTES } from "../internal/capturedRows.js"
import type { CaptureSource } from "../internal/captureRegistry.js"
import { splitTenantKey } from "../internal/tenantKeys.js"
import type { UncopiedRow } from "../internal/uncopiedKeys.js"

const WHY: Record<Flaw, string> = {
  Key: "its key is not well-formed text of at most 1024 bytes, or has NUL or NULL in it",
  Size: `it has more than ${MOST_ROW_BYTES} bytes`,
  Text: "it has text that is not UTF-8"
}

/** Why a row stops its tenant. It quotes nothing but that row's key and table. */
export const causeOf = ({ selection, tables }: Capture, row: UncopiedRow): string => {
  const { key } = splitTenantKey(row.key)
  const named = selection && splitTableKey(key)
  const place = named?._tag === "Row" ? named : { table: tables[0]!.table, key }
  return `the row ${quoted(place.key)} of the table ${quoted(place.table)} cannot be copied, because ${WHY[row.flaw]}; `
    + "correct or delete that row"
}

/** The name of the stream that a row belongs in. */
export const streamOfRow = ({ stream }: Capture, { key }: UncopiedRow): string =>
  `${bucketOf(stream)}/${splitTenantKey(key).tenant}`

/** Whether a tenant had rows that cannot be copied after its last write, whether that is shown or not. */
export const hasUncopied = ({ stop }: TenantRecord): boolean => stop !== undefined && stop.endsAt === undefined

/** A tenant that a row stops. That is logged, unless it was stopped already. */
export const stoppedBy = (capture: Capture, tenant: TenantRecord, row: UncopiedRow): Effect.Effect<TenantRecord> => {
  const cause = causeOf(capture, row)
  const warning = Effect.logWarning(`The stream ${quoted(tenant.name)} has stopped: ${cause}`)
  const announce = tenant.stop ? Effect.void : Effect.annotateLogs(warning, { stream: tenant.name })
  return Effect.as(announce, { ...tenant, stop: { cause } })
}

/** Stores what the changes of the write with this number do to a tenant's rows that cannot be copied. */
export const noteUncopied = Effect.fnUntraced(function*(
  { uncopied }: CaptureSource,
  capture: Capture,
  tenant: TenantRecord,
  lastFlaws: ReadonlyMap<string, Flaw | undefined>,
  write: number
) {
  yield* uncopied.remove(capture, [...lastFlaws.keys()])
  yield* uncopied.add(capture, [...lastFlaws].flatMap(([key, flaw]) => flaw ? { key, flaw } : []))
  const first = yield* uncopied.firstOf(capture, tenant.name.slice(tenant.name.indexOf("/") + 1))
  if (first) return yield* stoppedBy(capture, tenant, first)
  return { ...tenant, stop: tenant.stop && { ...tenant.stop, endsAt: write } } satisfies TenantRecord
})

// Writes a batch of a partitioned capture's changes to its tenants' streams, in the exclusive section of their head. A
// row goes to the tenant that its key starts with (internal/tenantKeys.ts), and a table's description goes to all.

import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import { millisOfMicros } from "../../internal/calendar.js"
import { commitTenants } from "../../log/append/commitTenants.js"
import type { PageLimitOptions } from "../../log/LogOptions.js"
import { afterWrites } from "../../log/streams/tenantProgress.js"
import { type TenantRecord } from "../../log/streams/tenantStreams.js"
import type { ContentId } from "../../model/ids.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { lastPageOf, type StoredEntity, type StreamRecord } from "../../storage/storedRecords.js"
import { contentIdSource, normalHeaders } from "../../wire/entities/entityCheck.js"
import { bucketOf } from "../../wire/tenants.js"
import type { Capture } from "../internal/Capture.js"
import { BATCH_ROWS, type RowChange } from "../internal/capturedRows.js"
import type { CaptureSource } from "../internal/captureRegistry.js"
import { splitTenantKey } from "../internal/tenantKeys.js"
import { eachName, requireTenants, TENANTS_AT_A_TIME } from "./bucketStreams.js"
import { withNewTemplate, withOwnSnapshots } from "./template.js"

/**
 * Only whole pages are trimmed, and a small tenant would take years to fill one. So a page also ends when the time moves
 * into the next of so many parts of the history that is kept.
 */
const PAGES_PER_LIMIT = 4

/** What routing a batch needs. */
export interface Routing {
  readonly store: Repositories
  readonly source: CaptureSource
  readonly limits: PageLimitOptions
  readonly capture: Capture
}

const sortByTenant = (bucket: string, changes: ReadonlyArray<RowChange>) => {
  const rows = new Map<string, Array<RowChange>>()
  const descriptions: Array<RowChange> = []
  for (const change of changes) {
    const { key, tenant } = splitTenantKey(change.key)
    if (tenant === undefined) {
      descriptions.push(change)
      continue
    }
    const name = `${bucket}/${tenant}`
    const ofTenant = rows.get(name) ?? []
    if (ofTenant.length === 0) rows.set(name, ofTenant)
    ofTenant.push({ ...change, key })
  }
  return { rows, descriptions }
}

/** Every tenant gets the same run of content IDs. Gaps in it would tell a tenant how much the others write. */
const makeStamp = (now: number) => {
  const nextId = contentIdSource(now)
  const ids: Array<ContentId> = []
  return ({ body, extraHeaders, key, operation }: RowChange, index: number): StoredEntity => {
    ids[index] ??= nextId()
    const contentId = ids[index]
    return {
      header: { contentId, operation, lastModified: now * 1000, key, extraHeaders: normalHeaders(extraHeaders) },
      body
    }
  }
}

const isPageOver = (tenant: TenantRecord, now: number, { retainMillis }: Capture) => {
  const page = lastPageOf(tenant)
  if (!page || retainMillis === undefined) return false
  const span = retainMillis / PAGES_PER_LIMIT
  return Math.floor(millisOfMicros(page.lastModified) / span) < Math.floor(now / span)
}

/** Writes changes to the tenants of these names, and gives their head afterwards. */
const write = Effect.fnUntraced(function*(
  { capture, limits, store }: Routing,
  head: StreamRecord,
  names: ReadonlyArray<string>,
  changesOf: (name: string) => ReadonlyArray<RowChange>,
  isStaged: boolean
) {
  const now = Date.now()
  const stamp = makeStamp(now)
  const tenants = yield* withOwnSnapshots(store, head, yield* requireTenants(store, head, names))
  const progress = afterWrites(head.tenants!, names, now)
  const commits = tenants.map((tenant) => (
    { tenant, fresh: changesOf(tenant.name).map(stamp), startsPage: isPageOver(tenant, now, capture) }
  ))
  yield* commitTenants(store, limits, commits, isStaged ? progress.writes : undefined)
  return { ...head, tenants: progress } satisfies StreamRecord
})

/**
 * Routes changes, and gives what has to be saved in the head's record in the same transaction. `hasMore` says that they
 * may end in the middle of a user's transaction.
 */
export const routeChanges = Effect.fnUntraced(
  function*(routing: Routing, from: StreamRecord, changes: ReadonlyArray<RowChange>, hasMore: boolean) {
    const { descriptions, rows } = sortByTenant(bucketOf(from.name), changes)
    let head = from
    if (descriptions.length > 0) {
      head = yield* withNewTemplate(routing.store, head, descriptions)
      const describe = Effect.fnUntraced(function*(names: ReadonlyArray<string>) {
        head = yield* write(routing, head, names, () => descriptions, true)
      })
      const atATime = Math.min(TENANTS_AT_A_TIME, Math.ceil(BATCH_ROWS / descriptions.length))
      yield* eachName(routing.source, head.name, describe, atATime)
    }
    for (const names of Arr.chunksOf(rows.keys(), BATCH_ROWS)) {
      head = yield* write(routing, head, names, (name) => rows.get(name)!, hasMore)
    }
    return { tenants: head.tenants, snapshot: head.snapshot }
  }
)

// Writes a batch of a partitioned capture's changes to its tenants' streams, in the exclusive section of their head. A
// row goes to the tenant that its key starts with (internal/tenantKeys.ts), and a table's description goes to the
// template at once, and then to all tenants, some with each batch.

import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import { decodeRange } from "../../internal/bytes.js"
import { millisOfMicros } from "../../internal/calendar.js"
import { commitTenants, type TenantCommit } from "../../log/append/commitTenants.js"
import type { PageLimitOptions } from "../../log/LogOptions.js"
import { saveTenants } from "../../log/streams/streamRecords.js"
import { afterWrites } from "../../log/streams/tenantProgress.js"
import { type TenantRecord } from "../../log/streams/tenantStreams.js"
import { JSON_TYPE } from "../../model/Body.js"
import type { ContentId } from "../../model/ids.js"
import { TextBody } from "../../model/internal/bodyMemory.js"
import type { RoutedBatch } from "../../storage/internal/Source.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { lastPageOf, type StoredEntity, type StreamRecord, type TenantProgress } from "../../storage/storedRecords.js"
import { contentIdSource } from "../../wire/entities/contentIds.js"
import { normalHeaders } from "../../wire/entities/entityCheck.js"
import { bucketOf } from "../../wire/tenants.js"
import type { Capture } from "../internal/Capture.js"
import { BATCH_ROWS, type RowChange } from "../internal/capturedRows.js"
import type { CaptureSource } from "../internal/captureRegistry.js"
import { isStandIn, splitTenantKey } from "../internal/tenantKeys.js"
import { removalOf } from "../tables/descriptions.js"
import { requireTenants, TENANTS_AT_A_TIME } from "./bucketStreams.js"
import { hasUncopied, noteUncopied } from "./stoppedTenants.js"
import { templateItems, withNewTemplate, withOwnSnapshots } from "./template.js"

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

/** A change, and its key in a tenant's stream. */
interface Routed {
  readonly change: RowChange
  readonly key: string
}

const givesEntity = ({ change }: Routed) => change.flaw === undefined && !isStandIn(change.key)

const sortByTenant = (bucket: string, changes: ReadonlyArray<RowChange>) => {
  const rows = new Map<string, Array<Routed>>()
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
    ofTenant.push({ change, key })
  }
  return { rows, descriptions }
}

/** Every tenant gets the same run of content IDs. Gaps in it would tell a tenant how much the others write. */
const makeStamp = (now: number) => {
  const nextId = contentIdSource(now, Infinity)
  const ids: Array<ContentId> = []
  return ({ change: { body, extraHeaders, operation }, key }: Routed, index: number): StoredEntity => {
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
  { capture, limits, source, store }: Routing,
  head: StreamRecord,
  names: ReadonlyArray<string>,
  changesOf: (name: string) => ReadonlyArray<Routed>,
  isStaged: boolean
) {
  const now = Date.now()
  const stamp = makeStamp(now)
  const tenants = yield* withOwnSnapshots(store, head, yield* requireTenants(store, head, names))
  const progress = afterWrites(head.tenants!, names, now)
  const commits: Array<TenantCommit> = []
  const withoutEntities: Array<TenantRecord> = []
  for (let tenant of tenants) {
    let changes = changesOf(tenant.name)
    if (hasUncopied(tenant) || !changes.every(givesEntity)) {
      const lastFlaws = new Map(changes.map(({ change }) => [change.key, change.flaw]))
      tenant = yield* noteUncopied(source, capture, tenant, lastFlaws, progress.writes)
      changes = changes.filter(givesEntity)
    }
    if (changes.length === 0) withoutEntities.push(tenant)
    else commits.push({ tenant, fresh: changes.map(stamp), startsPage: isPageOver(tenant, now, capture) })
  }
  if (withoutEntities.length > 0) yield* saveTenants(store, withoutEntities)
  yield* commitTenants(store, limits, commits, isStaged ? progress.writes : undefined)
  return { ...head, tenants: progress } satisfies StreamRecord
})

/** The same head, with these tenants still to be given descriptions. Nothing is shown until they have been. */
const withDescribing = (head: StreamRecord, describing: TenantProgress["describing"]): StreamRecord => (
  { ...head, tenants: { ...afterWrites(head.tenants!, [], Date.now()), describing } }
)

const batchOf = ({ snapshot, tenants }: StreamRecord, count: number, hasMore: boolean): RoutedBatch => (
  { _tag: "Routed", count, hasMore, update: { tenants, snapshot } }
)

/** Routes changes. `hasMore` says that they may end in the middle of a user's transaction. */
export const routeChanges = Effect.fnUntraced(
  function*(routing: Routing, from: StreamRecord, changes: ReadonlyArray<RowChange>, hasMore: boolean) {
    const { descriptions, rows } = sortByTenant(bucketOf(from.name), changes)
    let head = from
    if (descriptions.length > 0) {
      const keys = Arr.union(from.tenants!.describing?.keys ?? [], descriptions.map(({ key }) => key))
      head = withDescribing(yield* withNewTemplate(routing.store, head, descriptions), { keys })
    }
    const isStaged = hasMore || head.tenants!.describing !== undefined
    for (const names of Arr.chunksOf(rows.keys(), TENANTS_AT_A_TIME)) {
      head = yield* write(routing, head, names, (name) => rows.get(name)!, isStaged)
    }
    return batchOf(head, changes.length, isStaged)
  }
)

/** Gives the next tenants the descriptions that they lack. All at once would hold SQLite's write lock for seconds. */
export const describeToSome = Effect.fnUntraced(function*(routing: Routing, head: StreamRecord) {
  const { after, keys } = head.tenants!.describing!
  const described = new Map((yield* templateItems(routing.store, head)).map(({ body, header }) => [header.key, body]))
  const changes = keys.map((key): RowChange => {
    const body = described.get(key)
    return body ? { operation: "PUT", key, body: new TextBody(decodeRange(body.bytes()), JSON_TYPE) } : removalOf(key)
  }).map((change) => ({ change, key: change.key }))
  const limit = Math.min(TENANTS_AT_A_TIME, Math.ceil(BATCH_ROWS / keys.length))
  const names = yield* routing.source.namesBeside(head.name, limit, after)
  const written = yield* write(routing, head, names, () => changes, true)
  const rest = names.length < limit ? undefined : { keys, after: names.at(-1) }
  return batchOf(withDescribing(written, rest), names.length * keys.length, true)
})

// The commit of commit.ts for many tenants at once (streams/tenantStreams.ts). A batch may touch thousands, so each step
// is a few statements for all of them where the store allows. Only a store with transactions has a source, so there is no
// journal. The commit point is the save of the bucket's head, which the caller makes in the same transaction.

import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import { Metrics } from "../../model/Metrics.js"
import { markShortCutsOf, type PlacedEntities, shortCutsOf } from "../../storage/internal/shortCuts.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StoredEntity, StreamRecord } from "../../storage/storedRecords.js"
import type { PageLimitOptions } from "../LogOptions.js"
import { newestMark } from "../read/history.js"
import { saveTenants } from "../streams/streamRecords.js"
import type { TenantRecord } from "../streams/tenantStreams.js"
import { assignmentOf, markToKeep, newEnd } from "./commit.js"
import { planPages } from "./planPages.js"

/** Entities, of which there is at least one, for one tenant. */
export interface TenantCommit {
  readonly tenant: TenantRecord
  readonly fresh: ReadonlyArray<StoredEntity>
  /** Seals the tenant's newest page first, however little it holds. */
  readonly startsPage: boolean
}

const appendAll = (store: Repositories, batches: ReadonlyArray<PlacedEntities>) =>
  shortCutsOf(store).appendPlaced?.(batches) ?? Effect.forEach(
    batches,
    ({ entities, places, stream }) =>
      Effect.zipRight(store.entities.append(stream, entities), store.entities.savePageAssignments(stream, places)),
    { discard: true }
  )

/** Adds entities to tenants, under their head's lock. With `stagedAt`, they are shown once the head has shown that write. */
export const commitTenants = Effect.fnUntraced(function*(
  store: Repositories,
  limits: PageLimitOptions,
  commits: ReadonlyArray<TenantCommit>,
  stagedAt: StreamRecord["stagedAt"]
) {
  const isStaged = stagedAt !== undefined
  // In the order of the tables' keys, which the store then passes through once.
  const planned = commits.toSorted((a, b) => a.tenant.id - b.tenant.id).map(({ fresh, startsPage, tenant }) => (
    { tenant, fresh, plan: planPages(tenant, fresh.map(assignmentOf), limits, !isStaged, startsPage) }
  ))

  const marks = planned.flatMap(({ plan, tenant }) => markToKeep(tenant, plan) ?? [])
  yield* markShortCutsOf(store)?.saveMarks(marks)
    ?? Effect.forEach(marks, ({ mark, offset, stream }) => store.pages.saveMark?.(stream, offset, mark) ?? Effect.void)
  yield* appendAll(
    store,
    planned.map(({ fresh, plan, tenant }) => ({ stream: tenant.id, entities: fresh, places: plan.assignments }))
  )
  for (const { plan, tenant } of planned) if (plan.sealed.length > 0) yield* store.pages.save(tenant.id, plan.sealed)
  yield* saveTenants(
    store,
    planned.map(({ plan, tenant }) => ({
      ...tenant,
      ...newEnd(tenant, plan, isStaged),
      stagedAt,
      priorMark: newestMark(tenant)
    }))
  )

  yield* Metric.incrementBy(Metrics.entitiesAssigned, planned.reduce((sum, { fresh }) => sum + fresh.length, 0))
  yield* Metric.incrementBy(Metrics.bytesAssigned, planned.reduce((sum, { plan }) => sum + plan.bytes, 0))
})

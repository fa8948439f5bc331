// The template is the snapshot of a bucket's head. It describes the tables and has no rows, so it is what a tenant
// starts from (log/streams/tenantStreams.ts).

import * as Effect from "effect/Effect"
import { randomToken } from "../../internal/bytes.js"
import { descriptionItems } from "../../log/snapshots/describedTables.js"
import type { TenantRecord } from "../../log/streams/tenantStreams.js"
import { RepositoryError } from "../../model/errors.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import type { RowChange } from "../internal/capturedRows.js"
import { pageItemOf, prepareSnapshot, replaceSnapshot } from "./tenantSnapshots.js"

/** The records of a head's template. */
export const templateItems = (store: Repositories, head: StreamRecord) =>
  Effect.catchTag(
    head.snapshot ? descriptionItems(store, head, head.snapshot) : Effect.succeed([]),
    "StreamError",
    ({ message }) => new RepositoryError({ reason: "Failed", detail: message })
  )

/** A head whose template has these changes to its descriptions. The followers of empty tenants load it again. */
export const withNewTemplate = Effect.fnUntraced(
  function*(store: Repositories, head: StreamRecord, changes: ReadonlyArray<RowChange>) {
    const items = new Map((yield* templateItems(store, head)).map((item) => [item.header.key, item]))
    for (const change of changes) {
      if (change.operation === "DELETE") items.delete(change.key)
      else items.set(change.key, pageItemOf(change, Date.now()))
    }
    const prepared = yield* prepareSnapshot(store, items.values())
    const snapshot = yield* replaceSnapshot(store, head, prepared, { generation: randomToken(), describesTables: true })
    return { ...head, snapshot } satisfies StreamRecord
  }
)

/** Gives each tenant that is about to be stored its own copy of the template, which it can then replace as it likes. */
export const withOwnSnapshots = Effect.fnUntraced(
  function*(store: Repositories, head: StreamRecord, tenants: ReadonlyArray<TenantRecord>) {
    if (tenants.every(({ isStored }) => isStored)) return tenants
    const items = yield* templateItems(store, head)
    const { createdAt, describesTables, generation, table } = head.snapshot!
    const copy = Effect.fnUntraced(function*(tenant: TenantRecord) {
      const prepared = yield* prepareSnapshot(store, items)
      const snapshot = yield* replaceSnapshot(store, tenant, prepared, {
        createdAt,
        describesTables,
        generation,
        table
      })
      return { ...tenant, snapshot }
    })
    return yield* Effect.forEach(tenants, (tenant) => tenant.isStored ? Effect.succeed(tenant) : copy(tenant))
  }
)

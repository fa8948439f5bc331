// The streams in a partitioned capture's bucket. While it is captured they are all its tenants, since any name may be
// a value of the column. A dropped capture leaves them as ordinary streams. The next capture deletes those, and so does
// a change of the column, because a name may then stand for someone else, who must not read the history under it.

import * as Effect from "effect/Effect"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { findUnderHead, saveStream, UNSEEDED } from "../../log/streams/streamRecords.js"
import { hasHead, ownRecordOf, type TenantRecord } from "../../log/streams/tenantStreams.js"
import { RepositoryError, StreamError } from "../../model/errors.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import type { CaptureSource } from "../internal/captureRegistry.js"

/** How many tenants are read or written at a time. PostgreSQL has room for the locks of as many. */
export const TENANTS_AT_A_TIME = 500

const NOT_A_TENANT = "it is in the bucket of a partitioned capture and is none of its tenants; "
  + "delete it, or name another bucket"

/** The tenants of these names. */
export const requireTenants = Effect.fnUntraced(
  function*(store: Repositories, head: StreamRecord, names: ReadonlyArray<string>) {
    const streams = yield* findUnderHead(store, head, names)
    const stranger = streams.find((stream) => !hasHead(stream))
    if (stranger) return yield* new RepositoryError({ reason: "Failed", detail: `${stranger.name}: ${NOT_A_TENANT}` })
    return streams.filter(hasHead)
  }
)

/** Gives `use` the names of the streams that are stored in a head's bucket, some at a time. */
const eachName = Effect.fnUntraced(function*<E>(
  source: CaptureSource,
  head: string,
  use: (names: ReadonlyArray<string>) => Effect.Effect<unknown, E>
) {
  let names = yield* source.namesBeside(head, TENANTS_AT_A_TIME)
  while (names.length > 0) {
    yield* use(names)
    yield* yieldToEventLoop
    names = names.length < TENANTS_AT_A_TIME ? [] : yield* source.namesBeside(head, TENANTS_AT_A_TIME, names.at(-1))
  }
})

/** Gives `use` each stored tenant. */
export const eachTenant = <E>(
  store: Repositories,
  source: CaptureSource,
  head: StreamRecord,
  use: (tenant: TenantRecord) => Effect.Effect<unknown, E>
) =>
  eachName(
    source,
    head.name,
    (names) => Effect.flatMap(requireTenants(store, head, names), Effect.forEach(use, { discard: true }))
  )

const refuseStranger = ({ isTenant, name }: StreamRecord) =>
  isTenant ? Effect.void : new StreamError({ stream: name, reason: "Conflict", detail: NOT_A_TENANT })

/** Fails unless a bucket has no streams but former tenants. */
export const checkBucket = (store: Repositories, source: CaptureSource, head: StreamRecord) =>
  eachName(
    source,
    head.name,
    (names) => Effect.flatMap(findUnderHead(store, head, names), Effect.forEach(refuseStranger, { discard: true }))
  )

/** Deletes the streams that an earlier capture has left. Their names then stand for this capture's tenants. */
export const removeFormerTenants = (store: Repositories, source: CaptureSource, head: StreamRecord) => {
  const findFormer = (names: ReadonlyArray<string>) =>
    Effect.map(findUnderHead(store, head, names), (streams) => streams.filter((stream) => !hasHead(stream)))
  const remove = (stream: StreamRecord) =>
    Effect.zipRight(refuseStranger(stream), Effect.suspend(() => saveStream(store, { ...stream, deleted: true })))
  return eachName(
    source,
    head.name,
    Effect.fnUntraced(function*(names) {
      const former = (yield* findFormer(names)).map(({ name }) => name)
      if (former.length === 0) return
      yield* store.coordinator.exclusive(former, former)(Effect.flatMap(findFormer(former), Effect.forEach(remove)))
    })
  )
}

/** Makes ordinary streams of the tenants, and removes their head. Call it in the head's exclusive section. */
export const releaseTenants = Effect.fnUntraced(
  function*(store: Repositories, source: CaptureSource, head: StreamRecord, problem: string | undefined) {
    const seeding = problem === undefined ? undefined : UNSEEDED
    const release = (tenant: TenantRecord) =>
      saveStream(store, { ...ownRecordOf(tenant), isCaptured: undefined, stagedAt: undefined, seeding, problem })
    yield* eachName(
      source,
      head.name,
      (names) =>
        Effect.flatMap(findUnderHead(store, head, names), (found) => Effect.forEach(found.filter(hasHead), release))
    )
    yield* saveStream(store, { ...head, deleted: true })
  }
)

// The streams in a partitioned capture's bucket. While it is captured they are all its tenants, since any name may be
// a value of the column. A dropped capture leaves them as ordinary streams. The next capture deletes those, and so does
// a change of the column, because a name may then stand for someone else, who must not read the history under it.

import * as Effect from "effect/Effect"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { withStream } from "../../log/append/recovery.js"
import { findInBucket, findStream, findUnderHead, saveStream, UNSEEDED } from "../../log/streams/streamRecords.js"
import { hasHead, ownRecordOf, tenantIdOf, type TenantRecord } from "../../log/streams/tenantStreams.js"
import { RepositoryError, StreamError } from "../../model/errors.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import type { CaptureSource } from "../internal/captureRegistry.js"

/** How many tenants are read or written at a time. PostgreSQL has room for the locks of as many. */
export const TENANTS_AT_A_TIME = 512

const NOT_A_TENANT = "it is in the bucket of a partitioned capture and is none of its tenants; "
  + "delete it, or name another bucket"

const DROPPED_WHILE_STOPPED = "its capture was dropped while one of its rows could not be copied; "
  + "capture the bucket again, or delete it"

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

/** Changes the streams of a bucket that `isPicked`, some in each transaction. */
const changeEach = <E>(
  store: Repositories,
  source: CaptureSource,
  head: string,
  isPicked: (stream: StreamRecord) => boolean,
  change: (stream: StreamRecord) => Effect.Effect<unknown, E>
) => {
  const pick = (names: ReadonlyArray<string>) =>
    Effect.map(findInBucket(store, names), (found) => found.filter((stream) => stream !== undefined).filter(isPicked))
  return eachName(
    source,
    head,
    Effect.fnUntraced(function*(names) {
      const picked = (yield* pick(names)).map(({ name }) => name)
      const section = store.coordinator.exclusive([head, ...picked], picked)
      if (picked.length > 0) yield* section(Effect.flatMap(pick(picked), Effect.forEach(change)))
    })
  )
}

/** Deletes the streams that an earlier capture has left. Their names then stand for this capture's tenants. */
export const removeFormerTenants = (store: Repositories, source: CaptureSource, head: StreamRecord) =>
  changeEach(
    store,
    source,
    head.name,
    (stream) => !hasHead(stream) || stream.id !== tenantIdOf(stream.head, stream.name),
    (stream) =>
      Effect.zipRight(refuseStranger(stream), Effect.suspend(() => saveStream(store, { ...stream, deleted: true })))
  )

/**
 * Makes ordinary streams of the tenants of a head whose capture has been dropped, and removes the head. If they have never
 * been served, they are deleted. It can be repeated after a crash, and says whether there was such a head.
 */
export const releaseTenants = Effect.fnUntraced(function*(store: Repositories, source: CaptureSource, name: string) {
  const isDropped = (head: StreamRecord | undefined) => head?.tenants !== undefined && !head.isCaptured
  if (!isDropped(yield* findStream(store, name))) return false
  const release = (tenant: StreamRecord) => {
    if (!hasHead(tenant)) return Effect.void
    const { problem, seeding } = tenant.stop ? { problem: DROPPED_WHILE_STOPPED, seeding: UNSEEDED } : tenant.head
    const ordinary = { ...ownRecordOf(tenant), isCaptured: undefined, stagedAt: undefined, stop: undefined }
    return saveStream(store, { ...ordinary, problem, seeding, deleted: tenant.head.snapshot === undefined })
  }
  yield* changeEach(store, source, name, (stream) => hasHead(stream) && isDropped(stream.head), release)
  yield* withStream(
    store,
    name,
    (head) => isDropped(head) ? saveStream(store, { ...head, deleted: true }) : Effect.void
  )
  return true
})

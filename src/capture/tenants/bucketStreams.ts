// The streams in a partitioned capture's bucket. While it is captured they are all its tenants, since any name may be
// a value of the column. A dropped capture leaves them as ordinary streams, which another capture may take up again.

import * as Effect from "effect/Effect"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { quoted } from "../../internal/safeText.js"
import { placeBacklog } from "../../log/append/backlog.js"
import { findStream, findUnderHead, saveStream } from "../../log/streams/streamRecords.js"
import { hasHead, ownRecordOf, type Tenant } from "../../log/streams/tenantStreams.js"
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
export const eachName = Effect.fnUntraced(function*<E>(
  source: CaptureSource,
  head: string,
  use: (names: ReadonlyArray<string>) => Effect.Effect<unknown, E>,
  atATime = TENANTS_AT_A_TIME
) {
  let names = yield* source.namesBeside(head, atATime)
  while (names.length > 0) {
    yield* use(names)
    yield* yieldToEventLoop
    names = names.length < atATime ? [] : yield* source.namesBeside(head, atATime, names.at(-1))
  }
})

/** Gives `use` each stored tenant. */
export const eachTenant = <E>(
  store: Repositories,
  source: CaptureSource,
  head: StreamRecord,
  use: (tenant: Tenant) => Effect.Effect<unknown, E>
) =>
  eachName(
    source,
    head.name,
    (names) => Effect.flatMap(requireTenants(store, head, names), Effect.forEach(use, { discard: true }))
  )

/** What a bucket's tenants are made from. */
export interface Partitioning {
  readonly column: string
  readonly hasTables: boolean
}

const checkAdoptable = (stream: StreamRecord, { column, hasTables }: Partitioning) => {
  const conflict = (detail: string) => new StreamError({ stream: stream.name, reason: "Conflict", detail })
  const { wasPartitionedBy = column } = stream
  if (!stream.isTenant || stream.closed) return conflict(NOT_A_TENANT)
  // Its name would stand for someone else, who could read its history.
  if (wasPartitionedBy.toLowerCase() !== column.toLowerCase()) {
    return conflict(`it has the history of a tenant by ${quoted(wasPartitionedBy)}; name another bucket`)
  }
  return (stream.hasTables === true) === hasTables
    ? Effect.void
    : conflict(`it was captured from ${hasTables ? "one table" : "many tables"}; name another bucket`)
}

/** Fails unless a bucket has no streams but former tenants of the same kind. */
export const checkBucket = (store: Repositories, source: CaptureSource, head: StreamRecord, wanted: Partitioning) =>
  eachName(
    source,
    head.name,
    (names) =>
      Effect.flatMap(
        findUnderHead(store, head, names),
        Effect.forEach((stream) => checkAdoptable(stream, wanted), { discard: true })
      )
  )

/** Makes tenants again of the streams that a dropped capture has left. A seed has to follow. */
export const adoptFormerTenants = (store: Repositories, source: CaptureSource, head: StreamRecord, column: string) => {
  const adopt = Effect.fnUntraced(function*(name: string) {
    const stream = yield* findStream(store, name)
    if (!stream || hasHead(stream)) return
    yield* checkAdoptable(stream, { column, hasTables: head.hasTables === true })
    const placed = yield* placeBacklog(store, {}, stream)
    yield* saveStream(store, {
      ...placed,
      isCaptured: true,
      wasPartitionedBy: undefined,
      seeding: undefined,
      problem: undefined
    })
  })
  return eachName(
    source,
    head.name,
    Effect.fnUntraced(function*(names) {
      const streams = yield* findUnderHead(store, head, names)
      const former = streams.filter((stream) => !hasHead(stream)).map(({ name }) => name)
      if (former.length > 0) yield* store.coordinator.exclusive(former, former)(Effect.forEach(former, adopt))
    })
  )
}

/** Makes ordinary streams of the tenants, and removes their head. Call it in the head's exclusive section. */
export const releaseTenants = Effect.fnUntraced(
  function*(
    store: Repositories,
    source: CaptureSource,
    head: StreamRecord,
    left: Pick<StreamRecord, "problem" | "wasPartitionedBy">
  ) {
    const release = (tenant: Tenant) =>
      saveStream(store, {
        ...ownRecordOf(tenant),
        isCaptured: undefined,
        stagedAt: undefined,
        seeding: head.seeding,
        ...left
      })
    yield* eachName(
      source,
      head.name,
      (names) =>
        Effect.flatMap(findUnderHead(store, head, names), (found) => Effect.forEach(found.filter(hasHead), release))
    )
    yield* saveStream(store, { ...head, deleted: true })
  }
)

// A stream's backlog is the entities that wait for a page: those that were published, or those that the store's source
// has for it. It is committed a batch at a time. One read sees a publisher's transaction whole or not at all, so only a
// batch that empties the backlog is sure to end between two transactions. The ones before it are staged (commit.ts).
//
// All of these functions run in the stream's exclusive section.

import * as Effect from "effect/Effect"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import type { RepositoryError, StreamError } from "../../model/errors.js"
import type { SourceBatch } from "../../storage/internal/Source.js"
import { type Repositories, sourceOf } from "../../storage/internal/storeServices.js"
import { hasStaged, type StreamRecord } from "../../storage/storedRecords.js"
import type { PageLimitOptions } from "../LogOptions.js"
import { hasSource } from "../streams/streamAccess.js"
import { requireStream, UNSEEDED } from "../streams/streamRecords.js"
import { hasHead } from "../streams/tenantStreams.js"
import { type Commit, commit } from "./commit.js"

/** The most published entities that one commit takes from the backlog. */
export const ASSIGN_BATCH = 10_000

const NOTHING: Commit = { pending: [], fresh: [], hasMore: false }

const commitOf = (stream: StreamRecord, batch: SourceBatch): Commit => {
  if (batch._tag === "Held") return { ...NOTHING, update: { seeding: UNSEEDED, behind: batch.reason } }
  const hasCaughtUp = stream.behind !== undefined && !batch.hasMore
  const update = hasCaughtUp ? { behind: undefined } : undefined
  const { hasMore } = batch
  return batch._tag === "Routed"
    ? { ...NOTHING, hasMore, routed: batch.count, update: { ...batch.update, ...update } }
    : { pending: [], fresh: batch.entities, hasMore, ...update && { update } }
}

/** The next batch of the backlog. The caller has to commit it, because a source hands each batch out only once. */
export const takeBatch = (
  store: Repositories,
  limits: PageLimitOptions,
  stream: StreamRecord
): Effect.Effect<Commit, RepositoryError> => {
  if (hasSource(stream)) {
    const source = sourceOf(store)
    // While the stream is being seeded or mended, its changes stay with the source.
    if (!source || stream.seeding) return Effect.succeed(NOTHING)
    return Effect.map(source.take(store, limits, stream), (batch) => commitOf(stream, batch))
  }
  return Effect.map(store.entities.getUnassigned(stream.id, ASSIGN_BATCH + 1), (found) => ({
    pending: found.slice(0, ASSIGN_BATCH),
    fresh: [],
    hasMore: found.length > ASSIGN_BATCH
  }))
}

/** Commits a batch, unless that would change nothing. Even an empty one shows the batches that are staged. */
export const commitBatch = (
  store: Repositories,
  limits: PageLimitOptions,
  stream: StreamRecord,
  batch: Commit
): Effect.Effect<StreamRecord, RepositoryError> => {
  const isEmpty = batch.pending.length === 0 && batch.fresh.length === 0 && !batch.update
  const showsStaged = hasStaged(stream) && !batch.hasMore && stream.behind === undefined
  return isEmpty && !showsStaged ? Effect.succeed(stream) : commit(store, limits, stream, batch)
}

/** Stages all but the last batch of the backlog, and gives that batch for the caller to commit. */
export const stageBacklog = Effect.fnUntraced(
  function*(store: Repositories, limits: PageLimitOptions, from: StreamRecord) {
    let stream = from
    while (true) {
      const batch = yield* takeBatch(store, limits, stream)
      if (!batch.hasMore) return { stream, lastBatch: batch }
      stream = yield* commitBatch(store, limits, stream, batch)
      yield* yieldToEventLoop
    }
  }
)

/** Makes all of the backlog visible. A tenant's is that of its bucket. */
export const placeBacklog = (
  store: Repositories,
  limits: PageLimitOptions,
  from: StreamRecord
): Effect.Effect<StreamRecord, StreamError | RepositoryError> => {
  if (hasHead(from)) return Effect.zipRight(placeBacklog(store, limits, from.head), requireStream(store, from.name))
  return Effect.flatMap(
    stageBacklog(store, limits, from),
    ({ lastBatch, stream }) => commitBatch(store, limits, stream, lastBatch)
  )
}

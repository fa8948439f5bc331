import * as Clock from "effect/Clock"
import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { millisOfMicros } from "../../internal/calendar.js"
import { PageId } from "../../model/ids.js"
import { Offset } from "../../model/Offset.js"
import type { StreamSummary } from "../../model/StreamSummary.js"
import { shortCutsOf } from "../../storage/internal/shortCuts.js"
import { type Repositories, sourceOf } from "../../storage/internal/storeServices.js"
import { type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { hasSource, whyNotServed } from "../streams/streamAccess.js"
import { findStream } from "../streams/streamRecords.js"
import { hasHead, isFedTenant } from "../streams/tenantStreams.js"

const MOST_COUNTED = 100_000

const measure = Effect.fnUntraced(function*(store: Repositories, { firstPage, id, newestPage }: StreamRecord) {
  let bytes = 0
  for (let page = firstPage; page < (newestPage?.id ?? 0); page = PageId(page + 1)) {
    bytes += Option.getOrUndefined(yield* store.pages.get(id, page))?.bytes ?? 0
  }
  return { bytes, backlog: (yield* store.entities.getUnassigned(id, MOST_COUNTED)).length }
})

/** The snapshots that can be read, newest first: the latest, and those that are still in their grace period. */
const servedSnapshots = Effect.fnUntraced(function*(store: Repositories, stream: StreamRecord, now: number) {
  if (!stream.snapshot) return []
  const stored = yield* store.snapshots.list(stream.id)
  const earlier = stored.filter(({ expiresAt = 0, state }) => state === "Superseded" && expiresAt > now)
  return [stream.snapshot, ...earlier.toSorted((a, b) => b.expiresAt! - a.expiresAt!)]
})

/** What a stream's source says about it, if it has one that can be read. */
export const sourceFigures = (store: Repositories, stream: StreamRecord) => {
  const source = sourceOf(store)
  if (!source || !hasSource(stream)) return Effect.succeed(undefined)
  // One source that cannot be read must not fail a listing of all streams.
  return Effect.catchIf(source.figures(stream), ({ reason }) => reason === "Failed", () => Effect.succeed(undefined))
}

/** Why a stream's end is not that of its source, if it is not. A closed stream has nothing left to catch up with. */
export const whyBehind = (stream: StreamRecord): string | undefined => stream.closed ? undefined : stream.behind

/** A listing has a tenant's record as it is stored, without what its head says. */
const asRead = (store: Repositories, stream: StreamRecord) =>
  isFedTenant(stream) && !hasHead(stream)
    ? Effect.map(findStream(store, stream.name), (found) => found ?? stream)
    : Effect.succeed(stream)

/** A stream's figures. */
export const summaryOf = Effect.fnUntraced(function*(store: Repositories, given: StreamRecord) {
  const stream = yield* asRead(store, given)
  const { newestPage, snapshot: latest } = stream
  const now = yield* Clock.currentTimeMillis
  const { backlog, bytes } = yield* shortCutsOf(store).measure?.(stream) ?? measure(store, stream)
  const source = yield* sourceFigures(store, stream)
  const snapshots = yield* servedSnapshots(store, stream, now)
  return {
    name: stream.name,
    contentType: stream.contentType,
    closed: stream.closed,
    retainedOffset: Offset.fromCount(stream.retainedOffset),
    nextOffset: Offset.fromCount(tailOf(stream)),
    bytes: bytes + (newestPage?.bytes ?? 0) + (latest?.bytes ?? 0),
    lastModified: newestPage && DateTime.unsafeMake(millisOfMicros(newestPage.lastModified)),
    backlog: backlog + (source?.backlog ?? 0),
    snapshots: snapshots.map((snapshot) => ({
      offset: Offset.fromCount(snapshot.offset),
      createdAt: DateTime.unsafeMake(snapshot.createdAt),
      bytes: snapshot.bytes
    })),
    table: source?.table,
    problem: whyNotServed(stream),
    behind: whyBehind(stream),
    auditedAt: source?.auditedAt === undefined ? undefined : DateTime.unsafeMake(source.auditedAt)
  } satisfies StreamSummary
})

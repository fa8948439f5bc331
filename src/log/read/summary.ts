import * as Clock from "effect/Clock"
import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { capturesOf } from "../../capture/internal/CaptureSource.js"
import { millisOfMicros } from "../../internal/calendar.js"
import { PageId } from "../../model/ids.js"
import { Offset } from "../../model/Offset.js"
import type { StreamSummary } from "../../model/StreamSummary.js"
import { shortCutsOf } from "../../storage/internal/shortCuts.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { type StreamRecord, tailOf } from "../../storage/storedRecords.js"

const MOST_COUNTED = 100_000

const measure = Effect.fnUntraced(function*(store: Repositories, { firstPage, id, newestPage }: StreamRecord) {
  let bytes = 0
  for (let page = firstPage; page < (newestPage?.id ?? 0); page = PageId(page + 1)) {
    bytes += Option.getOrUndefined(yield* store.pages.get(id, page))?.bytes ?? 0
  }
  return { bytes, backlog: (yield* store.entities.getUnassigned(id, MOST_COUNTED)).length }
})

/** A stream's figures. */
export const summaryOf = Effect.fnUntraced(function*(store: Repositories, stream: StreamRecord) {
  const { newestPage, snapshot: latest } = stream
  const now = yield* Clock.currentTimeMillis
  const { backlog, bytes } = yield* shortCutsOf(store).measure?.(stream) ?? measure(store, stream)
  const source = stream.isCaptured ? capturesOf(store) : undefined
  const capture = source && (yield* source.get(stream.name))
  const earlier = (latest ? yield* store.snapshots.list(stream.id) : []).filter(({ expiresAt = 0, state }) =>
    state === "Superseded" && expiresAt > now
  )
  return {
    name: stream.name,
    contentType: stream.contentType,
    closed: stream.closed,
    retainedOffset: Offset.fromCount(stream.retainedOffset),
    nextOffset: Offset.fromCount(tailOf(stream)),
    bytes: bytes + (newestPage?.bytes ?? 0) + (latest?.bytes ?? 0),
    lastModified: newestPage && DateTime.unsafeMake(millisOfMicros(newestPage.lastModified)),
    backlog: backlog + (source && capture ? yield* source.backlog(capture) : 0),
    snapshots: [...latest ? [latest] : [], ...earlier.toSorted((a, b) => b.expiresAt! - a.expiresAt!)].map((
      snapshot
    ) => (
      {
        offset: Offset.fromCount(snapshot.offset),
        createdAt: DateTime.unsafeMake(snapshot.createdAt),
        bytes: snapshot.bytes
      }
    )),
    table: capture && `${capture.schema}.${capture.table}`,
    problem: stream.problem ?? (stream.seeding && "the stream has not been seeded yet")
  } satisfies StreamSummary
})

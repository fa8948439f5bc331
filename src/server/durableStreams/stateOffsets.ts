import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { generationOf } from "../../log/read/history.js"
import { readPart } from "../../log/snapshots/snapshotPages.js"
import { parseStored } from "../../log/snapshots/spillPartitions.js"
import { Offset } from "../../model/Offset.js"
import type { SnapshotRecord, StreamRecord } from "../../storage/storedRecords.js"
import { snapshotHeaderDecoder } from "../../wire/entities/entityHeaders.js"
import { Refusal } from "../exchange/Answer.js"
import { type Exchange, requireSeeded } from "../exchange/Exchange.js"
import { messagesOf } from "./stateMessages.js"

// A State client knows nothing of snapshots: it reads from `-1`, and goes on from each offset that it is given. The rows
// of a seed are not in the feed, so in a stream of many tables the offsets, which are opaque to it, lead through both:
//
// 1. `-1` is the first page of the latest snapshot.
// 2. `-1_{snapshot}_{page}` is a later page. It sorts after `-1` and before any digit, as the protocol asks.
// 3. `{20 digits}_{generation}` is a place in the feed. A new seed changes rows without entities, so a reader from an
//    earlier generation is refused.

const SNAPSHOT_OFFSET = /^-1_(\w+)_(\d{10})$/
const FEED_OFFSET = /^(\d{20})_(\w+)$/

/** A page of a snapshot that a reader is to get next. */
export interface SnapshotPlace {
  readonly snapshot: SnapshotRecord
  readonly part: number
}

const startAgain = (cause: string) =>
  new Refusal({ status: 410, detail: `${cause}; drop what you have, and read again from -1` })

/** The offset that a Durable Streams reader is given for a place in the feed. */
export const offsetAt = (stream: StreamRecord, count: number): string =>
  stream.hasTables ? `${Offset.fromCount(count)}_${generationOf(stream)}` : Offset.fromCount(count)

/** Fails if a stream of many tables is no longer of the generation that its reader started from. */
export const requireGeneration = (stream: StreamRecord, generation: string): Effect.Effect<void, Refusal> =>
  stream.hasTables && generationOf(stream) !== generation ? startAgain("the stream has been seeded again") : Effect.void

/** An offset without its generation, once that has been checked. */
export const plainOffset = (stream: StreamRecord, token: string): Effect.Effect<string, Refusal> => {
  const match = stream.hasTables ? FEED_OFFSET.exec(token) : null
  return match ? Effect.as(requireGeneration(stream, match[2]!), match[1]!) : Effect.succeed(token)
}

/** The latest snapshot or one in its grace period, by its ID. */
const findSnapshot = Effect.fnUntraced(function*({ server }: Exchange, stream: StreamRecord, id: string) {
  if (stream.snapshot?.id === id) return stream.snapshot
  const now = yield* Clock.currentTimeMillis
  const stored = yield* server.store.snapshots.list(stream.id)
  return stored.find((each) => each.id === id && each.state === "Superseded" && (each.expiresAt ?? 0) > now)
})

/** The page of a snapshot that an offset stands for, or undefined if it is an offset in the feed. */
export const snapshotPlaceOf = Effect.fnUntraced(function*(exchange: Exchange, stream: StreamRecord, token: string) {
  if (!stream.hasTables) return undefined
  if (token === "-1") {
    yield* requireSeeded(stream)
    const { snapshot } = stream
    return snapshot?.boundary === undefined ? undefined : { snapshot, part: 0 }
  }
  const [, id, part] = SNAPSHOT_OFFSET.exec(token) ?? []
  if (id === undefined) return undefined
  const snapshot = yield* findSnapshot(exchange, stream, id)
  if (snapshot?.boundary === undefined || Number(part) >= snapshot.parts) {
    return yield* startAgain("the snapshot that this offset is in has been removed")
  }
  yield* requireGeneration(stream, generationOf({ ...stream, snapshot }))
  return { snapshot, part: Number(part) }
})

/** The page that follows, unless this is the last. The feed then goes on from the snapshot's offset. */
export const placeAfter = ({ part, snapshot }: SnapshotPlace): SnapshotPlace | undefined =>
  part + 1 < snapshot.parts ? { snapshot, part: part + 1 } : undefined

/** The offset that a reader is given for a page of a snapshot. */
export const offsetOfPlace = ({ part, snapshot }: SnapshotPlace): string =>
  `-1_${snapshot.id}_${String(part).padStart(10, "0")}`

/** The records of a snapshot's page, as messages. */
export const messagesAtPlace = Effect.fnUntraced(
  function*(exchange: Exchange, stream: StreamRecord, { part, snapshot }: SnapshotPlace) {
    if (snapshot.parts === 0) return []
    const page = yield* readPart(exchange.server.store, stream, snapshot.id, part)
    const records = yield* parseStored(page, snapshot.boundary!, snapshotHeaderDecoder())
    return yield* messagesOf(exchange, stream, records)
  }
)

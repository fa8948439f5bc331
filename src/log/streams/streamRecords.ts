import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { randomBytes } from "../../internal/bytes.js"
import { type RepositoryError, StreamError } from "../../model/errors.js"
import { PageId, StreamId } from "../../model/ids.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"

/** What a stream is created with. */
export type StreamConfig = Pick<StreamRecord, "contentType" | "ttlSeconds" | "expiresAt" | "seeding" | "hasTables">

/** Whether a stream's time is up. */
export const isExpired = ({ expiresAt = Infinity }: StreamRecord, now: number): boolean => expiresAt <= now

/** The stream of this name, unless it is missing or has expired. */
export const findStream = (
  store: Repositories,
  name: string
): Effect.Effect<StreamRecord | undefined, RepositoryError> =>
  Effect.flatMap(store.streams.get(name), (found) =>
    Option.isNone(found) || found.value.expiresAt === undefined
      ? Effect.succeed(Option.getOrUndefined(found))
      : Effect.map(Clock.currentTimeMillis, (now) => isExpired(found.value, now) ? undefined : found.value))

/** The error for a stream that is missing or has expired. */
export const streamNotFound = (name: string): StreamError =>
  new StreamError({ stream: name, reason: "NotFound", detail: "there is no such stream" })

/** Like `findStream`, but a missing stream is an error. */
export const requireStream = (
  store: Repositories,
  name: string
): Effect.Effect<StreamRecord, StreamError | RepositoryError> =>
  Effect.flatMap(
    findStream(store, name),
    (stream) => stream ? Effect.succeed(stream) : Effect.fail(streamNotFound(name))
  )

/** When the sweeper next has work on a stream, or Infinity. */
const sweepTimeOf = (stream: StreamRecord) => {
  const { deleted, expiresAt = Infinity, firstPage, firstStoredPage, journal, keepUntil = 0 } = stream
  if (deleted || journal) return 0
  const hasTrimmedPages = firstStoredPage < firstPage
  return hasTrimmedPages ? Math.min(expiresAt, keepUntil) : expiresAt
}

/** Saves a stream's next revision. Call it in the stream's exclusive section. */
export const saveStream = (store: Repositories, stream: StreamRecord): Effect.Effect<StreamRecord, RepositoryError> => {
  const due = sweepTimeOf(stream)
  const saved = { ...stream, revision: stream.revision + 1, sweepAt: due === Infinity ? undefined : due }
  return Effect.as(Effect.uninterruptible(store.streams.save(saved)), saved)
}

/** A stream with its sliding expiry renewed. It gets up to 5% more, so that most reads need not write. */
export const touched = (stream: StreamRecord, now: number): StreamRecord => {
  const { expiresAt = 0, ttlSeconds } = stream
  if (ttlSeconds === undefined || expiresAt >= now + ttlSeconds * 1000) return stream
  return { ...stream, expiresAt: now + ttlSeconds * 1050 }
}

/** 53 random bits, which is as many as a number holds exactly. */
const freshStreamId = () => StreamId(Number(new DataView(randomBytes(8).buffer).getBigUint64(0) >> 11n))

/** An empty stream that has not been saved. */
export const newStream = (name: string, config: StreamConfig, now: number): StreamRecord =>
  touched({
    id: freshStreamId(),
    name,
    deleted: false,
    revision: 0,
    contentType: config.contentType,
    ttlSeconds: config.ttlSeconds,
    expiresAt: config.expiresAt,
    seeding: config.seeding,
    ...config.hasTables && { hasTables: true },
    closed: false,
    timeFloor: -1,
    firstPage: PageId(0),
    firstStoredPage: PageId(0),
    retainedOffset: 0
  }, now)

/** Says that a seed is due, and that nobody is making it. */
export const UNSEEDED = { owner: "", until: 0 }

import * as Arr from "effect/Array"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { randomBytes } from "../../internal/bytes.js"
import { type RepositoryError, StreamError } from "../../model/errors.js"
import { streamShortCutsOf } from "../../storage/internal/shortCuts.js"
import { type Repositories, sourceOf } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { blankStream, streamIdFrom } from "./blankStream.js"
import {
  hasHead,
  headNameOf,
  isFedTenant,
  ownRecordOf,
  shortRecordOf,
  streamUnder,
  type TenantRecord
} from "./tenantStreams.js"

/** What a stream is created with. */
export type StreamConfig = Pick<StreamRecord, "contentType" | "ttlSeconds" | "expiresAt" | "seeding" | "hasTables">

/** Whether a stream's time is up. */
export const isExpired = ({ expiresAt = Infinity }: StreamRecord, now: number): boolean => expiresAt <= now

type Found<A> = Effect.Effect<A, RepositoryError>

/** The stored records of these names. None is older than one that comes before it. */
const storedUnder = (store: Repositories, names: ReadonlyArray<string>): Found<ReadonlyMap<string, StreamRecord>> =>
  Effect.map(
    streamShortCutsOf(store)?.getMany(names)
      ?? Effect.map(Effect.forEach(names, (name) => store.streams.get(name)), Arr.getSomes),
    (streams) => new Map(streams.map((stream) => [stream.name, stream]))
  )

/** The streams of these names, which are all in one bucket, as its tenants if it has a head. */
export const findInBucket = (
  store: Repositories,
  names: ReadonlyArray<string>
): Found<ReadonlyArray<StreamRecord | undefined>> => {
  const [first] = names
  if (first === undefined) return Effect.succeed([])
  const head = headNameOf(first)
  return Effect.map(
    storedUnder(store, [head, ...names]),
    (stored) => names.map((name) => streamUnder(stored.get(head), name, stored.get(name)))
  )
}

/** The same under a head's record that is at hand. It may have changes that are yet to be saved. */
export const findUnderHead = (
  store: Repositories,
  head: StreamRecord,
  names: ReadonlyArray<string>
): Found<ReadonlyArray<StreamRecord>> =>
  Effect.map(
    storedUnder(store, names),
    (stored) => names.flatMap((name) => streamUnder(head, name, stored.get(name)) ?? [])
  )

/** The stream of this name, even if it has expired. */
export const findEvenIfExpired = (store: Repositories, name: string): Found<StreamRecord | undefined> =>
  Effect.flatMap(store.streams.get(name), (found) => {
    const mayBeTenant = Option.isSome(found) ? isFedTenant(found.value) : sourceOf(store) !== undefined
    return mayBeTenant
      ? Effect.map(findInBucket(store, [name]), ([stream]) => stream)
      : Effect.succeed(Option.getOrUndefined(found))
  })

/** The stream of this name, unless it is missing or has expired. */
export const findStream = (store: Repositories, name: string): Found<StreamRecord | undefined> =>
  Effect.flatMap(findEvenIfExpired(store, name), (found) =>
    found?.expiresAt === undefined
      ? Effect.succeed(found)
      : Effect.map(Clock.currentTimeMillis, (now) => isExpired(found, now) ? undefined : found))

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

const nextRevisionOf = (stream: StreamRecord): StreamRecord => {
  const due = sweepTimeOf(stream)
  return { ...stream, revision: stream.revision + 1, sweepAt: due === Infinity ? undefined : due }
}

/** Saves a stream's next revision. Call it in the stream's exclusive section. */
export const saveStream = (store: Repositories, stream: StreamRecord): Effect.Effect<StreamRecord, RepositoryError> => {
  // Only its first row stores a tenant, and nothing else can make it differ from an empty one.
  if (hasHead(stream) && !stream.isStored) return Effect.succeed(stream)
  const saved = nextRevisionOf(stream)
  return Effect.as(Effect.uninterruptible(store.streams.save(hasHead(saved) ? ownRecordOf(saved) : saved)), saved)
}

/** Saves the next revision of each tenant, whether it was stored or not. Call it in their head's exclusive section. */
export const saveTenants = (
  store: Repositories,
  tenants: ReadonlyArray<TenantRecord>
): Effect.Effect<void, RepositoryError> => {
  const records = tenants.map((tenant) => nextRevisionOf(shortRecordOf(tenant)))
  return streamShortCutsOf(store)?.saveCaptured(records)
    ?? Effect.forEach(records, (record) => store.streams.save(record), { discard: true })
}

/** A stream with its sliding expiry renewed. It gets up to 5% more, so that most reads need not write. */
export const touched = (stream: StreamRecord, now: number): StreamRecord => {
  const { expiresAt = 0, ttlSeconds } = stream
  if (ttlSeconds === undefined || expiresAt >= now + ttlSeconds * 1000) return stream
  return { ...stream, expiresAt: now + ttlSeconds * 1050 }
}

/** An empty stream that has not been saved. */
export const newStream = (name: string, config: StreamConfig, now: number): StreamRecord =>
  touched({
    ...blankStream(streamIdFrom(randomBytes(8)), name, config.contentType),
    ttlSeconds: config.ttlSeconds,
    expiresAt: config.expiresAt,
    seeding: config.seeding,
    ...config.hasTables && { hasTables: true }
  }, now)

/** Says that a seed is due, and that nobody is making it. */
export const UNSEEDED = { owner: "", until: 0 }

import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import { encodeUtf8, randomToken, toHex, totalLength } from "../../internal/bytes.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { type RepositoryError, StreamError } from "../../model/errors.js"
import { SnapshotId } from "../../model/ids.js"
import { partShortCutsOf } from "../../storage/internal/shortCuts.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { SnapshotRecord, StreamRecord } from "../../storage/storedRecords.js"
import { sectionOf, withStream } from "../append/recovery.js"
import type { GraceOptions } from "../LogOptions.js"
import { newestMark } from "../read/history.js"
import { trimmed } from "../read/logReads.js"
import { asSeeded, refuseIfHasSource } from "../streams/streamAccess.js"
import { saveStream, streamNotFound } from "../streams/streamRecords.js"

/** A draft that shows no sign of life for this long was left by a crash, and is removed. */
const LEASE_MILLIS = 60 * 60 * 1000
/** Keeps an infinite grace period a whole number that every store can hold. */
const LONGEST_GRACE_MILLIS = 1e15
/** A larger page is not compressed until the one before is stored, to bound the memory. */
const LARGEST_QUEUED_BYTES = 4 * 1024 * 1024

/** A snapshot that is being written and that nobody can see. */
export interface Draft {
  readonly record: () => SnapshotRecord
  /** Stores the next parts, in one commit where the store has them, and returns the number of the first. */
  readonly addParts: (parts: ReadonlyArray<Uint8Array>) => Effect.Effect<number, RepositoryError>
  /** Starts to store the next part. One is made, one compressed and one written at a time, and they land in order. */
  readonly addPage: (page: Uint8Array) => Effect.Effect<void, RepositoryError>
  /** Waits for the last page. */
  readonly pagesStored: Effect.Effect<void, RepositoryError>
}

/** What a snapshot is of. */
export type DraftOptions = Pick<SnapshotRecord, "offset" | "createdAt" | "contentType" | "boundary">

/** SHA-256 in hexadecimal. */
export const sha256 = (bytes: Uint8Array): Effect.Effect<string> =>
  Effect.promise(async () => toHex(new Uint8Array(await crypto.subtle.digest("SHA-256", bytes))))

/** A digest of a content type and the digests of the content's parts. */
export const digestOf = (contentType: string, parts: ReadonlyArray<string>): Effect.Effect<string> =>
  sha256(encodeUtf8([contentType, ...parts].join("\n")))

const conflict = (stream: StreamRecord, detail: string) =>
  new StreamError({ stream: stream.name, reason: "Conflict", detail })

const storedState = (store: Repositories, { id, stream }: SnapshotRecord) =>
  Effect.map(store.snapshots.list(stream), (all) => all.find((snapshot) => snapshot.id === id))

/**
 * Removes a snapshot, unless it is the visible one or `keep` objects to its stored state. It is marked first, under
 * the lock, so that it cannot be published half removed.
 */
export const discardSnapshot = (
  store: Repositories,
  snapshot: SnapshotRecord,
  keep: (stored: SnapshotRecord) => boolean
): Effect.Effect<void, RepositoryError> => {
  const streamNow = Effect.map(store.streams.getById(snapshot.stream), Option.getOrUndefined)
  const mark = Effect.gen(function*() {
    const stream = yield* streamNow
    if (stream?.snapshot?.id === snapshot.id && !stream.deleted) {
      return yield* Effect.as(store.snapshots.save(stream.snapshot), false)
    }
    const stored = yield* storedState(store, snapshot)
    if (stored && keep(stored)) return false
    return yield* Effect.as(store.snapshots.save({ ...snapshot, state: "Discarded", expiresAt: 0 }), true)
  })
  return streamNow.pipe(
    Effect.flatMap((stream) => stream ? sectionOf(store, stream)(mark) : mark),
    Effect.flatMap((isMarked) => isMarked ? store.snapshots.remove(snapshot.id) : Effect.void)
  )
}

/** Runs `use` with a new draft, and removes the draft afterwards unless it was published. */
export const withDraft = <A, E, R>(
  store: Repositories,
  stream: StreamRecord,
  options: DraftOptions,
  use: (draft: Draft) => Effect.Effect<A, E, R>
): Effect.Effect<A, E | RepositoryError, R> =>
  Effect.flatMap(Clock.currentTimeMillis, (startedAt) => {
    const id = SnapshotId(randomToken())
    let expiresAt = startedAt + LEASE_MILLIS
    let parts = 0
    let bytes = 0
    const record = (): SnapshotRecord => (
      { ...options, id, stream: stream.id, state: "Writing", expiresAt, digest: id, parts, bytes }
    )
    // Only a draft that is still there is renewed, so publishing notices one that was swept.
    const renew = Effect.flatMap(
      Clock.currentTimeMillis,
      (now) =>
        expiresAt - now > LEASE_MILLIS * 0.9 ? Effect.void : store.coordinator.exclusive([stream.name])(
          Effect.flatMap(storedState(store, record()), (stored) => {
            expiresAt = now + LEASE_MILLIS
            return stored?.state === "Writing" ? store.snapshots.save(record()) : Effect.void
          })
        )
    )
    /** Counts parts in, and gives the number of the first. */
    const reserve = (added: ReadonlyArray<Uint8Array>) => {
      bytes += totalLength(added)
      const first = parts
      parts += added.length
      return first
    }
    // A section that locks no stream is just a transaction.
    const commit = (save: Effect.Effect<unknown, RepositoryError>) =>
      Effect.uninterruptible(Effect.zipRight(renew, store.coordinator.exclusive([])(save)))
    const addParts = (added: ReadonlyArray<Uint8Array>) =>
      Effect.suspend(() => {
        const first = reserve(added)
        const save = Effect.forEach(added, (part, index) => store.snapshots.savePart(id, first + index, part))
        return Effect.as(Effect.zipRight(commit(save), yieldToEventLoop), first)
      })

    let storing: Fiber.Fiber<unknown, RepositoryError> = Fiber.void
    let storingEarlier = storing
    const pagesStored = Effect.suspend(() => Effect.asVoid(Fiber.join(storing)))
    const shortCuts = partShortCutsOf(store)
    const addPage = Effect.fnUntraced(function*(page: Uint8Array) {
      if (!shortCuts) return yield* Effect.asVoid(addParts([page]))
      yield* Fiber.join(page.length > LARGEST_QUEUED_BYTES ? storing : storingEarlier)
      const earlier = storing
      const save = shortCuts.preparePart(id, reserve([page]), page).pipe(
        Effect.ensuring(Fiber.await(earlier)),
        Effect.zipLeft(Fiber.join(earlier)),
        Effect.flatMap(commit)
      )
      storingEarlier = earlier
      // A daemon, because the calling fiber may end first. The draft waits for it before it goes.
      storing = yield* Effect.forkDaemon(save)
      yield* yieldToEventLoop
    })

    return Effect.uninterruptible(store.snapshots.save(record())).pipe(
      Effect.zipRight(Effect.suspend(() => use({ record, addParts, addPage, pagesStored }))),
      Effect.ensuring(Effect.suspend(() => Fiber.await(storing))),
      // If this fails too, the sweeper finishes the job when the lease ends.
      Effect.ensuring(
        Effect.ignore(Effect.suspend(() => discardSnapshot(store, record(), ({ state }) => state === "Superseded")))
      )
    )
  })

/** Fails unless a snapshot at this offset may become the stream's latest. */
export const checkSnapshotOffset = (
  stream: StreamRecord,
  offset: number,
  tail: number
): Effect.Effect<void, StreamError> => {
  if (offset < stream.retainedOffset) return Effect.fail(trimmed(stream))
  if (offset > tail) return Effect.fail(conflict(stream, "the snapshot's offset is past the end of the stream"))
  if (offset < (stream.snapshot?.offset ?? 0)) return Effect.fail(conflict(stream, "a later snapshot is published"))
  return Effect.void
}

/** A stream that has a source takes only seeds that were read from it, and pages that were folded from its feed. */
const agreesWithSource = (draft: SnapshotRecord) =>
  Boolean(draft.isSeeded ? draft.table ?? draft.describesTables : draft.boundary)

/** Where a snapshot's records come from. One that is folded from another has that one's origin. */
const originOf = (snapshot: SnapshotRecord | undefined) => ({
  isSeeded: snapshot?.isSeeded,
  table: snapshot?.table,
  describesTables: snapshot?.describesTables
})

/** Starts the grace period of a snapshot that is being replaced. */
export const supersede = Effect.fnUntraced(
  function*(store: Repositories, snapshot: SnapshotRecord, options: GraceOptions) {
    const grace = Math.min(Duration.toMillis(options.snapshotGrace ?? "1 hour"), LONGEST_GRACE_MILLIS)
    const now = yield* Clock.currentTimeMillis
    yield* store.snapshots.save({ ...snapshot, state: "Superseded", expiresAt: Math.ceil(now + grace) })
  }
)

/**
 * Makes a draft the stream's latest snapshot. `decide` sees the stream under its lock; it may fail, or return a
 * snapshot to keep instead. `isNewStart` says whether the draft holds what the feed does not explain, so that replicas
 * have to load it.
 */
export const publishDraft = <E>(
  store: Repositories,
  name: string,
  draft: SnapshotRecord,
  options: GraceOptions,
  decide: (stream: StreamRecord) => Effect.Effect<SnapshotRecord | undefined, E>,
  isNewStart: (latest: SnapshotRecord | undefined) => boolean = () => false
): Effect.Effect<SnapshotRecord, E | StreamError | RepositoryError> =>
  withStream(store, name, (stream) =>
    Effect.uninterruptible(Effect.gen(function*() {
      if (stream.id !== draft.stream) return yield* streamNotFound(name)
      if (!agreesWithSource(draft)) yield* refuseIfHasSource(stream)
      const kept = yield* decide(stream)
      if (kept) return kept
      const stored = yield* storedState(store, draft)
      if (stored?.state !== "Writing") {
        return yield* conflict(stream, "the snapshot made no progress for an hour and was removed")
      }
      if (stream.snapshot) yield* supersede(store, stream.snapshot, options)
      const next = draft.isSeeded ? asSeeded(stream) : stream
      const snapshot: SnapshotRecord = {
        ...draft,
        state: "Visible",
        expiresAt: undefined,
        generation: isNewStart(stream.snapshot) ? draft.id : stream.snapshot?.generation,
        ...originOf(draft.isSeeded ? draft : stream.snapshot),
        history: newestMark(next)
      }
      yield* saveStream(store, { ...next, snapshot })
      return snapshot
    })))

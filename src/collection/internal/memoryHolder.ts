// Collections in memory. A batch is decoded for each of them first, which may take time or fail, and is then shown in
// all of them in one synchronous step.
import * as Effect from "effect/Effect"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { FeedEntity } from "../../model/Entity.js"
import { keyedBodies } from "../../records/internal/resolveRecords.js"
import { withInternals } from "../../replication/run/sinkInternals.js"
import type { HeldRecords, MemoryParts, RecordHolder } from "./holders.js"
import { makeMemoryTable, type ShownRecords } from "./memoryTable.js"
import type { Descriptions } from "./sharedStream.js"

const ALL_READERS = 2 ** 30

/** Lets many read at once, or one commit. A commit that waits keeps new readers out, so that it gets its turn. */
const makeReadLock = () => {
  const entrance = Effect.unsafeMakeSemaphore(1).withPermits(1)
  const readers = Effect.unsafeMakeSemaphore(ALL_READERS)
  return {
    reading: <A, E, R>(effect: Effect.Effect<A, E, R>) =>
      Effect.zipRight(entrance(Effect.void), readers.withPermits(1)(effect)),
    committing: <A, E, R>(effect: Effect.Effect<A, E, R>) => entrance(readers.withPermits(ALL_READERS)(effect))
  }
}

/** A holder whose records can also be read without running an effect. */
export interface MemoryHolder<A> extends RecordHolder<A> {
  readonly records: ReadonlyArray<HeldRecords<A> & { readonly shown: () => ShownRecords<A> }>
}

/** Keeps a replica's collections in memory. */
export const makeMemoryHolder = <A>({ hubs, members, view }: MemoryParts<A>): MemoryHolder<A> => {
  const tables = members.map((member, place) => makeMemoryTable(member, () => hubs.isWatched(place)))
  const lock = makeReadLock()
  const alone = <B, E>(commit: Effect.Effect<B, E>) => lock.committing(hubs.alone(commit))
  const inEach = <B, E>(run: (table: (typeof tables)[number], place: number) => Effect.Effect<B, E>) =>
    Effect.forEach(tables, run)
  /** As of the last entity that has arrived. */
  let descriptions: Descriptions = new Map()
  let hasCaughtUp = false

  // Until the first catch-up ends, a later change may still bring a table or correct a record, so nothing is said of those.
  const checkTables = Effect.suspend(() => hasCaughtUp ? view.check(descriptions) : Effect.void)

  const sortAndNoteDescriptions = Effect.fnUntraced(function*(changes: ReadonlyArray<FeedEntity>) {
    const sorted = yield* view.sortChanges(changes)
    for (const [place, description] of yield* view.descriptionsIn(changes)) descriptions.set(place, description)
    return sorted
  })

  const foldIntoSnapshot = Effect.fnUntraced(function*(changes: ReadonlyArray<FeedEntity>) {
    const sorted = yield* sortAndNoteDescriptions(changes)
    yield* inEach((table, place) => table.foldIntoSnapshot(sorted[place]!))
  })

  const applyChanges = Effect.fnUntraced(function*(changes: ReadonlyArray<FeedEntity>, checkpoint: Checkpoint) {
    const sorted = yield* sortAndNoteDescriptions(changes)
    const commits = yield* inEach((table, place) => table.prepareChanges(sorted[place]!, checkpoint))
    if (checkpoint.midTransaction) return
    yield* checkTables
    if (hasCaughtUp) yield* inEach((table) => table.reportUnfinished)
    hubs.publish(commits.map((commit) => commit()), false)
  }, (effect) => alone(effect))

  const commitSnapshot = Effect.fnUntraced(function*(checkpoint: Checkpoint) {
    yield* checkTables
    const prepared = yield* inEach((table) => table.prepareSnapshot(checkpoint))
    if (hasCaughtUp) yield* Effect.forEach(prepared, ({ report }) => report)
    hubs.publish(prepared.map(({ commit }) => commit()), true)
  }, (effect) => alone(effect))

  const sink: RecordHolder<A>["sink"] = {
    // Every table takes every commit, so they all have the same checkpoint.
    checkpoint: Effect.map(inEach(({ replica }) => replica.beginRun), ([checkpoint]) => checkpoint!),
    beginSnapshot: Effect.asVoid(inEach(({ replica }) => replica.beginSnapshot)),
    addRecords: Effect.fnUntraced(function*(entities) {
      const sorted = yield* view.sortRecords(yield* keyedBodies({}, entities))
      yield* inEach((table, place) => table.stage(sorted[place]!))
    }),
    commitSnapshot,
    applyChanges
  }

  return {
    sink: withInternals(sink, {
      peek: tables[0]!.replica.internals.peek,
      restate: (checkpoint) => Effect.asVoid(inEach(({ replica }) => replica.internals.restate(checkpoint))),
      takesRecordsAtOnce: true,
      // A snapshot may be old or empty, and readers would see records go that the source still has.
      gather: { isWanted: () => hasCaughtUp, fold: foldIntoSnapshot },
      describe: (snapshot) =>
        Effect.map(view.describe(snapshot), (described) => {
          descriptions = described
        })
    }),
    records: tables,
    atOneInstant: lock.reading,
    onUpToDate: Effect.gen(function*() {
      if (hasCaughtUp) return
      hasCaughtUp = true
      yield* checkTables
      yield* inEach((table) => table.reportShown)
    })
  }
}

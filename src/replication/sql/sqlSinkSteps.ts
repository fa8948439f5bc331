// The steps that every SQL sink shares. Each is one transaction that also checks who owns the replica. What has not
// arrived whole, a snapshot or a very large transaction, waits in the staging table, where no reader of the replica sees it.
import type { SqlError } from "@effect/sql/SqlError"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import type { SinkDatabase } from "../../database/Database.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { Entity, FeedEntity, SnapshotEntityHeader } from "../../model/Entity.js"
import type { MemoryBody } from "../../model/internal/bodyMemory.js"
import type { ReplicaSink } from "../ReplicaSink.js"
import { type SinkInternals, withInternals } from "../run/sinkInternals.js"
import type { SqlSinkError } from "../SqlSinkTypes.js"
import type { Bookkeeping } from "./bookkeeping.js"
import { type ReplicaState, replicaState } from "./replicaState.js"
import { type RecordTable, recordTable } from "./replicaTables.js"
import { isRefusedBySql, isTransient } from "./sqlAttempts.js"
import { packBatch, unpackBatch } from "./stagedBatches.js"

/** What a SQL sink is made of. */
export interface SinkParts {
  readonly names: Bookkeeping
  readonly state: ReplicaState
  readonly staging: RecordTable
}

/** The parts of the sink that has these tables. */
export const sinkParts = (database: SinkDatabase, names: Bookkeeping): SinkParts => ({
  names,
  state: replicaState(database, names),
  staging: recordTable(database, names.staging)
})

/** Whole transactions of the source. They are several batches only if one of them is very large. */
export interface Batches {
  readonly count: number
  readonly all: Stream.Stream<ReadonlyArray<FeedEntity>, SqlSinkError>
}

/** The database has refused the last values of a batch. It may still take the source's own steps. */
export class Refused extends Data.TaggedError("Refused")<{ readonly error: SqlError }> {}

/** Marks the failures of a write for which the source's own steps are worth a try. */
export const markRefusal = <A, E>(write: Effect.Effect<A, E>): Effect.Effect<A, E | Refused> =>
  Effect.mapError(write, (error) => isRefusedBySql(error) ? new Refused({ error }) : error)

type Step<E, R, A = unknown> = Effect.Effect<A, E | SqlSinkError, R>

/** Where a SQL sink keeps its records. Every operation but `beforeReplace` runs in the sink's transaction. */
export interface SinkTable<E, R> {
  /** Whether the table still holds what the checkpoint says. It is asked at the start of a run. */
  readonly isCurrent: Step<E, R, boolean>
  readonly beginSnapshot: Step<E, R>
  readonly addRecords: (records: ReadonlyArray<Entity<SnapshotEntityHeader>>) => Step<E, R>
  readonly beforeReplace: Step<E, R>
  /** Makes the table equal to the snapshot. */
  readonly replace: Step<E, R>
  /** What to fail with if `replace` fails, or its commit does, as it may for a deferred constraint. */
  readonly replaceFailure?: (error: E | SqlSinkError) => E | SqlSinkError
  /** Writes only each key's last value. */
  readonly apply: (batches: Batches) => Step<E | Refused, R>
  /** Writes one change at a time. */
  readonly applyInOrder: (batches: Batches) => Step<E | Refused, R>
  /** What to fail with if neither way of applying has worked. */
  readonly applyFailure?: (error: E | SqlSinkError) => E | SqlSinkError
}

/** So much of an unfinished transaction waits in memory, since the way through the staging table doubles its cost. */
const MOST_HELD_BYTES = 32 * 1024 * 1024

/** A batch of an unfinished transaction. Unless it is held here, the staging table has it under its index. */
interface Unfinished {
  readonly checkpoint: Checkpoint
  readonly held: MemoryBody | undefined
}

/** A sink on a table. */
export const makeSqlSink = <E, R>(
  { staging, state }: SinkParts,
  table: SinkTable<E, R>,
  internals: Partial<SinkInternals<E | SqlSinkError, R>> = {}
): ReplicaSink<E | SqlSinkError, R> => {
  let unfinished: ReadonlyArray<Unfinished> = []
  const forgetUnfinished = Effect.sync(() => {
    unfinished = []
  })

  const keepAside = Effect.fnUntraced(function*(changes: ReadonlyArray<FeedEntity>, checkpoint: Checkpoint) {
    const packed = yield* packBatch(changes)
    const heldBytes = unfinished.reduce((sum, { held }) => sum + (held?.contentLength ?? 0), packed.contentLength)
    const isHeld = heldBytes <= MOST_HELD_BYTES
    if (!isHeld) yield* state.step(undefined, staging.write(new Map([[String(unfinished.length), packed]])))
    unfinished = [...unfinished, { checkpoint, held: isHeld ? packed : undefined }]
  })

  const takeBack = ([index, { checkpoint, held }]: readonly [number, Unfinished]) => {
    const load = held
      ? Effect.succeed(held)
      : Effect.map(staging.load([String(index)]), (found) => found.get(String(index)))
    return Effect.flatMap(load, (packed) => unpackBatch(packed, checkpoint))
  }

  const finish = (changes: ReadonlyArray<FeedEntity>, checkpoint: Checkpoint) => {
    const batches: Batches = {
      count: unfinished.length + 1,
      all: Stream.concat(
        Stream.mapEffect(Stream.fromIterable([...unfinished.entries()]), takeBack),
        Stream.make(changes)
      )
    }
    const clearStaging = unfinished.some(({ held }) => !held) ? staging.clear : Effect.void
    const attempt = (apply: SinkTable<E, R>["apply"]) =>
      state.step(checkpoint, Effect.zipRight(apply(batches), clearStaging))
    const isRefused = (error: unknown) => error instanceof Refused
    return attempt(table.apply).pipe(
      Effect.catchIf(isRefused, () => attempt(table.applyInOrder)),
      Effect.mapError((error) => isRefused(error) ? error.error : error),
      Effect.mapError((error) => table.applyFailure?.(error) ?? error),
      Effect.zipRight(forgetUnfinished)
    )
  }

  const resumePoint = Effect.fnUntraced(function*(checkpoint: Option.Option<Checkpoint>) {
    yield* staging.clear
    if (Option.isNone(checkpoint) || (yield* state.needsReload)) return Option.none()
    if (yield* table.isCurrent) return checkpoint
    yield* state.setNeedsReload(true)
    return Option.none()
  })

  const sink: ReplicaSink<E | SqlSinkError, R> = {
    checkpoint: Effect.zipLeft(state.claim(resumePoint), forgetUnfinished),
    beginSnapshot: Effect.zipRight(
      state.step(undefined, Effect.zipRight(staging.clear, table.beginSnapshot)),
      forgetUnfinished
    ),
    addRecords: (records) => state.step(undefined, Effect.suspend(() => table.addRecords(records))),
    commitSnapshot: (checkpoint) =>
      Effect.zipRight(
        table.beforeReplace,
        state.step(checkpoint, Effect.all([table.replace, staging.clear, state.setNeedsReload(false)])).pipe(
          Effect.mapError((error) => table.replaceFailure?.(error) ?? error)
        )
      ),
    applyChanges: (changes, checkpoint) =>
      Effect.suspend(() => checkpoint.midTransaction ? keepAside(changes, checkpoint) : finish(changes, checkpoint)),
    isTransient
  }
  return withInternals<typeof sink, E | SqlSinkError, R>(sink, {
    ...internals,
    peek: state.peek,
    restate: (checkpoint) => state.step(checkpoint, Effect.void)
  })
}

import type { PlatformError } from "@effect/platform/Error"
import * as KeyValueStore from "@effect/platform/KeyValueStore"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { ParseError } from "effect/ParseResult"
import { copyBytes } from "../internal/bytes.js"
import type { Body } from "../model/Body.js"
import { Checkpoint } from "../model/Checkpoint.js"
import type { Entity, FeedEntity, SnapshotEntityHeader } from "../model/Entity.js"
import type { BodyError, FoldError } from "../model/errors.js"
import { type MemoryBody, wrapBytes } from "../model/internal/bodyMemory.js"
import { resolveChanges, resolveRecords } from "../records/internal/resolveRecords.js"
import type { RecordOptions } from "../records/RecordOptions.js"
import { MemoryReplica } from "./run/MemoryReplica.js"
import { withInternals } from "./run/sinkInternals.js"

/** Where a replica is kept. A run reads the checkpoint, perhaps loads a snapshot, and then applies changes. */
export interface ReplicaSink<E = never, R = never> {
  /** The checkpoint that was last stored. It is read once, at the start of a run. */
  readonly checkpoint: Effect.Effect<Option.Option<Checkpoint>, E, R>
  /** A snapshot is coming. Forget any that was begun before and not committed. */
  readonly beginSnapshot: Effect.Effect<void, E, R>
  /** Some of the snapshot's records, in no particular order. */
  readonly addRecords: (records: ReadonlyArray<Entity<SnapshotEntityHeader>>) => Effect.Effect<void, E, R>
  /** The snapshot is whole. Replace everything with it and store the checkpoint, as one step. */
  readonly commitSnapshot: (checkpoint: Checkpoint) => Effect.Effect<void, E, R>
  /**
   * Apply the changes in order and store the checkpoint, as one step. To show whole transactions only, keep aside a
   * batch whose checkpoint is `midTransaction`, and forget such batches at `checkpoint` and `beginSnapshot`.
   */
  readonly applyChanges: (changes: ReadonlyArray<FeedEntity>, checkpoint: Checkpoint) => Effect.Effect<void, E, R>
  /** Whether a step that failed so may succeed later, and is safe to repeat. A follower then repeats it until it does. */
  readonly isTransient?: (error: unknown) => boolean
}

/** A replica in memory. */
export interface MemorySink extends ReplicaSink<FoldError | BodyError> {
  /** One record. */
  readonly get: (key: string) => Effect.Effect<Option.Option<Body>>
  /** A copy of all records, by key. */
  readonly records: Effect.Effect<ReadonlyMap<string, Body>>
}

/** What to do with data when only the checkpoint is kept for you. Each may see the same data again after a crash. */
export interface AtLeastOnceOptions<E, R> {
  /** The checkpoint's key in the `KeyValueStore`. */
  readonly key: string
  /** Runs before a snapshot's records, which replace everything that came before. */
  readonly onReset: Effect.Effect<unknown, E, R>
  readonly onRecords: (records: ReadonlyArray<Entity<SnapshotEntityHeader>>) => Effect.Effect<unknown, E, R>
  readonly onChanges: (changes: ReadonlyArray<FeedEntity>) => Effect.Effect<unknown, E, R>
}

/** A copy, so that a small record does not keep a whole network chunk alive. */
const detached = (body: MemoryBody) => wrapBytes(copyBytes(body.pieces()), body.contentType)

const makeMemory = (options: RecordOptions): MemorySink => {
  const replica = new MemoryReplica<MemoryBody, Map<string, MemoryBody>>(() => new Map())
  const bodiesToPatch = Effect.succeed({ get: (key: string) => replica.latest(key) })
  const sink: MemorySink = {
    checkpoint: replica.beginRun,
    beginSnapshot: replica.beginSnapshot,
    addRecords: (entities) =>
      Effect.map(resolveRecords(options, entities), (records) => {
        for (const [key, body] of records) replica.stage(key, detached(body))
      }),
    commitSnapshot: (checkpoint) =>
      Effect.map(replica.collectStaged, (records) => replica.commitSnapshot(records, checkpoint)),
    applyChanges: (changes, checkpoint) =>
      Effect.map(resolveChanges(options, changes, () => bodiesToPatch), (changed) => {
        const writes = Array.from(changed, ([key, body]) => [key, body && detached(body)] as const)
        if (checkpoint.midTransaction) {
          for (const [key, body] of writes) replica.unfinished.set(key, body)
        } else {
          replica.commitTransaction([...replica.unfinished, ...writes], checkpoint)
        }
      }),
    get: (key) => Effect.sync(() => Option.fromNullable(replica.records.get(key))),
    records: Effect.sync(() => new Map(replica.records))
  }
  return withInternals(sink, replica.internals)
}

/**
 * Makes sinks. The SQL one is `SqlSink`, in `effect-datareplication/sql`.
 *
 * @example
 * ```ts
 * import { Console } from "effect"
 * import { ReplicaSink } from "effect-datareplication"
 *
 * export const logger = ReplicaSink.atLeastOnce({
 *   key: "products",
 *   onReset: Console.log("starting again"),
 *   onRecords: (records) => Console.log(records.length, "records"),
 *   onChanges: (changes) => Console.log(changes.length, "changes")
 * })
 * ```
 */
export const ReplicaSink = {
  /** An empty replica in memory. Readers never see half a snapshot or half a transaction. */
  memory: (options: RecordOptions = {}): Effect.Effect<MemorySink> => Effect.sync(() => makeMemory(options)),

  /** Runs your handlers, and after each batch stores the checkpoint in the `KeyValueStore`. */
  atLeastOnce: <E = never, R = never>(
    options: AtLeastOnceOptions<E, R>
  ): Effect.Effect<ReplicaSink<E | PlatformError | ParseError, R>, never, KeyValueStore.KeyValueStore> =>
    Effect.map(KeyValueStore.KeyValueStore, (store) => {
      const { key, onChanges, onRecords, onReset } = options
      const checkpoints = store.forSchema(Checkpoint)
      const removeCheckpoint = Effect.whenEffect(store.remove(key), store.has(key))
      const sink: ReplicaSink<E | PlatformError | ParseError, R> = {
        checkpoint: checkpoints.get(key),
        // The checkpoint is removed first, so that a crash within the snapshot starts it again.
        beginSnapshot: Effect.asVoid(Effect.zipRight(removeCheckpoint, onReset)),
        addRecords: (records) => Effect.asVoid(onRecords(records)),
        commitSnapshot: (checkpoint) => checkpoints.set(key, checkpoint),
        applyChanges: (changes, checkpoint) =>
          Effect.flatMap(onChanges(changes), () => checkpoints.set(key, checkpoint))
      }
      return withInternals(sink, { peek: sink.checkpoint, restate: sink.commitSnapshot })
    })
}

import { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import type { SinkDatabase } from "../../database/Database.js"
import { repositoryError } from "../../database/databaseErrors.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { FeedEntity } from "../../model/Entity.js"
import type { MemoryBody } from "../../model/internal/bodyMemory.js"
import type { TableDescription } from "../../model/TableDescription.js"
import { distinctRuns, resolveChanges, resolveRecords } from "../../records/internal/resolveRecords.js"
import type { RecordOptions } from "../../records/RecordOptions.js"
import type { ReplicaSink } from "../ReplicaSink.js"
import { withInternals } from "../run/sinkInternals.js"
import type { SqlSinkError } from "../SqlSinkTypes.js"
import { replicaState } from "./replicaState.js"
import { recordTable } from "./replicaTables.js"
import { packBatch, unpackBatch } from "./stagedBatches.js"

/** Records by key; undefined for one that is deleted. */
export type Records = ReadonlyMap<string, MemoryBody | undefined>

/** The table that a SQL sink keeps its records in. Every operation runs in the sink's transaction. */
export interface SinkTable<E, R> {
  readonly load: (keys: ReadonlyArray<string>) => Effect.Effect<ReadonlyMap<string, MemoryBody>, E | SqlError, R>
  readonly write: (records: Records) => Effect.Effect<void, E | SqlError, R>
  /** Runs at the start of each try at a commit. An earlier try may have been rolled back. */
  readonly begin?: Effect.Effect<unknown, E | SqlError, R>
  /** Whether every value that a record takes has to be written, and not only its last. */
  readonly wantsEveryValue?: () => boolean
  /** Is told what the source says about its table, before a snapshot is loaded. */
  readonly describe?: (table: TableDescription | undefined) => Effect.Effect<void, E | SqlError, R>
  /** Makes the table equal to the staging table. */
  readonly replace: Effect.Effect<unknown, E | SqlError, R>
  readonly afterChanges: (changes: ReadonlyArray<FeedEntity>, records: Records) => Effect.Effect<unknown, E, R>
}

const isTransient = (error: unknown) => error instanceof SqlError && repositoryError(error).reason === "Unavailable"

/** Whether the database has refused a statement for what it does, as a constraint would. */
export const isRefusedBySql = (error: unknown): boolean => error instanceof SqlError && !isTransient(error)

/** A sink on a table `name`, with `name_staging` and `name_state` beside it. */
export const makeSqlSink = <E, R>(
  database: SinkDatabase,
  name: string,
  table: SinkTable<E, R>,
  options: RecordOptions
): ReplicaSink<E | SqlSinkError, R> => {
  const staging = recordTable(database, `${name}_staging`)
  const state = replicaState(database, name)
  /** The checkpoints of the batches that wait in the staging table, which has them under their index. */
  let unfinished: ReadonlyArray<Checkpoint> = []
  const forgetUnfinished = <A, E2, R2>(step: Effect.Effect<A, E2, R2>) => Effect.tap(step, () => {
    unfinished = []
  })

  const resolve = (changes: ReadonlyArray<FeedEntity>) => resolveChanges(options, changes, table.load)

  const writeInOrder = Effect.fnUntraced(function*(changes: ReadonlyArray<FeedEntity>) {
    const all = new Map<string, MemoryBody | undefined>()
    for (const change of changes) {
      const records = yield* Effect.tap(resolve([change]), table.write)
      records.forEach((body, key) => all.set(key, body))
    }
    return all
  })

  /** Writes only each key's last value. If a constraint of the user's refuses that, it takes the source's own steps. */
  const finish = (changes: ReadonlyArray<FeedEntity>, checkpoint: Checkpoint) => {
    let wasRefused = false
    const writeLast = (batch: ReadonlyArray<FeedEntity>) =>
      Effect.tap(
        resolve(batch),
        (records) =>
          Effect.tapError(
            table.write(records),
            (error) => Effect.sync(() => {
              wasRefused = isRefusedBySql(error)
            })
          )
      )
    const attempt = (write: (batch: ReadonlyArray<FeedEntity>) => Effect.Effect<Records, E | SqlSinkError, R>) => {
      const apply = (batch: ReadonlyArray<FeedEntity>) =>
        Effect.flatMap(write(batch), (records) => table.afterChanges(batch, records))
      return state.step(
        checkpoint,
        Effect.gen(function*() {
          yield* table.begin ?? Effect.void
          for (const [index, reached] of unfinished.entries()) {
            yield* apply(yield* unpackBatch((yield* staging.load([String(index)])).get(String(index)), reached))
          }
          if (unfinished.length > 0) yield* staging.clear
          yield* Effect.forEach(table.wantsEveryValue?.() ? distinctRuns(changes) : [changes], apply)
        })
      )
    }
    return attempt(writeLast).pipe(Effect.catchIf(() => wasRefused, () => attempt(writeInOrder)), forgetUnfinished)
  }

  const keepAside = (changes: ReadonlyArray<FeedEntity>, checkpoint: Checkpoint) =>
    packBatch(changes).pipe(
      Effect.flatMap((packed) => state.step(undefined, staging.write(new Map([[String(unfinished.length), packed]])))),
      Effect.tap(() => {
        unfinished = [...unfinished, checkpoint]
      }),
      Effect.asVoid
    )

  const sink: ReplicaSink<E | SqlSinkError, R> = {
    checkpoint: state.claim(staging.clear).pipe(forgetUnfinished),
    beginSnapshot: state.step(undefined, staging.clear).pipe(forgetUnfinished),
    addRecords: (entities) =>
      Effect.flatMap(resolveRecords(options, entities), (records) => state.step(undefined, staging.write(records))),
    commitSnapshot: (checkpoint) =>
      state.step(checkpoint, Effect.all([table.begin ?? Effect.void, table.replace, staging.clear])),
    applyChanges: (changes, checkpoint) =>
      Effect.suspend(() => checkpoint.midTransaction ? keepAside(changes, checkpoint) : finish(changes, checkpoint)),
    isTransient
  }
  return withInternals<typeof sink, E | SqlSinkError, R>(sink, {
    peek: state.peek,
    describe: table.describe,
    restate: (checkpoint) => state.step(checkpoint, Effect.void)
  })
}

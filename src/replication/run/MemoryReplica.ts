// Readers of a replica must never see half a snapshot or half a transaction, but both arrive in batches. So a replica in
// memory keeps three things apart:
//
// - `records`, with their checkpoint, are what readers see.
// - The staged records are a snapshot that is still arriving. `commitSnapshot` puts them in place of `records`.
// - `unfinished` is a transaction that is still arriving. `commitTransaction` writes it to `records`.
//
// Both commits are synchronous, so no reader runs in the middle of one.
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { SinkInternals } from "./sinkInternals.js"

/** Other work gets a turn whenever this many staged records have been collected. */
const RECORDS_BETWEEN_PAUSES = 100_000

/** The part of a `Map` that records are kept with. */
interface RecordMap<V> {
  get(key: string): V | undefined
  set(key: string, value: V): unknown
  delete(key: string): unknown
}

/** A record's new value, or undefined to delete it. */
export type Write<V> = readonly [key: string, value: V | undefined]

/** The state of a replica in memory, whose records are of type `V` and are kept in an `M`. */
export class MemoryReplica<V, M extends RecordMap<V>> {
  /** What readers see. Only the two commits change it. */
  records: M
  /** What the transaction that is still arriving has written so far. */
  readonly unfinished = new Map<string, V | undefined>()
  private checkpoint: Checkpoint | undefined
  // Arrays, because filling a large map in one go is much faster than doing so between other work.
  private stagedKeys: Array<string> = []
  private stagedValues: Array<V> = []
  private collected: M | undefined

  constructor(private readonly makeRecords: () => M) {
    this.records = this.makeRecords()
  }

  /** For `withInternals`. */
  readonly internals: SinkInternals<never, never> = {
    peek: Effect.sync(() => Option.fromNullable(this.checkpoint)),
    restate: (checkpoint) =>
      Effect.sync(() => {
        this.checkpoint = checkpoint
      })
  }

  /** A sink's `checkpoint`. The new run reads an unfinished transaction again from its start, so that is forgotten. */
  readonly beginRun: Effect.Effect<Option.Option<Checkpoint>> = Effect.suspend(() => {
    this.unfinished.clear()
    return this.internals.peek
  })

  /** A sink's `beginSnapshot`. */
  readonly beginSnapshot: Effect.Effect<void> = Effect.sync(() => {
    this.unfinished.clear()
    this.clearStaged()
  })

  /** Adds a record to the snapshot that is arriving. */
  stage(key: string, value: V): void {
    this.stagedKeys.push(key)
    this.stagedValues.push(value)
  }

  /** The staged records by key, once all have arrived. Readers do not see them yet, and later changes may be made to them. */
  readonly collectStaged: Effect.Effect<M> = Effect.gen(this, function*() {
    if (this.collected) return this.collected
    const collected = this.makeRecords()
    for (let index = 0; index < this.stagedKeys.length; index++) {
      collected.set(this.stagedKeys[index]!, this.stagedValues[index]!)
      if ((index + 1) % RECORDS_BETWEEN_PAUSES === 0) yield* yieldToEventLoop
    }
    this.clearStaged()
    this.collected = collected
    return collected
  })

  /** Shows readers a snapshot in place of all that they saw before. */
  commitSnapshot(collected: M, checkpoint: Checkpoint): void {
    this.records = collected
    this.checkpoint = checkpoint
    this.clearStaged()
  }

  /** A record as the unfinished transaction has left it, which is what the next patch applies to. */
  latest(key: string): V | undefined {
    return this.unfinished.has(key) ? this.unfinished.get(key) : this.records.get(key)
  }

  /** Shows readers a transaction. `writes` is all of it, in order, including what waited in `unfinished`. */
  commitTransaction(
    writes: Iterable<Write<V>>,
    checkpoint: Checkpoint,
    beforeWrite?: (key: string, value: V | undefined) => void
  ): void {
    for (const [key, value] of writes) {
      beforeWrite?.(key, value)
      if (value === undefined) this.records.delete(key)
      else this.records.set(key, value)
    }
    this.unfinished.clear()
    this.checkpoint = checkpoint
  }

  private clearStaged(): void {
    this.stagedKeys = []
    this.stagedValues = []
    this.collected = undefined
  }
}

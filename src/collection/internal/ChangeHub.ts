import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import type { RecordChange } from "../CollectionTypes.js"
import { addToNet } from "./sameValue.js"

/** Past this many waiting changes, a subscriber gets each record's net change instead. */
const MOST_WAITING = 10_000

type Batch<A> = ReadonlyArray<RecordChange<A>>

/**
 * The changes that one subscriber has not taken yet. Once it is far behind, only one change for each key is kept, so
 * the backlog is bounded by the records that it last saw and those that exist now.
 */
export class Backlog<A> {
  readonly hasNews = Effect.unsafeMakeLatch()
  private batches: Array<Batch<A>> = []
  private waiting = 0
  private net: Map<string, RecordChange<A>> | undefined

  get isEmpty(): boolean {
    return this.waiting === 0
  }

  add(batch: Batch<A>): void {
    const isFarBehind = this.net !== undefined || (this.waiting > 0 && this.waiting + batch.length > MOST_WAITING)
    this.batches.push(batch)
    this.waiting += batch.length
    this.hasNews.unsafeOpen()
    if (isFarBehind) {
      this.net = addToNet(this.net ?? new Map(), this.batches.flat())
      this.batches = []
    }
  }

  take(): Array<Batch<A>> {
    const taken = this.net?.size ? [[...this.net.values()]] : this.batches
    this.batches = []
    this.waiting = 0
    this.net = undefined
    this.hasNews.unsafeClose()
    return taken
  }
}

/** Hands a replica's changes to its subscribers, and never waits for one. */
export class ChangeHub<A> {
  private readonly backlogs = new Set<Backlog<A>>()

  /** `alone` keeps commits out while a subscriber reads the present state. */
  constructor(private readonly alone: <B, E>(effect: Effect.Effect<B, E>) => Effect.Effect<B, E>) {}

  get isWatched(): boolean {
    return this.backlogs.size > 0
  }

  publish(batch: Batch<A>): void {
    if (batch.length === 0) return
    for (const backlog of this.backlogs) backlog.add(batch)
  }

  /** The present records and then all changes, up to the replica's end. */
  subscribe<E>(
    present: Effect.Effect<Iterable<readonly [string, A]>, E>,
    ended: Effect.Effect<void, E>
  ): Stream.Stream<Batch<A>, E> {
    return Stream.unwrapScoped(Effect.gen(this, function*() {
      const backlog = new Backlog<A>()
      yield* Effect.addFinalizer(() => Effect.sync(() => this.backlogs.delete(backlog)))
      const first = yield* this.alone(Effect.map(present, (records) => {
        this.backlogs.add(backlog)
        return Array.from(records, ([key, value]) => ({ key, before: Option.none<A>(), after: Option.some(value) }))
      }))
      const end = Effect.matchEffect(ended, {
        onFailure: (error) => Effect.fail(Option.some(error)),
        onSuccess: () => Effect.fail(Option.none())
      })
      const next: Effect.Effect<Chunk.Chunk<Batch<A>>, Option.Option<E>> = Effect.suspend(() => {
        const batches = backlog.take()
        if (batches.length > 0) return Effect.succeed(Chunk.unsafeFromArray(batches))
        const newsOrEnd = Effect.raceFirst(backlog.hasNews.await, Effect.exit(ended))
        // The replica's last changes are delivered before its end is.
        return Effect.flatMap(newsOrEnd, (exit) => exit && backlog.isEmpty ? end : next)
      })
      return Stream.concat(Stream.make(first), Stream.repeatEffectChunkOption(next))
    }))
  }
}

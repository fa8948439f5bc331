import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { RecordChange } from "../CollectionTypes.js"
import { ChangeHub } from "./ChangeHub.js"

/** For each collection of a replica, in their order, what has changed in it. */
export type ChangesOfEach<A> = ReadonlyArray<ReadonlyArray<RecordChange<A>>>

/** The subscribers of a replica: those of each of its collections, and those of all together. */
export class ChangeHubs<A> {
  /** Held by a commit until it has published, and by a subscriber while it reads the present state. */
  readonly alone = Effect.unsafeMakeSemaphore(1).withPermits(1)
  readonly each: ReadonlyArray<ChangeHub<A>>
  /** Its keys start with the collection's place and a slash, since two collections may have the same key. */
  private readonly together = new ChangeHub<A>(this.alone)

  constructor(count: number) {
    this.each = Array.from({ length: count }, () => new ChangeHub<A>(this.alone))
  }

  /** Whether a collection's changes are worth working out. Ask inside `alone`, so that nobody subscribes before the commit. */
  isWatched(place: number): boolean {
    return this.together.isWatched || this.each[place]!.isWatched
  }

  /** Hands out one commit. */
  publish(changes: ChangesOfEach<A>): void {
    changes.forEach((batch, place) => this.each[place]!.publish(batch))
    if (!this.together.isWatched) return
    this.together.publish(
      changes.flatMap((batch, place) => batch.map((change) => ({ ...change, key: `${place}/${change.key}` })))
    )
  }

  /** The present records of all collections and then all changes, up to the replica's end. */
  subscribeToAll<E>(
    present: Effect.Effect<ReadonlyArray<Iterable<readonly [string, A]>>, E>,
    ended: Effect.Effect<void, E>
  ): Stream.Stream<ChangesOfEach<A>, E> {
    const joined = Effect.map(
      present,
      (all) =>
        all.flatMap((records, place) => Array.from(records, ([key, value]) => [`${place}/${key}`, value] as const))
    )
    return Stream.map(this.together.subscribe(joined, ended), (batch) => {
      const sorted = this.each.map((): Array<RecordChange<A>> => [])
      for (const change of batch) {
        const slash = change.key.indexOf("/")
        sorted[Number(change.key.slice(0, slash))]!.push({ ...change, key: change.key.slice(slash + 1) })
      }
      return sorted
    })
  }
}

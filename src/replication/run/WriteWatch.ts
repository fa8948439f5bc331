import * as Effect from "effect/Effect"
import type { ReplicaEvent } from "../ReplicatorTypes.js"

/** One event on its way into a sink. */
interface Write {
  /** The time of its first change, in epoch milliseconds. */
  readonly oldestChangeAt: number | undefined
  isDone: boolean
}

/** Tells the status monitor of a sink's writes. The source is read ahead of them, so reading says nothing of the copy. */
export class WriteWatch {
  private readonly isWriting = Effect.unsafeMakeLatch()
  private latest: Write = { oldestChangeAt: undefined, isDone: true }

  /** The write that is under way, or else the next one. */
  readonly next: Effect.Effect<Readonly<Write>> = Effect.map(this.isWriting.await, () => this.latest)

  /** Runs the write of an event. */
  during<A, E, R>(event: ReplicaEvent, write: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> {
    const end = Effect.sync(() => {
      this.latest.isDone = true
      this.isWriting.unsafeClose()
    })
    return Effect.suspend(() => {
      const oldest = event._tag === "Changes" ? event.entities[0] : undefined
      this.latest = { oldestChangeAt: oldest?.header.lastModified.epochMillis, isDone: false }
      this.isWriting.unsafeOpen()
      return Effect.ensuring(write, end)
    })
  }
}

import * as Channel from "effect/Channel"
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Stream from "effect/Stream"
import { afterPendingIo } from "./eventLoop.js"

// A producer fiber and the stream's consumer share one list of items, and wait for each other at two latches:
//
// - `hasItems` lets the consumer take the whole list. It opens once pending I/O has been handled, when the list is full,
//   and when the producer ends.
// - `hasRoom` lets the producer go on. It closes when the list is full, and opens when the list is taken.

/** Hands a batch downstream, and waits while downstream is behind. */
export type Emit<A> = (batch: ReadonlyArray<A>) => Effect.Effect<void>

/** How far a producer may run ahead of its consumer. */
const BYTES_AHEAD = 1024 * 1024
/** What an item takes in memory beyond its bytes, roughly. */
const ITEM_BYTES = 512

/** The `sizeOf` of a stream of entities. */
export const bodySize = ({ body }: { readonly body: { readonly contentLength: number } }): number => body.contentLength

/**
 * A stream of what `produce` emits. What arrives in one turn of the event loop becomes one chunk, because a step per
 * element, or even per network read, would cost most of the throughput. What was emitted before a failure is delivered
 * first. Without `sizeOf`, the producer runs one batch ahead.
 */
export const fromBatches = <A, E, R>(
  produce: (emit: Emit<A>) => Effect.Effect<unknown, E, R>,
  sizeOf: (item: NoInfer<A>) => number = () => BYTES_AHEAD
): Stream.Stream<A, E, R> =>
  Stream.unwrapScopedWith((scope) => {
    const hasItems = Effect.unsafeMakeLatch()
    const hasRoom = Effect.unsafeMakeLatch(true)
    let items: Array<A> = []
    let size = 0
    let end: Exit.Exit<unknown, E> | undefined

    const emit: Emit<A> = (batch) =>
      Effect.suspend(() => {
        if (items.length === 0 && batch.length > 0) afterPendingIo(() => hasItems.unsafeOpen())
        for (const item of batch) {
          items.push(item)
          size += sizeOf(item) + ITEM_BYTES
        }
        if (size < BYTES_AHEAD) return Effect.void
        hasRoom.unsafeClose()
        return Effect.zipRight(hasItems.open, hasRoom.await)
      })

    const take = (): Channel.Channel<Chunk.Chunk<A>, unknown, E, unknown, unknown> => {
      if (items.length === 0 && end) return Channel.fromEffect(end)
      const taken = Chunk.unsafeFromArray(items)
      items = []
      size = 0
      if (!end) hasItems.unsafeClose()
      hasRoom.unsafeOpen()
      return taken.length === 0 ? next : Channel.flatMap(Channel.write(taken), () => next)
    }
    const next = Channel.flatMap(Channel.fromEffect(hasItems.await), take)

    return Effect.suspend(() => produce(emit)).pipe(
      Effect.interruptible,
      Effect.onExit((exit) => {
        end = exit
        return hasItems.open
      }),
      Effect.exit,
      Effect.forkIn(scope),
      Effect.as(Stream.fromChannel(next))
    )
  })

import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Mailbox from "effect/Mailbox"
import * as Stream from "effect/Stream"

/** Hands a batch downstream, and waits while downstream is behind. */
export type Emit<A> = (batch: ReadonlyArray<A>) => Effect.Effect<void>

/**
 * A stream of the batches that `produce` emits. Batches stay whole, as chunks, because a step per element would cost
 * most of the throughput. What was emitted before a failure is delivered first.
 */
export const fromBatches = <A, E, R>(
  produce: (emit: Emit<A>) => Effect.Effect<unknown, E, R>,
  batchesAhead = 4
): Stream.Stream<A, E, R> =>
  Stream.unwrapScopedWith((scope) =>
    Effect.gen(function*() {
      const mailbox = yield* Mailbox.make<ReadonlyArray<A>, E>(batchesAhead)
      const emit: Emit<A> = (batch) => batch.length === 0 ? Effect.void : Effect.asVoid(mailbox.offer(batch))
      yield* Effect.suspend(() => produce(emit)).pipe(Effect.interruptible, Mailbox.into(mailbox), Effect.forkIn(scope))
      return Stream.mapChunks(Mailbox.toStream(mailbox), (batches) => {
        const [first = [], ...rest] = Chunk.toReadonlyArray(batches)
        return Chunk.unsafeFromArray(rest.length === 0 ? first : first.concat(...rest))
      })
    })
  )

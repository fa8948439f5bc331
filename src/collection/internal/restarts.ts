// A follower looks at its table only when it has something to write. If the table is emptied while the source is quiet,
// someone else has to notice, and start the follower again, which then loads the table.
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"

/** Starts a follower again on request. `betweenCommits` runs an effect while no commit is under way. */
export const makeRestarts = (betweenCommits: <A>(effect: Effect.Effect<A>) => Effect.Effect<A>) => {
  const isRequested = Effect.unsafeMakeLatch()
  /** The restart under way, which all requests share until it has caught up. */
  let pending: { readonly caughtUp: Deferred.Deferred<void>; hasBegun: boolean } | undefined

  return {
    /** Runs the follower until it ends by itself. */
    supervise: Effect.fnUntraced(function*<E, R>(follow: Effect.Effect<void, E, R>) {
      while (true) {
        const follower = yield* Effect.fork(follow)
        const exit = yield* Effect.raceFirst(Fiber.await(follower), Effect.as(isRequested.await, undefined))
        if (exit) return yield* exit
        // Subscribers would never hear of a commit that was interrupted just after it took effect.
        yield* betweenCommits(Fiber.interrupt(follower))
        isRequested.unsafeClose()
        if (pending) pending.hasBegun = true
      }
    }),

    /** Waits until a new run has caught up. */
    request: Effect.suspend(() => {
      if (!pending) {
        pending = { caughtUp: Deferred.unsafeMake(FiberId.none), hasBegun: false }
        isRequested.unsafeOpen()
      }
      return Deferred.await(pending.caughtUp)
    }),

    /** Is run whenever the follower has caught up. */
    noteCaughtUp: Effect.suspend(() => {
      if (!pending?.hasBegun) return Effect.void
      const { caughtUp } = pending
      pending = undefined
      return Deferred.succeed(caughtUp, undefined)
    })
  }
}

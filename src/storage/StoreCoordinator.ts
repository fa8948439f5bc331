import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { RepositoryError } from "../model/errors.js"
import { makeBroadcast } from "./internal/broadcast.js"
import type { StoreEvent } from "./StoreEvent.js"

/** Runs an effect under a store's locks. */
export type Section = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.Effect<A, E | RepositoryError, R>

/** Keeps the writers of a store apart, and tells its readers when to look again. */
export class StoreCoordinator extends Context.Tag("effect-datareplication/StoreCoordinator")<
  StoreCoordinator,
  {
    /** Whether a section is one transaction. If not, writes keep a journal so that they can be undone. */
    readonly transactional: boolean
    /** Whether the current section is inside a transaction of the user's that a failure of ours must not roll back. */
    readonly sharesTransaction?: Effect.Effect<boolean>
    /** Whether the store takes one writer at a time, so that appends to different streams should share a commit. */
    readonly singleWriter: boolean
    /**
     * Runs alone among the exclusive sections of these streams (there may be none), in any process, and then announces `Changed`. With
     * `closing`, no publishing section of those streams runs meanwhile either.
     */
    readonly exclusive: (streams: ReadonlyArray<string>, closing?: ReadonlyArray<string>) => Section
    /** Runs a publisher's reads and writes, and announces `Published` once others can see them. */
    readonly publishing: (stream: string) => Section
    /** Calls `listener` with every event until the scope closes. */
    readonly subscribe: (listener: (event: StoreEvent) => void) => Effect.Effect<void, never, Scope.Scope>
  }
>() {
  /** Locks and events within this process. It suits repositories that only one process writes to. */
  static readonly layerLocal: Layer.Layer<StoreCoordinator> = Layer.sync(this, () => {
    const { announce, subscribe } = makeBroadcast()
    const lock = makeKeyedLock()
    return {
      transactional: false,
      singleWriter: false,
      exclusive: (streams) => (effect) =>
        streams.toSorted().reduce((inner, stream) => lock(stream, inner), effect).pipe(
          // Also after a failure, which may have come after the commit.
          Effect.ensuring(announce("Changed", streams))
        ),
      publishing: (stream) => (effect) => Effect.ensuring(lock(stream, effect), announce("Published", [stream])),
      subscribe
    }
  })
}

/** A mutex per key that exists only while it is in use. */
const makeKeyedLock = () => {
  const locks = new Map<string, { readonly mutex: Effect.Semaphore; users: number }>()
  return <A, E, R>(key: string, effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
    Effect.acquireUseRelease(
      Effect.sync(() => {
        const lock = locks.get(key) ?? { mutex: Effect.unsafeMakeSemaphore(1), users: 0 }
        locks.set(key, lock)
        lock.users++
        return lock
      }),
      (lock) => lock.mutex.withPermits(1)(effect),
      (lock) => Effect.sync(() => {
        lock.users--
        if (lock.users === 0) locks.delete(key)
      })
    )
}

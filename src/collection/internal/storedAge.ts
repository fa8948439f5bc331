// A run measures its lag from its own start. Rows that an earlier run has stored are older than that, so a replica also
// stores when it was last current, and the next run counts from there until it has caught up.
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"

/** After a crash, the rows seem older than they are by at most this. */
const SAVE_EVERY = "10 seconds"
/** A database that is locked must not hold up the start or the end of a program. */
const LONGEST_SAVE = "1 second"

/** When a holder's records were last known to be current, in epoch milliseconds, and how to store a later time. */
export interface Freshness<E> {
  readonly storedAt: number | undefined
  readonly save: (epochMillis: number) => Effect.Effect<void, E>
}

/** The age of stored rows in seconds, if it is known. An older release stored no time. */
export const storedAge = <E>(freshness: Freshness<E> | undefined, now: number): number | undefined =>
  freshness?.storedAt === undefined ? undefined : Math.max(0, now - freshness.storedAt) / 1000

/** Stores the time while `isCurrent`: now, when the scope closes, and in between if `isRepeated`. */
export const keepSavingFreshness = Effect.fnUntraced(
  function*<E>({ save }: Freshness<E>, isCurrent: Effect.Effect<boolean>, isRepeated: boolean) {
    // A time that could not be stored leaves an earlier one, which errs on the safe side.
    const saveNow = Effect.flatMap(Clock.currentTimeMillis, save).pipe(
      Effect.whenEffect(isCurrent),
      Effect.timeout(LONGEST_SAVE),
      Effect.interruptible,
      Effect.ignoreLogged
    )
    yield* saveNow
    // In a fiber of its own, since the one that closes the scope may have been interrupted.
    yield* Effect.addFinalizer(() => Effect.flatMap(Effect.forkDaemon(saveNow), (saving) => saving.await))
    if (isRepeated) yield* Effect.forkScoped(Effect.interruptible(Effect.forever(Effect.delay(saveNow, SAVE_EVERY))))
  }
)

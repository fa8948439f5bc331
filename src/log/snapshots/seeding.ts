import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { randomToken } from "../../internal/bytes.js"
import { StreamError } from "../../model/errors.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { withStream } from "../append/recovery.js"
import { requireStream, saveStream } from "../streams/streamRecords.js"

// A stream that waits for its seed says so in its record, and the server gives no snapshot of it meanwhile. One process
// at a time holds a lease on making the seed. A lock would hold a transaction open for as long as the user's seed runs.

const LEASE_MILLIS = 15_000

/** Whose turn it is: nobody's, because there is nothing to do; ours; or another's, for so many milliseconds more. */
type Turn = "Done" | "Ours" | number

const lostLease = (stream: string) =>
  new StreamError({ stream, reason: "Conflict", detail: "another process has taken over the seeding" })

/** The check that a seed is published with. */
export type HoldsLease = (stream: StreamRecord) => Effect.Effect<void, StreamError>

/**
 * Returns once a stream is not `isDue` any more. Of all who call this, one at a time runs `seed`, which has to publish
 * a snapshot with the check that it is given. If that process dies, another takes over when its lease has run out.
 */
export const seedOnce = Effect.fnUntraced(function*<E, R>(
  store: Repositories,
  name: string,
  isDue: (stream: StreamRecord) => boolean,
  seed: (holdsLease: HoldsLease) => Effect.Effect<unknown, E, R>
) {
  const owner = randomToken()
  const changed = Effect.unsafeMakeLatch()
  const lease = (stream: StreamRecord, until: number) => saveStream(store, { ...stream, seeding: { owner, until } })
  const turnAt = (stream: StreamRecord, now: number): Turn => {
    if (!isDue(stream)) return "Done"
    const left = (stream.seeding?.until ?? 0) - now
    return left > 0 ? Math.min(left, LEASE_MILLIS) : "Ours"
  }
  const takeTurn = Effect.gen(function*() {
    const now = yield* Clock.currentTimeMillis
    // A read without the lock comes first: taking the lock announces a change, and all who wait would keep waking each other.
    const seen = turnAt(yield* requireStream(store, name), now)
    if (seen !== "Ours") return seen
    return yield* withStream(store, name, (stream) => {
      const turn = turnAt(stream, now)
      return turn === "Ours" ? Effect.as(lease(stream, now + LEASE_MILLIS), turn) : Effect.succeed<Turn>(turn)
    })
  })
  const extendBy = (millis: number) =>
    Effect.ignore(withStream(store, name, (stream) =>
      stream.seeding?.owner === owner
        ? Effect.flatMap(Clock.currentTimeMillis, (now) => lease(stream, now + millis))
        : Effect.void))
  const keepLease = Effect.forever(Effect.delay(extendBy(LEASE_MILLIS), LEASE_MILLIS / 5))
  const giveUpLease = extendBy(-LEASE_MILLIS)
  const lost = lostLease(name)
  // A store that does not keep the lease cannot be asked who holds it.
  const holdsLease: HoldsLease = (stream) =>
    isDue(stream) && (stream.seeding?.owner ?? owner) === owner ? Effect.void : lost
  /** False if another process has taken over meanwhile. */
  const seedUnderLease = () =>
    Effect.raceFirst(Effect.interruptible(seed(holdsLease)), Effect.interruptible(keepLease)).pipe(
      Effect.onError(() => giveUpLease),
      Effect.as(true),
      Effect.catchIf((error) => error === lost, () => Effect.succeed(false))
    )

  yield* store.coordinator.subscribe((event) => {
    if (event._tag === "Unknown" || event.stream === name) changed.unsafeOpen()
  })
  while (true) {
    changed.unsafeClose()
    const turn = yield* takeTurn
    if (turn === "Done") return
    if (turn === "Ours") {
      const hasSeeded = yield* seedUnderLease()
      if (hasSeeded) return
    } else {
      yield* Effect.interruptible(Effect.timeoutOption(changed.await, turn))
    }
  }
}, Effect.scoped)

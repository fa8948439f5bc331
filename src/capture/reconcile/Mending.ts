import * as Effect from "effect/Effect"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { withStream } from "../../log/append/recovery.js"
import type { HoldsLease } from "../../log/snapshots/seeding.js"
import { InvalidInput } from "../../model/errors.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import type { CaptureSource } from "../internal/captureRegistry.js"

/** One process's turn at mending a stream. */
export interface Mending {
  readonly store: Repositories
  readonly source: CaptureSource
  readonly name: string
  readonly holdsLease: HoldsLease
}

/** Runs in the stream's exclusive section, unless the turn is over. */
export const underLease = <A, E>(
  { holdsLease, name, store }: Mending,
  use: (stream: StreamRecord) => Effect.Effect<A, E>
) => withStream(store, name, (stream) => Effect.zipRight(holdsLease(stream), use(stream)))

/** The capture as it is stored now. */
export const currentCapture = ({ name, source }: Mending) =>
  Effect.filterOrFail(
    source.get(name),
    (capture) => capture !== undefined,
    () => new InvalidInput({ detail: "its capture is gone; run capture again" })
  )

/** Repeats a step until it gives false, each time in a transaction of its own, so that no lock is held for long. */
export const inSteps = <E>(mending: Mending, step: Effect.Effect<boolean, E>) =>
  underLease(mending, () => step).pipe(
    Effect.zipLeft(yieldToEventLoop),
    Effect.repeat({ while: (hasMore) => hasMore }),
    Effect.asVoid
  )

// An audit reads a stream's snapshot and feed for a long time, and a trim removes them. Neither is worth doing twice at
// once. So both hold a lease in the capture's record, which is short and renewed, so that a crash holds nothing up for long.

import * as Effect from "effect/Effect"
import { withStream } from "../../log/append/recovery.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import type { Capture } from "../internal/Capture.js"
import type { CaptureSource } from "../internal/captureRegistry.js"

const LEASE_MILLIS = 60_000
/** A shutdown does not wait longer than this for a database that is away. */
const RELEASE_MILLIS = 2000

/** Whether some process is auditing or trimming a capture. */
export const isLeased = ({ upkeepUntil = 0 }: Capture): boolean => upkeepUntil > Date.now()

/** Takes the lease until the scope closes, if `isWanted` says so under the stream's lock. Gives the capture if it has. */
export const takeLease = Effect.fnUntraced(function*(
  store: Repositories,
  source: CaptureSource,
  name: string,
  isWanted: (capture: Capture, stream: StreamRecord) => boolean
) {
  let until = 0
  const extend = Effect.suspend(() => {
    until = Date.now() + LEASE_MILLIS
    return source.update(name, { upkeepUntil: until })
  })
  const take = Effect.fnUntraced(function*(stream: StreamRecord) {
    const capture = yield* source.get(name)
    return capture && isWanted(capture, stream) ? yield* Effect.as(extend, capture) : undefined
  })
  const release = Effect.fnUntraced(function*() {
    const capture = yield* source.get(name)
    if (capture?.upkeepUntil === until) yield* source.update(name, { upkeepUntil: undefined })
  })

  const capture = yield* withStream(store, name, take)
  if (!capture) return undefined
  yield* Effect.addFinalizer(() =>
    withStream(store, name, release).pipe(Effect.interruptible, Effect.timeout(RELEASE_MILLIS), Effect.ignore)
  )
  yield* Effect.ignore(withStream(store, name, () => extend)).pipe(
    Effect.delay(LEASE_MILLIS / 4),
    Effect.forever,
    Effect.interruptible,
    Effect.forkScoped
  )
  return capture
})

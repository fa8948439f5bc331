// Whether a stream may be read or written, as far as that depends on its seed and on where its entities come from.

import * as Effect from "effect/Effect"
import { StreamError } from "../../model/errors.js"
import { type StreamRecord, tailOf, withStagedShown } from "../../storage/storedRecords.js"

/** Why a stream that waits for its first seed is not served. */
export const NOT_SEEDED = "the stream has not been seeded yet"

/** Why a stream that has a source takes no other write. */
export const HAS_SOURCE = "the stream is captured from a table; write to the table, or end that with capture --drop"

/** Says why a stream is not served until it has been seeded or mended, if that is so. */
export const whyNotServed = ({ behind, problem, seeding, stop }: StreamRecord): string | undefined => {
  if (!seeding) return stop && problem
  return problem ?? (behind === undefined ? NOT_SEEDED : undefined)
}

/** The end of the feed that a new snapshot stands at. A stream that is behind shows what it has staged only with its seed. */
export const snapshotTailOf = (stream: StreamRecord): number => tailOf(asSeeded(stream))

/** A stream whose seed has been published, so that it is served and current. */
export const asSeeded = (stream: StreamRecord): StreamRecord => ({
  ...stream.behind === undefined ? stream : withStagedShown(stream),
  seeding: undefined,
  problem: undefined,
  behind: undefined
})

/** Whether a stream's entities come from the store's `Source`, and from nowhere else. */
export const hasSource = (stream: StreamRecord): boolean => stream.isCaptured === true

/** Refuses a write that would make a stream differ from its source. */
export const refuseIfHasSource = (stream: StreamRecord): Effect.Effect<void, StreamError> =>
  hasSource(stream) ? new StreamError({ stream: stream.name, reason: "Conflict", detail: HAS_SOURCE }) : Effect.void

// A server or a proxy that does not hold long polls answers each at once. Without a pause, a follower would then ask as
// fast as it can.

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { OffsetCursor } from "./OffsetCursor.js"

/** A long poll that comes back empty sooner than this was not held. */
const SHORTEST_HOLD_MILLIS = 1000
/** Two servers behind one address may disagree on whether a stream is behind, and then every answer is news. */
const MOST_EXCUSED_POLLS = 8

/** Watches one follower's requests, and pauses it while its long polls are not held. */
export const makePollPacer = () => {
  let unheldPolls = 0
  let excusedPolls = 0
  let wasShared = false
  return {
    /** Runs the cursor's next request, and notes whether it was a long poll that came back early with nothing. */
    watch: Effect.fnUntraced(function*<A, E>(cursor: OffsetCursor, request: Effect.Effect<A, E>) {
      const { count, requestKind } = cursor
      const askedAt = yield* Clock.currentTimeMillis
      const result = yield* request
      const answeredAt = yield* Clock.currentTimeMillis
      wasShared = requestKind === "SharedPoll"
      if (cursor.count > count || answeredAt - askedAt >= SHORTEST_HOLD_MILLIS) {
        unheldPolls = 0
        excusedPolls = 0
      } else if (wasShared || requestKind === "LongPoll") {
        unheldPolls++
      }
      return result
    }),
    /** Notes that the last poll brought news other than entities, so that it had a reason to come back early. */
    noteNews: () => {
      excusedPolls++
      if (excusedPolls <= MOST_EXCUSED_POLLS) unheldPolls = 0
    },
    /** Runs before each long poll. */
    pauseIfUnheld: Effect.suspend(() => {
      // A shared poll ends at a fixed time, so one that starts just before that time is short for a good reason.
      const tolerated = wasShared ? 1 : 0
      return unheldPolls > tolerated ? Effect.sleep(SHORTEST_HOLD_MILLIS) : Effect.void
    })
  }
}

import type * as DateTime from "effect/DateTime"
import type { Checkpoint } from "./Checkpoint.js"
import type { ContentId } from "./ids.js"
import type { Offset } from "./Offset.js"

/** Where in a feed to start. */
export type StartFrom =
  | { readonly _tag: "Beginning" }
  | { readonly _tag: "Timestamp"; readonly epochMillis: number }
  | { readonly _tag: "ContentId"; readonly contentId: ContentId; readonly epochMillis: number }
  | { readonly _tag: "Offset"; readonly offset: Offset }
  | { readonly _tag: "Checkpoint"; readonly checkpoint: Checkpoint }

const millisOf = (time: DateTime.DateTime | Date) => time instanceof Date ? time.getTime() : time.epochMillis

/** Makes starts. */
export const StartFrom = {
  /** At the oldest entity that the feed still holds. */
  beginning: { _tag: "Beginning" } as const satisfies StartFrom,

  /** At the first entity of this second or a later one. The wire has no finer time, so this may repeat entities. */
  timestamp: (time: DateTime.DateTime | Date): StartFrom => ({ _tag: "Timestamp", epochMillis: millisOf(time) }),

  /** After the entity with this ID and last-modified time. */
  contentId: (contentId: ContentId, time: DateTime.DateTime | Date): StartFrom => ({
    _tag: "ContentId",
    contentId,
    epochMillis: millisOf(time)
  }),

  /** At an offset, such as a snapshot's. Only this library's server has offsets in its feed. */
  offset: (offset: Offset): StartFrom => ({ _tag: "Offset", offset }),

  /** Right after the entity that this checkpoint came with. */
  checkpoint: (checkpoint: Checkpoint): StartFrom => ({ _tag: "Checkpoint", checkpoint })
}

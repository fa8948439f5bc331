import type * as DateTime from "effect/DateTime"
import type { Offset } from "./Offset.js"

/** A snapshot that can be read. */
export interface SnapshotSummary {
  readonly offset: Offset
  readonly createdAt: DateTime.Utc
  readonly bytes: number
}

/** A stream's figures. */
export interface StreamSummary {
  /** `bucket/stream`. */
  readonly name: string
  readonly contentType: string
  readonly closed: boolean
  /** The feed has the entities from here up to `nextOffset`. */
  readonly retainedOffset: Offset
  readonly nextOffset: Offset
  /** The body bytes of the feed's pages, and the latest snapshot's bytes. */
  readonly bytes: number
  /** The time of the newest entity. */
  readonly lastModified?: DateTime.Utc | undefined
  /** The changes that are committed and not in the feed yet, counted up to 100,000 at least. */
  readonly backlog: number
  /** The latest first, and then those in their grace period. */
  readonly snapshots: ReadonlyArray<SnapshotSummary>
  /** The table that the stream is captured from. */
  readonly table?: string | undefined
  /** Why the stream cannot be read just now. */
  readonly problem?: string | undefined
  /** Why the stream lacks changes of its table for now. It is served as it stands meanwhile. */
  readonly behind?: string | undefined
  /** When an audit last found a captured stream equal to its table. */
  readonly auditedAt?: DateTime.Utc | undefined
}

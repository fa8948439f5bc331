import type * as Duration from "effect/Duration"
import type { PatchOptions } from "../records/RecordOptions.js"

/** Limits on what is published. */
export interface EntityLimitOptions {
  /** The largest body. Defaults to 64 MiB. */
  readonly maxEntityBytes?: number | undefined
  /** The largest header block of one entity. Defaults to 32 KiB. */
  readonly maxHeaderBytes?: number | undefined
}

/** Names the stream that a producer writes to. */
export interface StreamOptions {
  /** `bucket/stream`. It is created when the producer is, unless it exists. */
  readonly stream: string
  /** The content type of a new stream, which Durable Streams readers see. Defaults to `application/json`. */
  readonly contentType?: string | undefined
}

/** When a page is full. An entity that is larger than a page gets one to itself. */
export interface PageLimitOptions {
  /** The most body bytes in a page. Defaults to 1,000,000. */
  readonly maxPageBytes?: number | undefined
  /** The most entities in a page. Defaults to 10,000. */
  readonly maxPageEntities?: number | undefined
}

/** How long a superseded snapshot stays readable. */
export interface GraceOptions {
  /** The time that a download of the snapshot before has to finish. Defaults to one hour. */
  readonly snapshotGrace?: Duration.DurationInput | undefined
}

/** How a feed is folded into a snapshot. */
export interface FoldOptions extends PageLimitOptions, PatchOptions, GraceOptions {
  /**
   * About how many bytes of records are folded at a time. More are spilled to the store, through a buffer of twice this
   * size. Defaults to 8 MiB.
   */
  readonly foldBufferBytes?: number | undefined
}

/** What one compaction is asked for. */
export interface CompactRequest extends FoldOptions {
  /**
   * Leaves out the entities that cannot be folded, instead of failing. If there are any, every replica loads the new
   * snapshot, since some may have applied them. Defaults to false.
   */
  readonly skipUnfoldable?: boolean | undefined
}

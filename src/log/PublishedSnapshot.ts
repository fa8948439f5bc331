import * as DateTime from "effect/DateTime"
import type { SnapshotId } from "../model/ids.js"
import { Offset } from "../model/Offset.js"
import type { SnapshotRecord } from "../storage/storedRecords.js"

/** A snapshot that has been published. */
export interface PublishedSnapshot {
  readonly id: SnapshotId
  /** The snapshot covers the feed up to here. */
  readonly offset: Offset
  /** No entity after `offset` is older than this. */
  readonly createdAt: DateTime.Utc
  readonly pages: number
  /** How many entities a compaction with `skipUnfoldable` has left out. */
  readonly skipped?: number | undefined
}

/** The public view of a snapshot. */
export const publishedSnapshot = ({ createdAt, id, offset, parts }: SnapshotRecord): PublishedSnapshot => ({
  id,
  offset: Offset.fromCount(offset),
  createdAt: DateTime.unsafeMake(createdAt),
  pages: parts
})

import * as Brand from "effect/Brand"

/** Identifies an entity within its feed. */
export type ContentId = string & Brand.Brand<"ContentId">
/** Marks a string as a content ID. Its characters are checked when it is published. */
export const ContentId: Brand.Brand.Constructor<ContentId> = Brand.nominal<ContentId>()

/** Identifies one life of a stream: a stream that is deleted and made again gets a new one. A 53-bit integer. */
export type StreamId = number & Brand.Brand<"StreamId">
/** Marks a number as a stream ID. */
export const StreamId: Brand.Brand.Constructor<StreamId> = Brand.nominal<StreamId>()

/** The number of a page within its stream, from 0. */
export type PageId = number & Brand.Brand<"PageId">
/** Marks a number as a page ID. */
export const PageId: Brand.Brand.Constructor<PageId> = Brand.nominal<PageId>()

/** Identifies a snapshot. */
export type SnapshotId = string & Brand.Brand<"SnapshotId">
/** Marks a string as a snapshot ID. */
export const SnapshotId: Brand.Brand.Constructor<SnapshotId> = Brand.nominal<SnapshotId>()

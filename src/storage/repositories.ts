import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type * as Option from "effect/Option"
import type { RepositoryError } from "../model/errors.js"
import type { ContentId, PageId, SnapshotId, StreamId } from "../model/ids.js"
import type {
  PageAssignment,
  PageRecord,
  SnapshotRecord,
  StoredEntity,
  StreamRecord,
  WriterRecord
} from "./storedRecords.js"

// A write that has returned is durable and is seen by every later read. It is atomic for each record; a list need
// not be written atomically.
type Call<A = void> = Effect.Effect<A, RepositoryError>
type List<A> = Call<ReadonlyArray<A>>
type Lookup<A> = Call<Option.Option<A>>

/**
 * Stores feed entities and the page that each is assigned to. An entity and its `PageAssignment` are two views of one
 * record. Every list is sorted by `lastModified`, then bytewise by content ID.
 */
export class FeedEntityRepository extends Context.Tag("effect-datareplication/FeedEntityRepository")<
  FeedEntityRepository,
  {
    /** Adds entities, in order and with no page. It is not called with a content ID that the stream holds. */
    readonly append: (stream: StreamId, entities: ReadonlyArray<StoredEntity>) => Call
    /** The entities of a page, with their bodies. */
    readonly get: (stream: StreamId, page: PageId) => List<StoredEntity>
    /** The first `limit`, after sorting, of the entities with no page. */
    readonly getUnassigned: (stream: StreamId, limit: number) => List<PageAssignment>
    /** The entities of a page, without their bodies. */
    readonly getPageAssignments: (stream: StreamId, page: PageId) => List<PageAssignment>
    /** Updates entities that exist. */
    readonly savePageAssignments: (stream: StreamId, assignments: ReadonlyArray<PageAssignment>) => Call
  }
>() {}

/** Further access to the records of `FeedEntityRepository`, for live reads, retries, retention and recovery. */
export class FeedEntityIndex extends Context.Tag("effect-datareplication/FeedEntityIndex")<
  FeedEntityIndex,
  {
    /** `count` entities of a page after the first `skip`. No two entities of a page share their time. */
    readonly getRange: (stream: StreamId, page: PageId, skip: number, count: number) => List<StoredEntity>
    /** Those of the IDs that the stream holds, in any order. */
    readonly findKnown: (stream: StreamId, ids: ReadonlyArray<ContentId>) => List<ContentId>
    /** The latest `lastModified` among the entities with no page. */
    readonly newestUnassigned: (stream: StreamId) => Lookup<number>
    /** The streams that have entities with no page. */
    readonly streamsWithUnassigned: List<StreamId>
    /** Removes entities; unknown IDs are ignored. */
    readonly remove: (stream: StreamId, ids: ReadonlyArray<ContentId>) => Call
  }
>() {}

/**
 * Stores the pages that have stopped growing. The newest page is part of its `StreamRecord`.
 *
 * The three operations on marks are optional, and go together. With them, a restore is noticed whatever the content
 * IDs, and a backlog of any size becomes visible at once. A store that has them must keep every field of its records.
 */
export class FeedPageRepository extends Context.Tag("effect-datareplication/FeedPageRepository")<
  FeedPageRepository,
  {
    /** One page. */
    readonly get: (stream: StreamId, page: PageId) => Lookup<PageRecord>
    /** The last page whose `firstOffset` is at most `offset`. */
    readonly findByOffset: (stream: StreamId, offset: number) => Lookup<PageRecord>
    /** The first page whose `lastModified` is at least `time`. */
    readonly findByTime: (stream: StreamId, time: number) => Lookup<PageRecord>
    /** Adds or replaces pages. */
    readonly save: (stream: StreamId, pages: ReadonlyArray<PageRecord>) => Call
    /** Removes a page, if it exists, but not its entities. */
    readonly remove: (stream: StreamId, page: PageId) => Call
    /** Adds or replaces the mark at an offset: the boundary that a page had before it grew past there. */
    readonly saveMark?: (stream: StreamId, offset: number, mark: string) => Call
    /** The mark at exactly this offset. */
    readonly getMark?: (stream: StreamId, offset: number) => Lookup<string>
    /** Removes the marks from `first` to `last`, both included. */
    readonly removeMarks?: (stream: StreamId, first: number, last: number) => Call
  }
>() {}

/** Stores streams, with their recovery journal, and the state of their idempotent writers. */
export class StreamRepository extends Context.Tag("effect-datareplication/StreamRepository")<
  StreamRepository,
  {
    /** The stream of this name that is not deleted. */
    readonly get: (name: string) => Lookup<StreamRecord>
    /** A stream, deleted or not. */
    readonly getById: (id: StreamId) => Lookup<StreamRecord>
    /** Up to `limit` streams, deleted or not, with an ID above `after`, by ID. */
    readonly list: (after: number, limit: number) => List<StreamRecord>
    /** Up to `limit` streams whose `sweepAt` is at most `now`. */
    readonly listDue: (now: number, limit: number) => List<StreamRecord>
    /** Adds a stream, or replaces the one with its ID. */
    readonly save: (stream: StreamRecord) => Call
    /** Removes a stream's writers, then the stream. */
    readonly remove: (id: StreamId) => Call
    /** One writer. */
    readonly getWriter: (stream: StreamId, id: string) => Lookup<WriterRecord>
    /** Adds or replaces a writer. */
    readonly saveWriter: (stream: StreamId, writer: WriterRecord) => Call
    /** Removes a writer, if it exists. */
    readonly removeWriter: (stream: StreamId, id: string) => Call
  }
>() {}

/** Stores snapshots and their parts. */
export class SnapshotRepository extends Context.Tag("effect-datareplication/SnapshotRepository")<
  SnapshotRepository,
  {
    /** All snapshots of a stream, in any order. */
    readonly list: (stream: StreamId) => List<SnapshotRecord>
    /** Up to `limit` snapshots whose `expiresAt` is at most `now`. */
    readonly listDue: (now: number, limit: number) => List<SnapshotRecord>
    /** Adds a snapshot, or replaces the one with its ID. */
    readonly save: (snapshot: SnapshotRecord) => Call
    /** Removes a snapshot's parts, then the snapshot. */
    readonly remove: (id: SnapshotId) => Call
    /** One part. */
    readonly getPart: (id: SnapshotId, part: number) => Lookup<Uint8Array>
    /** Adds a part. The bytes do not change afterwards. */
    readonly savePart: (id: SnapshotId, part: number, bytes: Uint8Array) => Call
  }
>() {}

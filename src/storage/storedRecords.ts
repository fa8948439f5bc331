import * as Schema from "effect/Schema"
import type { Entity, ExtraHeaders, Operation } from "../model/Entity.js"
import { ContentId, PageId, SnapshotId, StreamId } from "../model/ids.js"
import { TableDescription } from "../model/TableDescription.js"

/** An entity's headers as they are stored. */
export interface StoredEntityHeader {
  readonly contentId: ContentId
  readonly operation: Operation
  /** Microseconds since 1970. Order rests on it, so a store must keep every digit. */
  readonly lastModified: number
  readonly key?: string | undefined
  readonly extraHeaders: ExtraHeaders
}

/** An entity as it is stored. */
export type StoredEntity = Entity<StoredEntityHeader>

/** The fields of a stored entity that assigning it to a page reads and writes. */
export interface PageAssignment {
  readonly contentId: ContentId
  /** Microseconds since 1970; the same field as the entity's. */
  readonly lastModified: number
  /** What `lastModified` was before it was moved. Absent for a new entity. */
  readonly originalLastModified?: number | undefined
  readonly contentLength: number
  /** Absent for a new entity. */
  readonly pageId?: PageId | undefined
}

/** What is known about a feed page without loading its entities. */
export interface PageRecord {
  readonly id: PageId
  /** The number of entities before this page. */
  readonly firstOffset: number
  /** The page is its first `count` entities. Any more belong to a write that has not finished. */
  readonly count: number
  readonly bytes: number
  /** That of the last entity, in microseconds since 1970. */
  readonly lastModified: number
  /** Drawn anew whenever the page grows. It is also the mark that names the stream's history up to the page's end. */
  readonly boundary: string
}

/** The last request accepted from one idempotent Durable Streams producer. */
export interface WriterRecord {
  readonly id: string
  readonly epoch: number
  readonly seq: number
}

/** A snapshot, whose content is stored beside it in numbered parts. */
export interface SnapshotRecord {
  readonly id: SnapshotId
  readonly stream: StreamId
  readonly offset: number
  readonly state: "Writing" | "Visible" | "Superseded" | "Discarded"
  /** Epoch milliseconds from which it may be removed. */
  readonly expiresAt?: number | undefined
  /** Epoch milliseconds. */
  readonly createdAt: number
  readonly contentType: string
  /** Present if the parts are multipart pages; absent if they are the pieces of one blob. */
  readonly boundary?: string | undefined
  readonly digest: string
  readonly parts: number
  readonly bytes: number
  /** Replicas that started from another generation load a snapshot again. Absent for a stream's first generation. */
  readonly generation?: string | undefined
  /** Whether this snapshot, or one before it, came from a `SnapshotProducer`. */
  readonly isSeeded?: boolean | undefined
  /** The mark of the feed's end when the snapshot was published, which covers every change that it may hold. */
  readonly history?: string | undefined
  /** Equal for snapshots with the same records, whatever their order and times. */
  readonly fingerprint?: string | undefined
  /** The table that the records are captured from. */
  readonly table?: TableDescription | undefined
  /** Whether they are captured from many tables, which its first page describes. */
  readonly describesTables?: boolean | undefined
}

/** How to undo a write that did not reach its commit. Only stores without transactions ever hold one. */
export interface Journal {
  readonly lastPage: PageId
  readonly appended: ReadonlyArray<ContentId>
  readonly writers: ReadonlyArray<{ readonly id: string; readonly before?: WriterRecord | undefined }>
}

/** How far the streams of a bucket's tenants have been written. */
export interface TenantProgress {
  /** How many times a tenant has been written to. */
  readonly writes: number
  /** Set while readers see only so many of those writes. */
  readonly stagedFrom?: number | undefined
  /** A short hash of the tenant of each of the latest writes. */
  readonly recent: string
  /** When the last was made, in epoch milliseconds. */
  readonly writtenAt: number
  /** Set while the tenants whose names come after this one have yet to get the descriptions with these keys. */
  readonly describing?: { readonly keys: ReadonlyArray<string>; readonly after?: string | undefined } | undefined
}

/** A stream. Saving this one record is what makes any change to the stream visible. */
export interface StreamRecord {
  readonly id: StreamId
  /** `bucket/stream`. */
  readonly name: string
  /** A deleted stream has no name any more, and waits for its data to be removed. */
  readonly deleted: boolean
  /** Epoch milliseconds from which it needs cleaning up. */
  readonly sweepAt?: number | undefined
  readonly revision: number
  readonly contentType: string
  readonly ttlSeconds?: number | undefined
  readonly expiresAt?: number | undefined
  readonly closed: boolean
  readonly closedBy?: WriterRecord | undefined
  readonly lastSeq?: string | undefined
  /** Microseconds since 1970. Every entity assigned from now on gets a later time. */
  readonly timeFloor: number
  /** The page that still grows. */
  readonly newestPage?: PageRecord | undefined
  /** The newest page of a backlog that is being placed. Readers see none of it until all of it has been. */
  readonly stagedPage?: PageRecord | undefined
  /** In a tenant, the mark of its end before the latest change. Its followers ask about that, and are spared a look-up. */
  readonly priorMark?: string | undefined
  /** The mark at the end of the last page that has been trimmed. */
  readonly trimmedMark?: string | undefined
  /** The oldest page that is served. */
  readonly firstPage: PageId
  /** The oldest page that is stored. */
  readonly firstStoredPage: PageId
  /** Epoch milliseconds until which that page, though trimmed, is kept. */
  readonly keepUntil?: number | undefined
  readonly retainedOffset: number
  readonly snapshot?: SnapshotRecord | undefined
  /** Set until the stream is seeded or mended, with who is doing that and until when, in epoch milliseconds. */
  readonly seeding?: { readonly owner: string; readonly until: number } | undefined
  /** Whether its entities come from a table's triggers, and from nowhere else. */
  readonly isCaptured?: boolean | undefined
  /** Whether it holds many tables, so that each key starts with a table's name. */
  readonly hasTables?: boolean | undefined
  /** Why it cannot be made equal to its table. It is not served meanwhile. */
  readonly problem?: string | undefined
  /** Why it lacks changes of its table for now. It is served as it stands, and readers are told that it is behind. */
  readonly behind?: string | undefined
  /** Set on the stream `bucket/*` that stands for all tenants of a partitioned capture. */
  readonly tenants?: TenantProgress | undefined
  /** Whether it is, or was, one of those tenants. */
  readonly isTenant?: boolean | undefined
  /** In a tenant, the write that made its `stagedPage`. Readers see that page once the bucket has shown the write. */
  readonly stagedAt?: number | undefined
  /** In a tenant, why one of its rows cannot be copied. It is not served until the bucket has shown the write `endsAt`. */
  readonly stop?: { readonly cause: string; readonly endsAt?: number | undefined } | undefined
  readonly journal?: Journal | undefined
}

const { Boolean: Flag, Number: Count, optional, String: Text } = Schema
const Page = Count.pipe(Schema.fromBrand(PageId))
const Stream = Count.pipe(Schema.fromBrand(StreamId))
const Writer = Schema.Struct({ id: Text, epoch: Count, seq: Count })

const PageFields = Schema.Struct({
  id: Page,
  firstOffset: Count,
  count: Count,
  bytes: Count,
  lastModified: Count,
  boundary: Text
})

const Snapshot = Schema.Struct({
  id: Text.pipe(Schema.fromBrand(SnapshotId)),
  stream: Stream,
  offset: Count,
  state: Schema.Literal("Writing", "Visible", "Superseded", "Discarded"),
  expiresAt: optional(Count),
  createdAt: Count,
  contentType: Text,
  boundary: optional(Text),
  digest: Text,
  parts: Count,
  bytes: Count,
  generation: optional(Text),
  isSeeded: optional(Flag),
  history: optional(Text),
  fingerprint: optional(Text),
  table: optional(TableDescription),
  describesTables: optional(Flag)
})

/** Encodes a snapshot record as JSON text, which is how a repository should keep it. */
export const SnapshotRecord: Schema.Schema<SnapshotRecord, string> = Schema.parseJson(Snapshot)

/** Encodes a stream record as JSON text, which is how a repository should keep it. */
export const StreamRecord: Schema.Schema<StreamRecord, string> = Schema.parseJson(Schema.Struct({
  id: Stream,
  name: Text,
  deleted: Flag,
  sweepAt: optional(Count),
  revision: Count,
  contentType: Text,
  ttlSeconds: optional(Count),
  expiresAt: optional(Count),
  closed: Flag,
  closedBy: optional(Writer),
  lastSeq: optional(Text),
  timeFloor: Count,
  newestPage: optional(PageFields),
  stagedPage: optional(PageFields),
  priorMark: optional(Text),
  trimmedMark: optional(Text),
  firstPage: Page,
  firstStoredPage: Page,
  keepUntil: optional(Count),
  retainedOffset: Count,
  snapshot: optional(Snapshot),
  seeding: optional(Schema.Struct({ owner: Text, until: Count })),
  isCaptured: optional(Flag),
  hasTables: optional(Flag),
  problem: optional(Text),
  behind: optional(Text),
  tenants: optional(
    Schema.Struct({
      writes: Count,
      stagedFrom: optional(Count),
      recent: Text,
      writtenAt: Count,
      describing: optional(Schema.Struct({ keys: Schema.Array(Text), after: optional(Text) }))
    })
  ),
  isTenant: optional(Flag),
  stagedAt: optional(Count),
  stop: optional(Schema.Struct({ cause: Text, endsAt: optional(Count) })),
  journal: optional(Schema.Struct({
    lastPage: Page,
    appended: Schema.Array(Text.pipe(Schema.fromBrand(ContentId))),
    writers: Schema.Array(Schema.Struct({ id: Text, before: optional(Writer) }))
  }))
}))

/** The offset after a page's last entity. */
export const endOf = (page: PageRecord): number => page.firstOffset + page.count

/** The number of entities that a stream has ever shown. */
export const tailOf = ({ newestPage }: StreamRecord): number => newestPage ? endOf(newestPage) : 0

/** The page that the next entity is placed after, whether readers see it yet or not. */
export const lastPageOf = (stream: Pick<StreamRecord, "newestPage" | "stagedPage">): PageRecord | undefined =>
  stream.stagedPage ?? stream.newestPage

/** Whether a stream, or one of its tenants, has entities that are placed and not shown yet. */
export const hasStaged = ({ stagedPage, tenants }: StreamRecord): boolean =>
  stagedPage !== undefined || tenants?.stagedFrom !== undefined

/** The stream as readers would see it if its staged pages were shown. */
export const withStagedShown = (stream: StreamRecord): StreamRecord => {
  if (stream.tenants) return { ...stream, tenants: { ...stream.tenants, stagedFrom: undefined } }
  if (!stream.stagedPage) return stream
  return { ...stream, newestPage: stream.stagedPage, stagedPage: undefined, stagedAt: undefined }
}

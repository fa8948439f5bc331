import type * as DateTime from "effect/DateTime"
import type * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import type { Entity } from "./Entity.js"
import type { PageError } from "./errors.js"

/** The response headers of a snapshot page. */
export interface SnapshotPageHeader {
  /** Where the page lives. */
  readonly self: string
  readonly lastModified?: DateTime.Utc | undefined
  /** Every response header, by lower-case name. */
  readonly httpHeaders: Readonly<Record<string, string>>
}

/** The response headers of a feed page, with its links as absolute URLs. */
export interface FeedPageHeader extends SnapshotPageHeader {
  readonly prev?: string | undefined
  readonly next?: string | undefined
}

/** A page that is wholly in memory. */
export interface Page<PageHeader, EntityHeader> {
  readonly header: PageHeader
  readonly entities: ReadonlyArray<Entity<EntityHeader>>
}

/** One step through a page: each entity is a `Header`, any number of `Bytes`, and an `End`. */
export type PageEvent<EntityHeader> =
  | { readonly _tag: "Header"; readonly header: EntityHeader; readonly contentType: string }
  | { readonly _tag: "Bytes"; readonly bytes: Uint8Array }
  | { readonly _tag: "End" }

/**
 * A page whose headers have arrived and whose body has not been read.
 *
 * The first read uses the open response. That is released when the stream of pages moves on or ends, so a page you
 * drop holds no connection; a later or a second read requests the page again.
 */
export interface StreamingPage<PageHeader, EntityHeader> {
  readonly header: PageHeader
  /** The page as it arrives, in bounded memory whatever the entities' size. A lost connection is not resumed. */
  readonly events: Stream.Stream<PageEvent<EntityHeader>, PageError>
  /** Each entity once all of it has arrived. A lost connection is resumed with no repeat and no gap. */
  readonly toCompleteEntities: Stream.Stream<Entity<EntityHeader>, PageError>
  /** The whole page. */
  readonly toCompletePage: Effect.Effect<Page<PageHeader, EntityHeader>, PageError>
}

import type * as DateTime from "effect/DateTime"
import type { Mutable } from "effect/Types"
import type { Body } from "../../model/Body.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type * as Model from "../../model/Entity.js"
import type { ContentId } from "../../model/ids.js"

// The objects that are made for every entity. V8 watches each object literal, and once a batch of them has outlived a
// collection it makes all later ones in the old generation, which doubles a reader's time in garbage collection. It
// does not watch constructors.

/** A constructor whose objects cannot be told from literals. TypeScript cannot type a constructor function. */
const plain = <A, Args extends Array<unknown>>(fill: (this: Mutable<A>, ...args: Args) => void) => {
  fill.prototype = Object.prototype
  return fill as unknown as new(...args: Args) => A
}

/** Makes a feed entity's header. */
export const FeedHeader = plain(function(
  this: Mutable<Model.FeedEntityHeader>,
  contentId: ContentId,
  operation: Model.Operation,
  lastModified: DateTime.Utc,
  key: string | undefined,
  extraHeaders: Model.ExtraHeaders
) {
  this.contentId = contentId
  this.operation = operation
  this.lastModified = lastModified
  this.key = key
  this.extraHeaders = extraHeaders
})

/** Makes a snapshot entity's header. */
export const SnapshotHeader = plain(function(
  this: Mutable<Model.SnapshotEntityHeader>,
  lastModified: DateTime.Utc | undefined,
  key: string | undefined,
  extraHeaders: Model.ExtraHeaders
) {
  this.lastModified = lastModified
  this.key = key
  this.extraHeaders = extraHeaders
})

const AnyEntity = plain(function(this: { header: unknown; body: Body }, header: unknown, body: Body) {
  this.header = header
  this.body = body
})

/** Makes an entity. The cast gives back the header's type, which `plain` cannot carry. */
export const entityOf = <Header>(header: Header, body: Body) => new AnyEntity(header, body) as Model.Entity<Header>

/** Makes a feed's entity. */
export const FeedItem = plain(
  function(this: Mutable<Model.FeedEntity>, header: Model.FeedEntityHeader, body: Body, checkpoint: Checkpoint) {
    this.header = header
    this.body = body
    this.checkpoint = checkpoint
  }
)

/** Makes a checkpoint on this library's server. */
export const OffsetCheckpoint = plain(function(
  this: Mutable<Extract<Checkpoint, { _tag: "Offset" }>>,
  feedId: string,
  count: number,
  contentId: string,
  history: string | undefined,
  generation: string | undefined
) {
  this._tag = "Offset"
  this.feedId = feedId
  this.count = count
  this.contentId = contentId
  if (history !== undefined) this.history = history
  if (generation !== undefined) this.generation = generation
})

/** Makes a checkpoint on any other server. */
export const PageCheckpoint = plain(
  function(this: Mutable<Extract<Checkpoint, { _tag: "Page" }>>, page: string, contentId: string) {
    this._tag = "Page"
    this.page = page
    this.contentId = contentId
  }
)

type Tag =
  | "HttpError"
  | "RecordError"
  | "InvalidInput"
  | "LimitExceeded"
  | "PageFormatError"
  | "SnapshotIndexError"
  | "FeedNotOldEnough"
  | "ContentIdNotFound"
  | "HistoryGone"
  | "FoldError"

/** What replicas and publishers fail with. `_tag` says which of the library's errors it is. */
export class DataReplicationError extends Error {
  readonly _tag: Tag
  /** The kind of cause, for the tags that have several, such as an `HttpError`'s `"Network"`. */
  declare readonly reason?: string
  /** The status of an `HttpError` that the server answered. */
  declare readonly status?: number
  /** The key of a `RecordError`'s record, after its table and a slash in a stream of many tables. */
  declare readonly key?: string

  private constructor(tag: Tag, message: string) {
    super(message)
    this._tag = tag
    this.name = tag
  }
}

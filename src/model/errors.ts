import * as Data from "effect/Data"
import { printable, printableUrl, quoted } from "../internal/safeText.js"
import type { Offset } from "./Offset.js"

/** A request could not be made, was cut off, or was answered with an error status. */
export class HttpError extends Data.TaggedError("HttpError")<{
  readonly reason: "InvalidRequest" | "Authorization" | "Network" | "Stalled" | "Status"
  /** The URL without its query and user name, which may hold secrets. */
  readonly url: string
  readonly detail: string
  /** Set when `reason` is `"Status"`. */
  readonly status?: number | undefined
  /** The wait that the server asked for with `Retry-After`. */
  readonly retryAfterMillis?: number | undefined
  /** Set when the server refused because the stream is closed. */
  readonly closed?: boolean | undefined
  /** The stream's end, if the refusal named it. */
  readonly nextOffset?: Offset | undefined
  /** The epoch that has taken over from a stale producer. */
  readonly producerEpoch?: number | undefined
  /** The sequence number that the server wanted next, when a producer skipped one. */
  readonly producerExpectedSeq?: number | undefined
  /** The sequence number that it got instead. */
  readonly producerReceivedSeq?: number | undefined
}> {
  /** Whether the same request may succeed later: network errors, stalls, 408, 429 and 5xx other than 501. */
  get isTransient(): boolean {
    if (this.status === undefined) return this.reason === "Network" || this.reason === "Stalled"
    return this.status === 408 || this.status === 429 || (this.status >= 500 && this.status !== 501)
  }

  override get message(): string {
    return `${printableUrl(this.url)}: ${printable(this.detail)}`
  }
}

/** A response was not a well-formed page or stream read. Retrying does not help; the producer has to be fixed. */
export class PageFormatError extends Data.TaggedError("PageFormatError")<{
  readonly url: string
  readonly detail: string
}> {
  override get message(): string {
    return `${printableUrl(this.url)}: ${printable(this.detail)}`
  }
}

/** A document was not a valid snapshot index. */
export class SnapshotIndexError extends Data.TaggedError("SnapshotIndexError")<{
  readonly url: string
  readonly detail: string
}> {
  override get message(): string {
    return `${printableUrl(this.url)} is not a snapshot index: ${printable(this.detail)}`
  }
}

/** The feed's oldest page is not older than the start, so entities from that time may be missing. */
export class FeedNotOldEnough extends Data.TaggedError("FeedNotOldEnough")<{
  readonly url: string
  /** The requested start, in ISO 8601. */
  readonly since: string
}> {
  override get message(): string {
    return `the oldest page of ${printableUrl(this.url)} is not older than ${this.since}, so earlier entities may be `
      + `missing; start from the beginning or from a newer snapshot`
  }
}

/** The entity to start after is not where it should be in the feed. */
export class ContentIdNotFound extends Data.TaggedError("ContentIdNotFound")<{
  readonly url: string
  readonly contentId: string
}> {
  override get message(): string {
    return `${printableUrl(this.url)} has no entity ${quoted(this.contentId)} at the given time; check both, or start `
      + `from a snapshot`
  }
}

/** The position to go on from no longer exists. Load a snapshot again, as `Replicator` does. */
export class HistoryGone extends Data.TaggedError("HistoryGone")<{
  readonly url: string
  /** `"Replaced"`: the stream was deleted and made again, restored from a backup, or given a new state to start from. */
  readonly reason: "Trimmed" | "Replaced"
}> {
  override get message(): string {
    const what = this.reason === "Trimmed" ? "no longer holds this position" : "is not the stream that was being read"
    return `${printableUrl(this.url)} ${what}; load a snapshot again`
  }
}

/** Something was larger than its limit. `limit` names the option that raises it. */
export class LimitExceeded extends Data.TaggedError("LimitExceeded")<{
  readonly limit: string
  readonly max: number
  readonly subject: string
}> {
  override get message(): string {
    return `${printable(this.subject)} exceeds ${this.limit} (${this.max}); raise that option if this is expected`
  }
}

/** Every way in which reading one page can fail. */
export type PageError = HttpError | PageFormatError | LimitExceeded

/** Several pages failed while `delayErrors` was on. */
export class CollectedErrors extends Data.TaggedError("CollectedErrors")<{
  readonly errors: ReadonlyArray<PageError>
}> {
  override get message(): string {
    const shown = this.errors.slice(0, 10).map((error) => `\n  ${error._tag}: ${error.message}`)
    return `${this.errors.length} pages failed:${shown.join("")}${this.errors.length > 10 ? "\n  and more" : ""}`
  }
}

/** Every way in which a feed stream can fail. */
export type FeedError = PageError | FeedNotOldEnough | ContentIdNotFound | HistoryGone

/** Every way in which a snapshot stream can fail. */
export type SnapshotError = PageError | CollectedErrors

/** A body could not be read, or was not the text or JSON that was asked for. */
export class BodyError extends Data.TaggedError("BodyError")<{
  readonly reason: "Read" | "InvalidUtf8" | "InvalidJson" | "Schema"
  readonly detail: string
  readonly cause?: unknown
}> {
  override get message(): string {
    return printable(this.detail)
  }
}

/** A value was refused before anything was stored or sent. */
export class InvalidInput extends Data.TaggedError("InvalidInput")<{
  readonly detail: string
}> {
  override get message(): string {
    return printable(this.detail)
  }
}

/** The store failed. A write that ends in this error may or may not have been stored. */
export class RepositoryError extends Data.TaggedError("RepositoryError")<{
  /** `"Unavailable"` passes by itself; `"Full"` needs disk space; `"NewerFormat"` needs a newer release. */
  readonly reason: "Unavailable" | "Full" | "NewerFormat" | "Failed"
  readonly detail: string
  readonly cause?: unknown
}> {
  override get message(): string {
    return printable(this.detail)
  }
}

/** A stream's state does not allow the operation. */
export class StreamError extends Data.TaggedError("StreamError")<{
  readonly stream: string
  /** `"Gone"`: the offset is before what is retained. `"Conflict"`: the request disagrees with what is stored. */
  readonly reason: "NotFound" | "Closed" | "Gone" | "Conflict"
  readonly detail: string
}> {
  override get message(): string {
    return `${quoted(this.stream)}: ${printable(this.detail)}`
  }
}

/** An entity could not be folded into the record that it changes. Nothing from it on was applied. */
export class FoldError extends Data.TaggedError("FoldError")<{
  readonly reason: "NoKey" | "UnknownPatchType" | "BadPatch" | "OpaqueSnapshot"
  /** Absent for an entity of a snapshot. */
  readonly contentId?: string | undefined
  readonly detail: string
}> {
  override get message(): string {
    const subject = this.contentId === undefined ? "snapshot" : `entity ${quoted(this.contentId)}`
    const remedy = this.reason === "OpaqueSnapshot"
      ? ""
      : ". To leave it out, run: datareplication compact STREAM_URL --skip-unfoldable"
    return `${subject}: ${printable(this.detail)}${remedy}`
  }
}

/** A record of a collection does not match the replica's schema. */
export class RecordError extends Data.TaggedError("RecordError")<{
  readonly stream: string
  readonly key: string
  readonly detail: string
  readonly cause?: unknown
}> {
  override get message(): string {
    return `the record ${quoted(this.key)} of ${quoted(this.stream)}: ${printable(this.detail)}`
  }
}

import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import * as Schema from "effect/Schema"
import { makeProber } from "../../consumer/feed/feedStart.js"
import { readIndex, withLatest } from "../../consumer/snapshot/loadIndex.js"
import { type Http, invalidRequest } from "../../http/internal/Http.js"
import { formatError } from "../../http/internal/Reply.js"
import { quoted } from "../../internal/safeText.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { HttpError, PageError, SnapshotIndexError } from "../../model/errors.js"
import { countOf } from "../../model/internal/offsetCounts.js"
import { StreamTable, TableDescription } from "../../model/TableDescription.js"
import { FIRST_GENERATION } from "../../wire/marks.js"
import { Header, isSet, under } from "../../wire/protocol.js"
import type { ReplicaSource } from "../ReplicatorTypes.js"

/** The index and feed URLs of a source. */
export const urlsOf = (source: ReplicaSource): { readonly index: string; readonly feed: string } =>
  typeof source === "string" ? { index: under(source, "snapshot"), feed: under(source, "feed") } : source

const pathOf = (url: string) => (URL.canParse(url) ? new URL(url).pathname : url).replace(/\/$/, "")

const decoded = (text: string) => Option.getOrElse(Option.liftThrowable(decodeURIComponent)(text), () => text)

/** What a source is called on any host and under any prefix: `bucket/stream`, or the path of another producer's feed. */
export const streamNameOf = (source: ReplicaSource): string => {
  const path = pathOf(urlsOf(source).feed)
  return decoded(/([^/]+\/[^/]+)\/feed$/.exec(path)?.[1] ?? path)
}

/** Fails if a replica at this checkpoint is a copy of another stream. */
export const checkBinding = (
  source: ReplicaSource,
  checkpoint: Checkpoint | undefined
): Effect.Effect<void, HttpError> => {
  const name = streamNameOf(source)
  const bound = checkpoint?.stream ?? name
  return bound === name ? Effect.void : Effect.fail(invalidRequest(
    urlsOf(source).feed,
    `the replica is a copy of ${quoted(bound)}, not of ${quoted(name)}; use another table, or replace its content `
      + `with the rebind option (--rebind)`
  ))
}

/** A snapshot's pages, and the place in the feed where it ends. */
export interface Snapshot {
  readonly pages: ReadonlyArray<string>
  readonly checkpoint: Checkpoint
  readonly table?: TableDescription | undefined
  readonly hasTables?: boolean | undefined
  readonly tables?: ReadonlyArray<StreamTable> | undefined
}

/** The position that this library's server adds to an index. It is in the body, since a proxy may drop headers. */
const decodePosition = Schema.decodeUnknownOption(Schema.Struct({
  feedId: Schema.String,
  generation: Schema.String,
  history: Schema.optionalWith(Schema.String, { exact: true })
}))

const decodeTables = Schema.decodeUnknownOption(Schema.Array(StreamTable))

/** Asks once for a source's latest snapshot. A stream without one starts from nothing. */
export const findSnapshot = (
  http: Http,
  source: ReplicaSource,
  isRepeat = false
): Effect.Effect<Snapshot, PageError | SnapshotIndexError> => {
  const { feed, index } = urlsOf(source)
  const isStream = typeof source === "string"
  const atOffset = (pages: ReadonlyArray<string>, feedId: string | undefined, count: number | undefined) =>
    feedId === undefined || count === undefined
      ? Effect.fail(formatError(feed, "this server has no offsets; give the source as an index URL and a feed URL"))
      : Effect.succeed<Snapshot>({ pages, checkpoint: { _tag: "Offset", feedId, count, generation: FIRST_GENERATION } })
  return withLatest(http, { url: index }, (reply) =>
    Effect.gen(function*() {
      if (isStream && reply.status === 404) {
        // Only a stream that exists is named in the answer, so this one merely has no snapshot.
        const feedId = reply.headers[Header.feedId]
        const hasTables = isSet(reply.headers[Header.feedTables])
        if (feedId !== undefined) return { ...yield* atOffset([], feedId, 0), hasTables }
        // An older server names none, so the feed is asked. A missing stream fails here, before the replica is touched.
        const { headers } = yield* makeProber({ http, retry: Schedule.stop })(feed)
        // The stream may have been made between the two requests, and be waiting for its seed.
        if (!isRepeat && headers[Header.feedId] !== undefined) {
          return yield* findSnapshot(http, source, true)
        }
        return yield* atOffset([], headers[Header.feedId], 0)
      }
      const found = yield* readIndex(reply)
      const { createdAt, offset, pages } = found
      const count = typeof offset === "string" ? countOf(offset) : undefined
      const position = Option.getOrUndefined(decodePosition(found))
      if (position && count !== undefined && pathOf(index).replace(/snapshot$/, "feed") === pathOf(feed)) {
        const table = Option.getOrUndefined(Schema.decodeUnknownOption(TableDescription)(found["table"]))
        const tables = Option.getOrUndefined(decodeTables(found["tables"]))
        return {
          pages,
          checkpoint: { _tag: "Offset", count, ...position },
          table,
          hasTables: found["hasTables"] === true,
          tables
        } satisfies Snapshot
      }
      return isStream
        ? yield* atOffset(pages, reply.headers[Header.feedId], count ?? countOf(reply.headers[Header.snapshotOffset]))
        : { pages, checkpoint: { _tag: "Time", epochMillis: createdAt.epochMillis } } satisfies Snapshot
    }))
}

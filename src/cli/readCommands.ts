import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Chunk from "effect/Chunk"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { existsSync } from "node:fs"
import { FeedConsumer } from "../consumer/FeedConsumer.js"
import { SnapshotConsumer } from "../consumer/SnapshotConsumer.js"
import { verify } from "../consumer/verify.js"
import { loadBodies, type Loaded } from "../model/bodyMemory.js"
import { decodeStrict, toBase64 } from "../model/bytes.js"
import type { Entity, FeedEntityHeader, SnapshotEntityHeader } from "../model/Entity.js"
import { InvalidInput } from "../model/errors.js"
import { ContentId } from "../model/ids.js"
import { StartFrom } from "../model/StartFrom.js"
import { escapeControls, quoted } from "../model/text.js"
import { parseIsoDate } from "../model/time.js"
import { Replicator } from "../replication/Replicator.js"
import { parseHttpDate } from "../wire/dates.js"
import { NO_HEADERS } from "../wire/entityHeaders.js"
import { clientFlags, count, optional, parsed, tableFlag, toggle, urlArgument } from "./flags.js"
import { withReplicaDatabase } from "./replicaDatabase.js"
import { print } from "./terminal.js"

type Printable = Entity<SnapshotEntityHeader & Partial<FeedEntityHeader> | SnapshotEntityHeader>

/** A value as one line of JSON that a terminal shows and does not act on. */
export const jsonLine = (value: object): string => `${escapeControls(JSON.stringify(value))}\n`

const entityLine = ({ body, header }: Loaded<Printable>) => {
  const bytes = body.bytes(), text = decodeStrict(bytes)
  return jsonLine({
    ..."contentId" in header && { contentId: header.contentId, operation: header.operation },
    lastModified: header.lastModified && new Date(header.lastModified.epochMillis).toISOString(),
    contentType: body.contentType,
    key: header.key,
    headers: header.extraHeaders === NO_HEADERS ? undefined : header.extraHeaders,
    body: text,
    bodyBase64: text === undefined ? toBase64(bytes) : undefined
  })
}

const printEntities = <E, R>(entities: Stream.Stream<Printable, E, R>) =>
  Stream.runForEachChunk(
    entities,
    (chunk) =>
      Effect.flatMap(loadBodies(Chunk.toReadonlyArray(chunk)), (loaded) => print(loaded.map(entityLine).join("")))
  )

const parseTime = (text: string) => {
  const millis = parseIsoDate(text.trim()) ?? parseHttpDate(text.trim())
  return millis === undefined ? undefined : new Date(millis)
}

/** `feed`. */
export const feedCommand = Command.make("feed", {
  url: urlArgument("FEED_URL", "Any datareplication.io feed, such as http://127.0.0.1:4437/bucket/stream/feed."),
  since: optional(
    parsed("since", "an ISO 8601 date, such as 2025-03-01 or 2025-03-01T10:00:00+01:00, or an HTTP date", parseTime),
    "Start at this second: an ISO 8601 date, with or without time or zone (default: UTC), or an HTTP date."
  ),
  after: optional(Options.text("after"), "Start after the entity with this content ID, whose time is --since."),
  follow: toggle("follow", "Go on with new entities until the stream is closed."),
  client: clientFlags
}, ({ after, client, follow, since, url }) =>
  Effect.gen(function*() {
    if (after !== undefined && !since) {
      return yield* new InvalidInput({ detail: "--after needs --since, that entity's time" })
    }
    const start = !since
      ? StartFrom.beginning
      : after === undefined
      ? StartFrom.timestamp(since)
      : StartFrom.contentId(ContentId(after), since)
    yield* printEntities(FeedConsumer.streamEntities(url, start, { follow }))
  }).pipe(Effect.provide(FeedConsumer.layer(client)))).pipe(
    Command.withDescription("Print a feed's entities, one JSON line each.")
  )

/** `snapshot`. */
export const snapshotCommand = Command.make("snapshot", {
  url: urlArgument("INDEX_URL", "Any snapshot index, such as http://127.0.0.1:4437/bucket/stream/snapshot."),
  networkConcurrency: count(
    "concurrency",
    "How many pages to download at a time. Only 1 keeps their order. Default: 4."
  ),
  delayErrors: toggle("delay-errors", "Go on past a failed page, and fail at the end."),
  client: clientFlags
}, ({ client, url, ...options }) =>
  SnapshotConsumer.loadSnapshotIndex(url).pipe(
    Effect.flatMap((index) => printEntities(SnapshotConsumer.streamEntities(index))),
    Effect.provide(SnapshotConsumer.layer({ ...client, ...options }))
  )).pipe(Command.withDescription("Print a snapshot's entities, one JSON line each."))

class SpecViolation extends Data.TaggedError("SpecViolation")<{ readonly message: string }> {}
class ReplicaDiffers extends Data.TaggedError("ReplicaDiffers")<{ readonly message: string }> {}

/** Prints each finding, and fails if there was one. */
const printFindings = <E, E2, R>(findings: Stream.Stream<object, E, R>, failure: (count: number) => E2) =>
  findings.pipe(
    Stream.mapChunksEffect((chunk) => Effect.as(print(Array.from(chunk, jsonLine).join("")), chunk)),
    Stream.runCount,
    Effect.flatMap((found) => found === 0 ? Effect.void : Effect.fail(failure(found)))
  )

/** `verify`. */
export const verifyCommand = Command.make("verify", {
  url: urlArgument("URL", "A feed or a snapshot index; with --replica, a stream."),
  replica: optional(
    Options.text("replica"),
    "Compare this SQLite replica with the stream, and print the keys that differ."
  ),
  table: tableFlag,
  client: clientFlags
}, ({ client, replica, table, url }) =>
  Effect.gen(function*() {
    if (replica === undefined) {
      if (table !== undefined) return yield* new InvalidInput({ detail: "--table needs --replica" })
      return yield* printFindings(
        verify(url, client),
        (found) => new SpecViolation({ message: `${found} departure${found === 1 ? "" : "s"} from the spec` })
      )
    }
    if (!existsSync(replica)) return yield* new InvalidInput({ detail: `there is no file ${quoted(replica)}` })
    yield* withReplicaDatabase(replica, ({ SqlSink }) =>
      printFindings(
        SqlSink.verify(url, { table }),
        (found) =>
          new ReplicaDiffers({ message: `${found} key${found === 1 ? " differs" : "s differ"} from the source` })
      )).pipe(Effect.provide(Replicator.layer(client)))
  })).pipe(Command.withDescription("Check a feed or snapshot against the spec, or a replica against its source."))

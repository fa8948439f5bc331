import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import * as Stream from "effect/Stream"
import { FeedConsumer } from "../../consumer/FeedConsumer.js"
import { SnapshotConsumer } from "../../consumer/SnapshotConsumer.js"
import { decodeStrict, toBase64 } from "../../internal/bytes.js"
import { parseIsoDate } from "../../internal/calendar.js"
import { reportProgress } from "../../internal/progress.js"
import { InvalidInput } from "../../model/errors.js"
import { ContentId } from "../../model/ids.js"
import { loadBodies, type Loaded } from "../../model/internal/bodyMemory.js"
import { StartFrom } from "../../model/StartFrom.js"
import { NO_HEADERS } from "../../wire/entities/entityHeaders.js"
import { parseHttpDate } from "../../wire/headers/httpDates.js"
import { clientFlags, count, optional, parsed, toggle, urlArgument } from "../internal/flags.js"
import { withProgress } from "../internal/progressLine.js"
import { readView } from "../internal/streamUrls.js"
import { jsonLine, print, printsToPipe } from "../internal/terminal.js"
import { type Printable, warnOfSnapshot, wholeStream } from "../internal/wholeStream.js"

const entityLine = ({ body, header }: Loaded<Printable>) => {
  const bytes = body.bytes()
  const text = decodeStrict(bytes)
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
      loadBodies(Chunk.toReadonlyArray(chunk)).pipe(
        Effect.flatMap((loaded) => print(loaded.map(entityLine).join(""))),
        Effect.zipRight(reportProgress("records read", chunk.length))
      )
  )

const parseTime = (text: string) => {
  const millis = parseIsoDate(text.trim()) ?? parseHttpDate(text.trim())
  return millis === undefined ? undefined : new Date(millis)
}

const startOf = (since: Date | undefined, after: string | undefined): StartFrom => {
  if (!since) return StartFrom.beginning
  return after === undefined ? StartFrom.timestamp(since) : StartFrom.contentId(ContentId(after), since)
}

/** `feed`. */
export const feedCommand = Command.make("feed", {
  url: urlArgument("FEED_URL", "A stream, such as 127.0.0.1:4437/bucket/stream, or any datareplication.io feed."),
  since: optional(
    parsed("since", "an ISO 8601 date, such as 2025-03-01 or 2025-03-01T10:00:00+01:00, or an HTTP date", parseTime),
    "Start at this second: an ISO 8601 date, with or without time or zone (default: UTC), or an HTTP date."
  ),
  after: optional(Options.text("after"), "Start after the entity with this content ID, whose time is --since."),
  follow: toggle("follow", "Go on with new entities until the stream is closed."),
  whole: toggle(
    "whole",
    "If the stream starts from a snapshot, print its records first, and then the changes after it."
  ),
  client: clientFlags
}, ({ after, client, follow, since, url, whole }) =>
  Effect.gen(function*() {
    if (after !== undefined && !since) {
      return yield* new InvalidInput({ detail: "--after needs --since, that entity's time" })
    }
    if (whole && since) return yield* new InvalidInput({ detail: "--whole prints everything, so it takes no --since" })
    if (whole) return yield* printEntities(wholeStream(url, client, follow))
    // If the server cannot be asked, reading the feed says why.
    if (!since) yield* Effect.ignore(warnOfSnapshot(url, { ...client, retry: Schedule.stop }))
    const start = startOf(since, after)
    yield* printEntities(readView(url, "feed", client, (feed) => FeedConsumer.streamEntities(feed, start, { follow })))
  }).pipe(Effect.provide(FeedConsumer.layer(client)))).pipe(
    Command.withDescription("Print a feed's entities, one JSON line each.")
  )

/** `snapshot`. */
export const snapshotCommand = Command.make(
  "snapshot",
  {
    url: urlArgument("INDEX_URL", "A stream, such as 127.0.0.1:4437/bucket/stream, or any snapshot index."),
    networkConcurrency: count(
      "concurrency",
      "How many pages to download at a time. Only 1 keeps their order. Default: 4."
    ),
    delayErrors: toggle("delay-errors", "Go on past a failed page, and fail at the end."),
    client: clientFlags
  },
  ({ client, url, ...options }) =>
    printEntities(
      readView(
        url,
        "snapshot",
        client,
        (index) => Stream.flatMap(SnapshotConsumer.loadSnapshotIndex(index), SnapshotConsumer.streamEntities)
      )
    ).pipe(
      // The next program in a pipe may be writing to the same terminal.
      (printing) => printsToPipe() ? printing : withProgress(printing),
      Effect.provide(SnapshotConsumer.layer({ ...client, ...options }))
    )
).pipe(Command.withDescription("Print a snapshot's entities, one JSON line each."))

import * as Command from "@effect/cli/Command"
import * as Chunk from "effect/Chunk"
import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import { StreamClient } from "../../consumer/StreamClient.js"
import type { ClientOptions } from "../../http/ClientOptions.js"
import { escapeControls, printable, printableUrl } from "../../internal/safeText.js"
import { InvalidInput } from "../../model/errors.js"
import type { Offset } from "../../model/Offset.js"
import type { StreamSummary } from "../../model/StreamSummary.js"
import { SummaryJson } from "../../wire/summaries.js"
import { clientFlags, streamUrlArgument, toggle, urlArgument } from "../internal/flags.js"
import { ownStreamAt, streamAt } from "../internal/streamUrls.js"
import { confirm, formatCount, jsonLine, print, report } from "../internal/terminal.js"
import { formatBytes, tableWidth, textTable } from "../internal/textTable.js"

const timeOf = (time: DateTime.Utc | undefined) => time ? `${DateTime.formatIso(time).slice(0, 19)}Z` : "never"
const countAt = (offset: Offset) => formatCount(Number(offset))

const figuresOf = (
  { backlog, bytes, lastModified, name, nextOffset, retainedOffset, snapshots: [latest] }: StreamSummary
) => ({
  Stream: name,
  Tail: countAt(nextOffset),
  Retained: `${countAt(retainedOffset)} to ${countAt(nextOffset)}`,
  Size: formatBytes(bytes),
  "Last write": timeOf(lastModified),
  Snapshot: latest ? `at ${countAt(latest.offset)}` : "none",
  Backlog: formatCount(backlog)
})

const summaryLine = (summary: StreamSummary) => `${escapeControls(Schema.encodeSync(SummaryJson)(summary))}\n`

const list = Effect.fnUntraced(function*(url: string, client: ClientOptions) {
  const listAt = (server: string) => Effect.map(Stream.runCollect(StreamClient.list(server)), Chunk.toArray)
  const streams = yield* Effect.catchIf(
    listAt(url),
    (error) => error._tag === "HttpError" && (error.status === 404 || error.status === 400),
    (error) =>
      // It may be the URL of one of the server's streams.
      Effect.flatMap(
        Effect.orElseFail(Effect.flatMap(ownStreamAt(url, client), Effect.fromNullable), () => error),
        (stream) => listAt(stream.replace(/(\/[^/?#]+){2}\/?(?=[?#]|$)/, ""))
      )
  )
  return streams.toSorted((a, b) => a.name < b.name ? -1 : 1)
})

/** The columns of `ls`, from all of them to those for a narrow terminal. `info` shows the rest. */
const LAYOUTS = [
  ["Stream", "Tail", "Retained", "Size", "Last write", "Snapshot", "Backlog"],
  ["Stream", "Tail", "Size", "Last write", "Snapshot", "Backlog"],
  ["Stream", "Tail", "Size", "Last write", "Backlog"]
] as const

const streamTable = (streams: ReadonlyArray<StreamSummary>, width: number) => {
  const figures = streams.map(figuresOf)
  const tables = LAYOUTS.map((titles) => [titles, ...figures.map((row) => titles.map((title) => row[title]))])
  return textTable(tables.find((rows) => tableWidth(rows) <= width) ?? tables.at(-1)!, width)
}

/** `ls`. */
export const lsCommand = Command.make("ls", {
  url: urlArgument("SERVER_URL", "Such as 127.0.0.1:4437."),
  client: clientFlags
}, ({ client, url }) =>
  Effect.gen(function*() {
    const streams = yield* list(url, client)
    if (!process.stdout.isTTY) return yield* print(streams.map(summaryLine).join(""))
    yield* print(streams.length > 0 ? streamTable(streams, process.stdout.columns || 80) : "There are no streams.\n")
    for (const { behind, name, problem } of streams) {
      if (problem) report(printable(`${name}: ${problem}`))
      else if (behind !== undefined) report(printable(`${name} is behind: ${behind}`))
    }
  }).pipe(Effect.provide(StreamClient.layer(client)))).pipe(Command.withDescription("List a server's streams."))

const describeStream = (summary: StreamSummary) => {
  const { auditedAt, behind, closed, contentType, problem, snapshots: [latest], table } = summary
  const more = {
    Snapshot: latest && `at ${countAt(latest.offset)}, ${formatBytes(latest.bytes)}, made ${timeOf(latest.createdAt)}`,
    Type: contentType,
    Closed: closed && "yes",
    Table: table,
    Audited: auditedAt && timeOf(auditedAt),
    Behind: behind,
    Problem: problem
  }
  return textTable(
    Object.entries({ ...figuresOf(summary), ...Object.fromEntries(Object.entries(more).filter(([, text]) => text)) })
  )
}

/** `info`. */
export const infoCommand = Command.make(
  "info",
  { url: streamUrlArgument, client: clientFlags },
  ({ client, url }) =>
    Effect.flatMap(streamAt(url, client), StreamClient.summary).pipe(
      Effect.flatMap((summary) => print(process.stdout.isTTY ? describeStream(summary) : summaryLine(summary))),
      Effect.provide(StreamClient.layer(client))
    )
).pipe(Command.withDescription("Show a stream's tail, size, snapshot and backlog."))

/** `delete`. */
export const deleteCommand = Command.make("delete", {
  url: streamUrlArgument,
  yes: toggle("yes", "Do not ask first."),
  client: clientFlags
}, ({ client, url: given, yes }) =>
  Effect.gen(function*() {
    const url = yield* streamAt(given, client, { mustExist: true })
    const { nextOffset } = yield* StreamClient.head(url)
    if (!yes) {
      if (!process.stdin.isTTY) {
        return yield* new InvalidInput({ detail: "there is no terminal to ask on, so deleting needs --yes" })
      }
      const question = `Delete ${printableUrl(url)}, whose tail is ${countAt(nextOffset)}, with its snapshots?`
      const isConfirmed = yield* confirm(question)
      if (!isConfirmed) return yield* new InvalidInput({ detail: "nothing was deleted" })
    }
    yield* StreamClient.delete(url)
    yield* print(process.stdout.isTTY ? "Deleted.\n" : jsonLine({ deleted: printableUrl(url) }))
  }).pipe(Effect.provide(StreamClient.layer(client)))).pipe(
    Command.withDescription("Delete a stream, with all of its data.")
  )

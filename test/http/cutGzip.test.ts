import { describe, expect, it } from "@effect/vitest"
import { MemoryStore, Offset, StreamClient } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import * as Stream from "effect/Stream"
import type { OutgoingHttpHeaders, ServerResponse } from "node:http"
import { gzipSync } from "node:zlib"
import { clients, request, scriptedServer, startServer, TRANSPORTS } from "../support/app.js"
import { collect, JSON_TYPE, numbers, readFeed, readSnapshot, textOf } from "../support/data.js"
import { indexBody, itemsOf, PAGE_TYPE, pageBody } from "../support/pages.js"

const ids = numbers(50)
const text = ids.join(" ")
const AT_END = { "stream-next-offset": "9", "stream-up-to-date": "true" }
const TEXT_READ = { ...AT_END, "content-type": "text/plain" }

const readMessages = (url: string) =>
  StreamClient.read(url).pipe(Stream.mapConcat(({ messages }) => messages.map((body) => textOf({ body }))), collect)
const readText = (url: string) => Effect.map(readMessages(url), (pieces) => pieces.join(""))
const readBlob = (url: string) =>
  Effect.map(StreamClient.snapshotAt(url, Offset.make("9")), (snapshot) => textOf(Option.getOrThrow(snapshot)))

type Read = (
  url: string
) => Effect.Effect<unknown, { readonly _tag: string }, Layer.Layer.Success<ReturnType<typeof clients>>>

const KINDS: ReadonlyArray<readonly [string, OutgoingHttpHeaders, string, Read]> = [
  ["a page", { ...PAGE_TYPE, link: "</1>; rel=self" }, pageBody(itemsOf(...ids)), readFeed],
  ["an index", JSON_TYPE, indexBody([]), readSnapshot],
  ["a blob", { ...TEXT_READ, "stream-snapshot-offset": "9" }, text, readBlob],
  ["a JSON read", { ...AT_END, ...JSON_TYPE }, `[${ids}]`, readMessages],
  ["a text read", TEXT_READ, text, readText],
  ["a text read of a stated size", { ...TEXT_READ, "feed-unpacked-length": text.length }, text, readText]
]

// A proxy that buffers may give a cut body a sound frame, so only the gzip shows the damage.
const FRAMES = ["close", "chunked", "length"] as const
const send = (response: ServerResponse, frame: typeof FRAMES[number], headers: OutgoingHttpHeaders, body: Buffer) => {
  if (frame === "close") response.removeHeader("transfer-encoding")
  const framing = { close: { connection: "close" }, chunked: {}, length: { "content-length": body.length } }[frame]
  response.writeHead(200, { ...headers, ...framing, "content-encoding": "gzip" }).end(body)
}

describe.for(TRANSPORTS)("on %s", ([, transport]) => {
  const using = Effect.provide(Layer.provide(clients({ retry: Schedule.recurs(0) }), transport))

  it.scopedLive.each(KINDS)("%s whose gzip is cut short fails", ([, headers, body, read]) =>
    Effect.gen(function*() {
      const packed = gzipSync(body)
      const lengths = [0, packed.length >> 1, packed.length - 12]
      const cuts = FRAMES.flatMap((frame) => lengths.map((length) => ({ frame, length })))
      let cut = cuts[0]!
      const { url } = yield* scriptedServer((_, response) =>
        send(response, cut.frame, headers, packed.subarray(0, cut.length))
      )
      for (cut of cuts) {
        const outcome = yield* Effect.match(read(`${url}/1`), {
          onSuccess: () => "whole",
          onFailure: ({ _tag }) => _tag
        })
        expect(outcome, JSON.stringify(cut)).toMatch(/^(HttpError|PageFormatError|SnapshotIndexError)$/)
      }
    }).pipe(using))

  it.scopedLive("text that is whole is read from a server that states no size", () =>
    Effect.gen(function*() {
      const { url } = yield* scriptedServer(({ headers }, response) =>
        headers["accept-encoding"] === "gzip"
          ? send(response, "chunked", TEXT_READ, gzipSync(text))
          : response.writeHead(200, TEXT_READ).end(text)
      )
      expect(yield* readText(url)).toBe(text)
    }).pipe(using))
})

it.scopedLive("the server states the unpacked size of a read", () =>
  Effect.gen(function*() {
    const url = `${yield* startServer()}/a/b`
    yield* request("PUT", url, { "content-type": "text/plain" }, "é".repeat(2000))
    expect((yield* request("GET", url)).headers).toMatchObject({
      "content-encoding": "gzip",
      "feed-unpacked-length": "4000"
    })
  }).pipe(Effect.provide(MemoryStore.layer)))

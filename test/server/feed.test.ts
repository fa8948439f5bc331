import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import * as HttpClient from "@effect/platform/HttpClient"
import * as HttpRouter from "@effect/platform/HttpRouter"
import * as HttpServer from "@effect/platform/HttpServer"
import * as HttpServerResponse from "@effect/platform/HttpServerResponse"
import { describe, expect, it } from "@effect/vitest"
import {
  ContentId,
  FeedConsumer,
  FeedProducer,
  MemoryStore,
  Offset,
  StartFrom,
  StreamClient
} from "effect-datareplication"
import { ReplicationServer } from "effect-datareplication/server"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import * as TestClock from "effect/TestClock"
import { createServer, get } from "node:http"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { clients, fetchClients, linkOf, request, startServer, statusOf } from "../support/app.js"
import { bodiesOf, collect, json, numbers, readFeed, texts } from "../support/data.js"
import { itemsOf, PAGE_TYPE, pageBody } from "../support/pages.js"

const withAll = Effect.provide([fetchClients(), MemoryStore.layer])

/** A stream with two entities a page. */
const streamOf = Effect.fnUntraced(function*(...bodies: Array<string>) {
  const url = `${yield* startServer({ maxPageEntities: 2 })}/a/b`
  yield* StreamClient.create(url)
  yield* StreamClient.publish(url, texts(...bodies))
  return { url, feed: `${url}/feed` }
})

it.scopedLive("an empty feed is a 204 and reads as empty; a missing one is a 404", () =>
  Effect.gen(function*() {
    const { feed } = yield* streamOf()
    expect([yield* statusOf("GET", feed), yield* statusOf("GET", feed.replace("/b/", "/c/"))]).toEqual([204, 404])
    const missing = yield* request("HEAD", feed.replace("/b/feed", "/c"))
    const noSnapshot = yield* request("HEAD", feed.replace("/feed", "/snapshot"))
    expect([missing.headers["feed-missing"], noSnapshot.headers["feed-missing"]]).toEqual(["true", undefined])
    expect([yield* readFeed(feed), yield* readFeed(feed, StartFrom.timestamp(new Date()))]).toEqual([[], []])
  }).pipe(withAll))

it.scopedLive("each link is a header line of its own", () =>
  Effect.gen(function*() {
    const middle = linkOf(yield* request("HEAD", (yield* streamOf(...numbers(5))).feed), "prev")!
    const lines = yield* Effect.async<Array<string> | undefined>((resume) => {
      get(middle, (response) => resume(Effect.succeed(response.resume().headersDistinct["link"])))
    })
    expect(lines?.map((line) => line.replace(/^<[^>]*>/, ""))).toEqual(["; rel=self", "; rel=prev", "; rel=next"])
  }).pipe(withAll))

it.scopedLive("a page is revalidated by an ETag that covers its links, and kept for good once it is sealed", () =>
  Effect.gen(function*() {
    const { feed, url } = yield* streamOf("a", "b")
    const open = yield* request("GET", feed)
    const self = linkOf(open, "self")!
    const conditional = { "if-none-match": `"other", W/${open.headers["etag"]}` }
    const { "content-length": _, connection: __, "keep-alive": ___, date: ____, ...shared } = open.headers
    expect((yield* request("HEAD", self)).headers).toMatchObject({ ...shared, "cache-control": "no-cache" })
    expect(yield* statusOf("GET", self, conditional)).toBe(304)
    yield* StreamClient.publish(url, texts("c"))
    const sealed = yield* request("GET", self, { ...conditional, "if-modified-since": open.headers["last-modified"]! })
    expect(sealed).toMatchObject({
      status: 200,
      text: open.text,
      headers: { "cache-control": "public, max-age=31536000, immutable" }
    })
    expect((yield* request("GET", `${feed}?offset=-1`)).headers["cache-control"]).toBe("no-cache")
  }).pipe(withAll))

it.scopedLive("a stream that is made again reuses no page URL, and a checkpoint notices", () =>
  Effect.gen(function*() {
    const { feed, url } = yield* streamOf("a", "b", "c")
    const page = linkOf(yield* request("HEAD", feed), "prev")!
    const [first] = yield* collect(FeedConsumer.streamEntities(feed, StartFrom.beginning))
    yield* Effect.all([
      request("GET", page),
      StreamClient.delete(url),
      StreamClient.create(url),
      StreamClient.publish(url, texts("a", "b", "c"))
    ])
    expect(yield* statusOf("GET", page)).toBe(404)
    expect(yield* Effect.flip(readFeed(feed, StartFrom.checkpoint(first!.checkpoint)))).toMatchObject({
      _tag: "HistoryGone",
      reason: "Replaced"
    })
  }).pipe(withAll))

it.scopedLive("a checkpoint notices a store that was restored and has grown again", () =>
  Effect.gen(function*() {
    const { feed } = yield* streamOf("a", "b", "c")
    const [, second] = yield* collect(FeedConsumer.streamEntities(feed, StartFrom.beginning))
    for (const lost of [{ contentId: "from the lost history" }, { count: 9 }]) {
      const start = StartFrom.checkpoint({ ...second!.checkpoint, ...lost })
      expect(yield* Effect.flip(readFeed(feed, start))).toMatchObject({ _tag: "HistoryGone", reason: "Replaced" })
    }
  }).pipe(withAll))

it.scoped("no start crawls, however long the feed", () =>
  Effect.gen(function*() {
    const feed = `${yield* startServer()}/a/b/feed`
    const producer = yield* FeedProducer.make({ stream: "a/b", maxPageEntities: 2 })
    for (const text of numbers(40)) {
      yield* Effect.zipRight(producer.publishAll(texts(text)), TestClock.adjust("1 second"))
    }
    yield* producer.assignPages
    const all = yield* collect(FeedConsumer.streamEntities(feed, StartFrom.beginning))
    const starts = [
      [StartFrom.beginning, 0, 3],
      [StartFrom.timestamp(new Date(7500)), 7, 3],
      [StartFrom.contentId(all[6]!.header.contentId, new Date(6000)), 7, 3],
      [StartFrom.offset(Offset.fromCount(5)), 5, 1],
      [StartFrom.checkpoint(all[0]!.checkpoint), 1, 1]
    ] as const
    for (const [start, first, toStart] of starts) {
      let requests = 0
      const counting = HttpClient.tapRequest(yield* HttpClient.HttpClient, () => Effect.sync(() => requests++))
      const using = Effect.provide(
        Layer.provide(Layer.fresh(clients()), Layer.succeed(HttpClient.HttpClient, counting))
      )
      expect(yield* using(readFeed(feed, start))).toEqual(numbers(40 - first, first))
      expect(requests).toBe(toStart + 19 - Math.floor(first / 2))
      const [page] = yield* collect(Stream.take(FeedConsumer.streamPages(feed, start), 1))
      expect(yield* bodiesOf(page!.toCompleteEntities)).toHaveLength(2)
    }
    expect((yield* Effect.flip(readFeed(feed, StartFrom.timestamp(new Date(1000)))))._tag).toBe("FeedNotOldEnough")
    expect((yield* Effect.flip(readFeed(feed, StartFrom.contentId(ContentId("x"), new Date(7000)))))._tag).toBe(
      "ContentIdNotFound"
    )
  }).pipe(withAll))

describe("POST S/feed", () => {
  it.scopedLive("stores a page once, and none of a damaged one", () =>
    Effect.gen(function*() {
      const { feed } = yield* streamOf()
      const post = (body: string, headers = PAGE_TYPE) => statusOf("POST", feed, headers, body)
      const good = pageBody(itemsOf("a", "b"))
      const other = pageBody(itemsOf("c", "d"))
      expect([
        yield* post(good),
        yield* post(good),
        yield* post(other.slice(0, -12)),
        yield* post(other.replace("Content-ID: d", "Content-ID: é")),
        yield* post("--edge--"),
        yield* post(other, { "content-type": "text/plain" })
      ]).toEqual([204, 204, 400, 400, 400, 415])
      expect(yield* readFeed(feed)).toEqual(["a", "b"])
    }).pipe(withAll))

  it.scopedLive("shares commits with concurrent appends, each of which gets its own offset", () =>
    Effect.gen(function*() {
      const url = `${yield* startServer()}/a/b`
      yield* StreamClient.create(url, { contentType: "application/json" })
      const offsets = yield* Effect.forEach(numbers(200), (text) => StreamClient.append(url, json(text)), {
        concurrency: 50
      })
      const read = yield* readFeed(`${url}/feed`)
      expect(offsets.map((offset) => read[Number(offset) - 1])).toEqual(numbers(200))
      // A commit on this store saves the record twice.
      expect((yield* Effect.flatten((yield* repositories).streams.get("a/b"))).revision).toBeLessThan(300)
    }).pipe(withAll))
})

it.scopedLive("the router is mounted beside a user's own routes, and its links say where", () =>
  Effect.gen(function*() {
    const app = HttpRouter.empty.pipe(
      HttpRouter.get("/own", HttpServerResponse.text("mine")),
      HttpRouter.mount("/data/v1", yield* ReplicationServer.router())
    )
    yield* HttpServer.serveEffect(app)
    const base = yield* HttpServer.addressFormattedWith(Effect.succeed)
    const url = `${base}/data/v1/a/b`
    yield* Effect.zipRight(StreamClient.create(url), StreamClient.publish(url, texts("a")))
    expect(linkOf(yield* request("GET", `${url}/feed`), "self")).toContain(`${url}/feed/`)
    expect((yield* request("GET", `${base}/own`)).text).toBe("mine")
  }).pipe(Effect.scoped, Effect.provide(NodeHttpServer.layer(createServer, { host: "127.0.0.1", port: 0 })), withAll))

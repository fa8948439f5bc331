import * as HttpClient from "@effect/platform/HttpClient"
import { describe, expect, it } from "@effect/vitest"
import {
  Body,
  FeedConsumer,
  MemoryStore,
  Offset,
  type ReadOptions,
  StartFrom,
  StreamClient,
  verify
} from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import * as Schedule from "effect/Schedule"
import * as Stream from "effect/Stream"
import { brotliCompressSync, gzipSync } from "node:zlib"
import { feedHeaderDecoder } from "../../src/wire/entities/entityHeaders.js"
import { EntityParser, NO_LIMITS } from "../../src/wire/entities/entityReader.js"
import { clients, fetchClients, linkOf, request, scriptedServer, startServer, TRANSPORTS } from "../support/app.js"
import { bodiesOf, collect, eventually, json, numbers, put, readFeed } from "../support/data.js"
import { itemsOf, PAGE_TYPE, pageBody, plainFeed } from "../support/pages.js"
import { through } from "../support/replicas.js"

const withAll = Effect.provide([fetchClients(), MemoryStore.layer])
const atHead = (type: string, offset: number) => ({
  "content-type": type,
  "stream-next-offset": offset,
  "stream-up-to-date": "true"
})
const bytesIn = (url: string, options?: ReadOptions) =>
  StreamClient.read(url, options).pipe(
    Stream.mapConcat((batch) => batch.messages),
    Stream.mapEffect(Body.toBytes),
    collect,
    Effect.map((pieces) => Buffer.concat(pieces))
  )
const textIn = (url: string, options?: ReadOptions) => Effect.map(bytesIn(url, options), String)
const ONLY_PAGE = { ...PAGE_TYPE, link: "</1>; rel=self" }

describe.for(TRANSPORTS)(
  "on %s",
  ([name, transport]) => {
    // The pause lets a response die before its body is asked for.
    const slow = Layer.effect(
      HttpClient.HttpClient,
      Effect.map(HttpClient.HttpClient, HttpClient.tap(() => Effect.sleep(30)))
    )
    const using = Effect.provide(clients().pipe(Layer.provide(slow), Layer.provide(transport)))

    it.scopedLive.each(["identity", "gzip"])(
      "a %s response that dies early is asked for again",
      (coding) =>
        Effect.gen(function*() {
          const body = coding === "gzip" ? gzipSync("whole") : Buffer.from("whole")
          const { url } = yield* scriptedServer(({ socket }, response, nth) => {
            response.writeHead(200, {
              ...atHead("text/plain", 5),
              "content-encoding": coding,
              "feed-unpacked-length": 5
            })
            return nth > 1 ? response.end(body) : response.write(body.subarray(0, 3), () => socket.destroy())
          })
          expect(yield* textIn(url)).toBe("whole")
        }).pipe(using)
    )

    it.scopedLive("so is a page that only the connection's end delimits", () =>
      Effect.gen(function*() {
        const page = pageBody(itemsOf("a", "b"))
        const { url } = yield* scriptedServer(({ method }, response, nth) => {
          response.removeHeader("transfer-encoding")
          response.writeHead(200, { ...ONLY_PAGE, connection: "close" }).end(
            method === "GET" && nth === 1 ? page.slice(0, -20) : page
          )
        })
        expect(yield* readFeed(`${url}/1`)).toEqual(["a", "b"])
      }).pipe(using))

    it.scopedLive("a coding is decoded once, or refused by name", () =>
      Effect.gen(function*() {
        const bodies: Record<string, Buffer> = {
          br: brotliCompressSync("hi"),
          other: Buffer.from("?"),
          gzip: gzipSync(gzipSync("hi"))
        }
        const { url } = yield* scriptedServer((incoming, response) => {
          const coding = /\w+/.exec(incoming.url!)![0]
          const size = { "feed-unpacked-length": 2 }
          response.writeHead(200, { ...atHead("a/b", 1), ...size, "content-encoding": coding }).end(bodies[coding])
        })
        const outcome = (coding: string) =>
          Effect.catchAll(textIn(`${url}/${coding}`), ({ message }) => Effect.succeed(message))
        expect(yield* outcome("br")).toMatch(name === "fetch" ? /^hi$/ : /Content-Encoding "br"/)
        expect(yield* outcome("other")).toMatch(/Content-Encoding "other"/)
        expect(yield* bytesIn(`${url}/gzip`)).toEqual(gzipSync("hi"))
      }).pipe(using))
  }
)

it.scopedLive("a part's transfer encoding is refused by name", () =>
  Effect.gen(function*() {
    const page = pageBody(itemsOf("YQ==")).replace("\r\n", "\r\nContent-Transfer-Encoding: base64\r\n")
    const { url } = yield* scriptedServer((_, response) => response.writeHead(200, ONLY_PAGE).end(page))
    expect((yield* Effect.flip(readFeed(`${url}/1`))).message).toMatch(/Content-Transfer-Encoding "base64"/)
  }).pipe(withAll))

it("a byte-order mark hides no part, however it arrives", () => {
  const bytes = Buffer.from(`\ufeff${pageBody(itemsOf("a", "b"))}`)
  for (const cut of [0, 1, 2, 3, 4]) {
    const parser = new EntityParser("edge", NO_LIMITS, feedHeaderDecoder(), (header) => header.contentId)
    expect([...parser.write([bytes.subarray(0, cut), bytes.subarray(cut)]).items, ...parser.end().items]).toEqual([
      "a",
      "b"
    ])
  }
})

it.scopedLive("a 204 that names a later offset skips nothing", () =>
  Effect.gen(function*() {
    const { url } = yield* scriptedServer(({ url: path = "" }, response) => {
      if (path.includes("offset=-1")) return response.writeHead(200, atHead("text/plain", 1)).end("a")
      const end = { ...atHead("text/plain", 2), "stream-closed": "true" }
      return path.includes("live") ? response.writeHead(204, end).end() : response.writeHead(200, end).end("b")
    })
    expect(yield* textIn(url, { live: "long-poll" })).toBe("ab")
  }).pipe(withAll))

it.scopedLive("an error event is followed up with a plain read, which says why", () =>
  Effect.gen(function*() {
    const { url } = yield* scriptedServer(({ url: path = "" }, response) => {
      if (path.includes("offset=-1")) return response.writeHead(200, atHead("text/plain", 1)).end("a")
      return path.includes("live")
        ? response.writeHead(200).write("event: error\ndata: gone\n\n")
        : response.writeHead(410).end()
    })
    expect(yield* Effect.flip(textIn(url, { live: "sse" }))).toMatchObject({ _tag: "HistoryGone", reason: "Trimmed" })
  }).pipe(withAll))

it.scopedLive("a stream whose own type is NDJSON keeps its bytes, on any server", () =>
  Effect.gen(function*() {
    const type = "application/x-ndjson"
    const text = `{"a":1}\n\n{"b"`
    const own = `${yield* startServer()}/a/b`
    const { url } = yield* scriptedServer((_, response) => response.writeHead(200, atHead(type, 1)).end(text))
    yield* request("PUT", own, { "content-type": type }, text)
    expect([yield* textIn(url), yield* textIn(own)]).toEqual([text, text])
  }).pipe(withAll))

it.scopedLive("a character that is split over appends arrives whole as an event, and other bytes stay as they are", () =>
  Effect.gen(function*() {
    const url = `${yield* startServer({ maxPageEntities: 1 })}/a/b`
    const bytes = Buffer.from("a😀é")
    yield* StreamClient.create(url, { contentType: "text/plain" })
    const events = yield* Effect.promise(() => fetch(`${url}?offset=-1&live=sse`))
    const reading = yield* Effect.fork(bytesIn(url, { live: "sse" }))
    yield* eventually(
      Effect.map(request("GET", url.replace("a/b", "metrics")), ({ text }) => /live_readers 2/.test(text))
    )
    for (const byte of [...bytes, 0xff, 0xc3]) {
      yield* StreamClient.append(url, Body.fromBytes(Uint8Array.of(byte), "text/plain"))
    }
    yield* StreamClient.close(url)
    expect(yield* Fiber.join(reading)).toEqual(Buffer.concat([bytes, Uint8Array.of(0xff, 0xc3)]))
    const data = (yield* Effect.promise(() => events.text())).matchAll(/event: data\ndata:(.*)/g)
    expect(Array.from(data, ([, text]) => text).join("")).toMatch(/^a😀é/)
  }).pipe(withAll))

it.scopedLive("one stale copy is asked for again, past the cache", () =>
  Effect.gen(function*() {
    const feed = plainFeed([itemsOf("a", "b")])
    const { requests, url } = yield* scriptedServer((incoming, response, nth) => {
      if (incoming.method === "GET") {
        const firstAnswers = [itemsOf("a", "b"), itemsOf("a")]
        feed.pages[0] = firstAnswers[nth - 1] ?? itemsOf("a", "b", "c")
      }
      feed.answer(incoming, response)
    })
    const entities = FeedConsumer.streamEntities(`${url}/feed`, StartFrom.beginning, { follow: true })
    expect(yield* bodiesOf(Stream.take(entities, 3))).toEqual(["a", "b", "c"])
    expect(requests[3]!.headers["cache-control"]).toBe("no-cache")
  }).pipe(Effect.provide(fetchClients({ poll: Schedule.forever }))))

it.scopedLive("a prev link that a cache has kept past a trim is the feed's start, to verify and to a crawl", () =>
  Effect.gen(function*() {
    const url = `${yield* startServer({ maxPageEntities: 1 })}/a/b`
    yield* Effect.zipRight(StreamClient.create(url), StreamClient.publish(url, numbers(4).map((key) => put(key, key))))
    const cached = yield* request("HEAD", linkOf(yield* request("HEAD", `${url}/feed`), "prev")!)
    yield* Effect.zipRight(StreamClient.compact(url), StreamClient.retain(url, Offset.fromCount(2)))
    const origin = yield* HttpClient.HttpClient
    const stale = (headers: Record<string, string>) => {
      if (headers["feed-offset"] === Offset.fromCount(2)) headers["link"] = cached.headers["link"]!
    }
    const behindCache = HttpClient.tap(
      origin,
      (response) =>
        Effect.sync(() =>
          Object.defineProperty(response, "headers", { value: ((all) => (stale(all), all))({ ...response.headers }) })
        )
    )
    expect(yield* Effect.provideService(collect(verify(`${url}/feed`)), HttpClient.HttpClient, behindCache)).toEqual([])
    const linksOnly = through((headers) => {
      stale(headers)
      for (const name of Object.keys(headers)) if (name.startsWith("feed-")) delete headers[name]
    })
    expect(yield* Effect.provide(readFeed(`${url}/feed`), linksOnly)).toEqual(["2", "3"])
  }).pipe(withAll))

it.scopedLive("a refusal carries what the protocol says with it", () =>
  Effect.gen(function*() {
    const url = `${yield* startServer()}/a/b`
    const append = (epoch: number, seq: number) =>
      StreamClient.append(url, json("1"), { producer: { id: "p", epoch, seq } })
    yield* Effect.zipRight(StreamClient.create(url, { contentType: "application/json" }), append(2, 0))
    expect(
      yield* Effect.all([
        Effect.flip(append(1, 0)),
        Effect.flip(append(2, 5)),
        StreamClient.close(url),
        Effect.flip(append(2, 1))
      ])
    )
      .toMatchObject([{ producerEpoch: 2 }, { producerExpectedSeq: 1, producerReceivedSeq: 5 }, expect.anything(), {
        closed: true,
        nextOffset: Offset.fromCount(1)
      }])
  }).pipe(withAll))

it.scopedLive("a 401 from an origin that was not sent the token says so", () =>
  Effect.gen(function*() {
    const other = yield* scriptedServer((_, response) => response.writeHead(401).end())
    const { url } = yield* scriptedServer((_, response) => response.writeHead(307, { location: other.url }).end())
    expect((yield* Effect.flip(StreamClient.head(url))).message).toContain(`credentials were not sent to ${other.url}`)
  }).pipe(Effect.provide(fetchClients({ authorization: Redacted.make("Bearer t") }))))

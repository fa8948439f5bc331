import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import * as HttpClient from "@effect/platform/HttpClient"
import { describe, expect, it } from "@effect/vitest"
import { Checkpoint, ContentId, FeedConsumer, Offset, StartFrom } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Schedule from "effect/Schedule"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import * as TestClock from "effect/TestClock"
import { fetchClients, scriptedServer } from "../support/app.js"
import { beforeFailure, bodiesOf, collect, eventually, readFeed, textOf } from "../support/data.js"
import { at, type Item, itemsOf, PAGE_TYPE, pageBody, plainFeed } from "../support/pages.js"

const withClients = Effect.provide(fetchClients())
const PAGES: Array<Array<Item>> = [[["a", 0], ["b", 1]], [["c", 2], ["d", 3]], [["e", 3]], [["f", 3], ["g", 5]]]
const after = (id: string, second: number) => StartFrom.contentId(ContentId(id), at(second))

const served = Effect.gen(function*() {
  const feed = plainFeed(structuredClone(PAGES))
  const { requests, url } = yield* scriptedServer(feed.answer)
  return { pages: feed.pages, requests, url: `${url}/feed` }
})

describe("starts in another producer's feed", () => {
  it.scopedLive.each<[string, StartFrom, string]>([
    ["the beginning", StartFrom.beginning, "abcdefg"],
    ["a time within a second, which keeps all of that second", StartFrom.timestamp(at(3.5)), "defg"],
    ["a time after the head", StartFrom.timestamp(at(9)), ""],
    ["a content ID in a second that spans pages", after("e", 3), "fg"],
    ["the last content ID", after("g", 5), ""]
  ])("from %s", ([, start, expected]) =>
    Effect.gen(function*() {
      expect((yield* readFeed((yield* served).url, start)).join("")).toBe(expected)
    }).pipe(withClients))

  it.scopedLive.each<[string, StartFrom, string]>([
    ["a time that the oldest page is not older than", StartFrom.timestamp(at(1)), "FeedNotOldEnough"],
    ["a content ID on that page", after("a", 0), "FeedNotOldEnough"],
    ["a content ID with another time", after("g", 3), "ContentIdNotFound"],
    ["an unknown content ID at the head", after("x", 5), "ContentIdNotFound"],
    ["a content ID after the head", after("g", 9), "ContentIdNotFound"],
    ["an offset", StartFrom.offset(Offset.fromCount(0)), "PageFormatError"],
    ["an invalid date", StartFrom.timestamp(new Date(Number.NaN)), "HttpError"]
  ])("but not from %s", ([, start, tag]) =>
    Effect.gen(function*() {
      const { error, items } = yield* beforeFailure(FeedConsumer.streamEntities((yield* served).url, start))
      expect([items, error._tag]).toEqual([[], tag])
    }).pipe(withClients))

  it.scopedLive("from every entity's checkpoint, with no request but for the pages that it reads", () =>
    Effect.gen(function*() {
      const { requests, url } = yield* served
      const entities = yield* collect(FeedConsumer.streamEntities(url, StartFrom.beginning))
      for (const [index, { checkpoint }] of entities.entries()) {
        const stored = yield* Schema.encode(Schema.parseJson(Checkpoint))(checkpoint)
        requests.length = 0
        const start = StartFrom.checkpoint(yield* Schema.decode(Schema.parseJson(Checkpoint))(stored))
        expect(yield* readFeed(url, start)).toEqual(entities.slice(index + 1).map(textOf))
        const page = PAGES.findIndex((items) => items.some(([id]) => id === textOf(entities[index]!)))
        expect(requests.map((request) => request.url)).toEqual([0, 1, 2, 3].slice(page).map((each) => `/page/${each}`))
      }
    }).pipe(withClients))

  it.scopedLive("and notices a checkpoint whose page has gone or means something else", () =>
    Effect.gen(function*() {
      const { pages, url } = yield* served
      const [first] = yield* collect(FeedConsumer.streamEntities(url, StartFrom.beginning))
      const resume = Effect.flip(readFeed(url, StartFrom.checkpoint(first!.checkpoint)))
      pages[0] = itemsOf("other")
      expect(yield* resume).toMatchObject({ _tag: "HistoryGone", reason: "Replaced" })
      pages[0] = undefined
      expect(yield* resume).toMatchObject({ _tag: "HistoryGone", reason: "Trimmed" })
    }).pipe(withClients))
})

it.scopedLive("streamPages gives whole pages, which can be read late and twice", () =>
  Effect.gen(function*() {
    const { url } = yield* served
    const pages = yield* collect(FeedConsumer.streamPages(url, after("f", 3)))
    expect(pages.map(({ header }) => header.next?.at(-1))).toEqual(["2", "3", undefined])
    const complete = yield* Effect.forEach(pages, (page) => page.toCompletePage)
    expect(complete.map(({ entities }) => entities.map(textOf).join(""))).toEqual(["cd", "e", "fg"])
    expect(yield* bodiesOf(pages[0]!.toCompleteEntities)).toEqual(["c", "d"])
    expect((yield* collect(pages[1]!.events)).map(({ _tag }) => _tag)).toEqual(["Header", "Bytes", "End"])
    expect(yield* collect(FeedConsumer.streamPages(url, StartFrom.timestamp(at(9))))).toEqual([])
  }).pipe(withClients))

it.scopedLive("a prefetched page does not overtake a slow one", () =>
  Effect.gen(function*() {
    const feed = plainFeed([itemsOf("a"), itemsOf("b"), itemsOf("c")])
    let noteLastSent = () => {}
    const lastWasSent = new Promise<void>((resolve) => {
      noteLastSent = resolve
    })
    const { url } = yield* scriptedServer((request, response) => {
      if (request.method === "HEAD" || request.url === "/page/0") return feed.answer(request, response)
      if (request.url === "/page/2") return feed.answer(request, response.on("close", noteLastSent))
      response.writeHead(200, feed.headersOf(1)).flushHeaders()
      void lastWasSent.then(() => response.end(pageBody(itemsOf("b"))))
    })
    expect(yield* readFeed(`${url}/feed`)).toEqual(["a", "b", "c"])
  }).pipe(withClients))

it.scopedLive("a reader that stops at its first entity asks for no page ahead", () =>
  Effect.gen(function*() {
    const { url } = yield* served
    const asked: Array<string> = []
    const noting = HttpClient.tapRequest((request) =>
      Effect.sync(() => {
        if (request.method === "GET") asked.push(new URL(request.url).pathname)
      })
    )
    const first = yield* Stream.runHead(FeedConsumer.streamEntities(url, StartFrom.beginning)).pipe(
      Effect.provide(Layer.fresh(FeedConsumer.layer())),
      Effect.updateService(HttpClient.HttpClient, noting),
      Effect.flatten
    )
    expect([textOf(first), asked]).toEqual(["a", ["/page/0"]])
  }).pipe(Effect.provide(FetchHttpClient.layer)))

it.scopedLive.each(
  [
    ["next links that loop", ["</feed>; rel=self", "</feed>; rel=next"], /form a loop/],
    ["no links at all", [], /no Link header/]
  ] as const
)("refuses %s", ([, link, message]) =>
  Effect.gen(function*() {
    const { url } = yield* scriptedServer((_, response) =>
      response.writeHead(200, { ...PAGE_TYPE, link: [...link] }).end(pageBody(itemsOf("a")))
    )
    expect((yield* Effect.flip(readFeed(`${url}/feed`))).message).toMatch(message)
    expect((yield* Effect.flip(collect(FeedConsumer.streamPages(`${url}/feed`, StartFrom.beginning)))).message).toMatch(
      message
    )
  }).pipe(withClients))

it.scoped("follows by conditional polling, from an empty feed and past an ETag that misses the next link", () =>
  Effect.gen(function*() {
    const feed = plainFeed([])
    let notModified = 0
    const { requests, url } = yield* scriptedServer((request, response) => {
      const index = Number(request.url!.at(-1))
      const etag = `"${feed.pages[index]?.length}"`
      if (request.headers["if-none-match"] !== etag) return feed.answer(request, response.setHeader("etag", etag))
      notModified++
      response.writeHead(304).end()
    })
    const entities = FeedConsumer.streamEntities(`${url}/feed`, StartFrom.timestamp(at(0)), { follow: true })
    const seen: Array<string> = []
    const following = yield* Effect.fork(
      Stream.runForEach(entities, (entity) => Effect.sync(() => seen.push(textOf(entity))))
    )
    const pollUntil = (check: () => boolean) => eventually(Effect.map(TestClock.adjust("1 second"), check))
    yield* pollUntil(() => requests.length > 1)
    feed.pages.push(itemsOf("a"))
    yield* pollUntil(() => notModified > 0)
    feed.pages[0]!.push(["b", 0])
    yield* pollUntil(() => seen.length === 2)
    feed.pages.push(itemsOf("c"))
    yield* pollUntil(() => seen.length === 3)
    yield* Fiber.interrupt(following)
    expect(seen).toEqual(["a", "b", "c"])
    expect(requests.some(({ headers }) => headers["if-modified-since"])).toBe(false)
  }).pipe(Effect.provide(fetchClients({ poll: Schedule.spaced("1 second"), idleTimeout: "1 hour" }))))

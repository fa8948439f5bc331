import * as HttpClient from "@effect/platform/HttpClient"
import { describe, expect, it } from "@effect/vitest"
import {
  Body,
  type Change,
  ContentId,
  FeedConsumer,
  FeedEntityRepository,
  FeedProducer,
  MemoryStore,
  Offset,
  StartFrom,
  StreamClient
} from "effect-datareplication"
import { layerInProcess } from "effect-datareplication/testing"
import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import { clients } from "../support/app.js"
import { clockAt, collect, eventually, numbers, readFeed, textOf, texts } from "../support/data.js"
import { STORES } from "../support/stores.js"

const FEED = "http://test/a/b/feed"
const inProcess = Layer.provide(clients(), layerInProcess())
const entities = collect(FeedConsumer.streamEntities(FEED, StartFrom.beginning))
const named = (...ids: Array<string>): Array<Change> =>
  ids.map((id) => ({ contentId: ContentId(id), body: Body.fromUtf8(id) }))

describe.for(STORES)("on %s", ([, store]) => {
  const withStore = <A, E, R>(test: Effect.Effect<A, E, R>) =>
    Effect.provide(test, Layer.provideMerge(inProcess, store()))

  it.live("shows an entity only once it is assigned, with all its headers and bytes", () =>
    Effect.gen(function*() {
      const producer = yield* FeedProducer.make({ stream: "a/b" })
      const bytes = Uint8Array.from({ length: 256 }, (_, byte) => byte)
      const lastModified = DateTime.unsafeMake("2025-03-01T10:00:03Z")
      const change = { operation: "PATCH", key: "ü/ %\n😀", lastModified } as const
      const contentId = yield* producer.publish({
        ...change,
        extraHeaders: { "X-Trace": "é; b" },
        body: Body.fromBytes(bytes, "a/b; c=d")
      })
      expect(yield* entities).toEqual([])
      expect([yield* producer.assignPages, yield* producer.assignPages, yield* producer.offset]).toEqual([
        1,
        0,
        Offset.fromCount(1)
      ])
      const [{ body, header } = expect.unreachable()] = yield* entities
      expect(header).toEqual({ ...change, contentId, extraHeaders: { "x-trace": "é; b" } })
      expect([body.contentType, yield* Body.toBytes(body)]).toEqual(["a/b; c=d", bytes])
    }).pipe(withStore))

  it.live("fills pages by bytes and by count, and gives a large entity its own", () =>
    Effect.gen(function*() {
      const producer = yield* FeedProducer.make({ stream: "a/b", maxPageBytes: 6, maxPageEntities: 3 })
      for (const batch of [["a"], ["b", "c", "d", "eeeee"], ["fffffffff", "g"]]) {
        yield* Effect.zipRight(producer.publishAll(texts(...batch)), producer.assignPages)
      }
      const pages = yield* collect(
        Stream.mapEffect(FeedConsumer.streamPages(FEED, StartFrom.beginning), (page) => page.toCompletePage)
      )
      expect(pages.map((page) => page.entities.map(textOf).join())).toEqual(["a,b,c", "d,eeeee", "fffffffff", "g"])
    }).pipe(withStore))

  it.live("keeps a publisher's order through ties, a clock that steps back and a restart", () => {
    let now = 1_750_000_000_000
    return Effect.gen(function*() {
      const producer = yield* FeedProducer.make({ stream: "a/b" })
      yield* Effect.zipRight(producer.publishAll(named("z", "y")), producer.assignPages)
      yield* Effect.forEach(named("x", "w"), producer.publish)
      now -= 60_000
      yield* producer.publishAll(named("v"))
      yield* (yield* FeedProducer.make({ stream: "a/b" })).publishAll(named("u"))
      yield* producer.assignPages
      expect((yield* readFeed(FEED)).join("")).toBe("zyxwvu")
    }).pipe(Effect.withClock(clockAt(() => now)), withStore)
  })

  it.live("does not run ahead of the clock in a burst, or for a time in the future", () =>
    Effect.gen(function*() {
      const producer = yield* FeedProducer.make({ stream: "a/b" })
      yield* producer.publish({ body: Body.fromUtf8(""), lastModified: DateTime.unsafeMake("2999-01-01") })
      yield* producer.publishAll(texts(...numbers(12_000)))
      expect(yield* producer.assignPages).toBe(12_001)
      expect(new Set((yield* entities).map(({ header }) => header.lastModified.epochMillis))).toEqual(
        new Set([1_750_000_000_000])
      )
    }).pipe(Effect.withClock(clockAt(() => 1_750_000_000_000)), withStore))

  it.live("stores a content ID once, and answers with every change's ID", () =>
    Effect.gen(function*() {
      const producer = yield* FeedProducer.make({ stream: "a/b" })
      yield* producer.publishAll(named("a"))
      const ids = yield* producer.publishAll([...named("a", "b"), ...texts("made"), ...named("b")])
      yield* StreamClient.publish("http://test/a/b", named("b", "c", "c"))
      expect((yield* entities).map(({ header }) => header.contentId)).toEqual(["a", "b", ids[2], "c"])
      expect(ids).toEqual(["a", "b", expect.any(String), "b"])
    }).pipe(withStore))

  it.live("is safe with publishers and assignPages racing", () =>
    Effect.gen(function*() {
      const placed = yield* Effect.forEach(
        [0, 100, 200, 300],
        (first) =>
          Effect.flatMap(
            FeedProducer.make({ stream: "a/b", maxPageEntities: 7 }),
            (producer) =>
              Effect.forEach(
                texts(...numbers(20, first)),
                (change) => Effect.zipRight(producer.publish(change), producer.assignPages)
              )
          ),
        {
          concurrency: 4
        }
      )
      const read = (yield* readFeed(FEED)).map(Number)
      expect(placed.flat().reduce((a, b) => a + b)).toBe(80)
      expect(read.toSorted((a, b) => Math.floor(a / 100) - Math.floor(b / 100)).map(String))
        .toEqual([0, 100, 200, 300].flatMap((first) => numbers(20, first)))
    }).pipe(withStore))

  it.live("assigns in the background, and refuses a closed or deleted stream", () =>
    Effect.gen(function*() {
      yield* FeedProducer.publishAll(texts("a"))
      yield* eventually(Effect.map(readFeed(FEED), (read) => read.length === 1))
      yield* StreamClient.close("http://test/a/b")
      expect(yield* Effect.flip(FeedProducer.publishAll(texts("b")))).toMatchObject({
        _tag: "StreamError",
        reason: "Closed"
      })
      yield* StreamClient.delete("http://test/a/b")
      expect(yield* Effect.flip(FeedProducer.publishAll(texts("b")))).toMatchObject({
        _tag: "StreamError",
        reason: "NotFound"
      })
    }).pipe(Effect.provide(FeedProducer.layerAssigning({ stream: "a/b" })), withStore))
})

const inMemory = Effect.provide(Layer.provideMerge(inProcess, MemoryStore.layer))

it.effect("a body that is a copy of its own page comes back whole", () =>
  Effect.gen(function*() {
    const producer = yield* FeedProducer.make({ stream: "a/b" })
    const published = ["first"]
    for (let round = 0; round < 3; round++) {
      yield* Effect.zipRight(producer.publishAll(texts(published.at(-1)!)), producer.assignPages)
      published.push(yield* Effect.flatMap(HttpClient.get(FEED), (response) => response.text))
    }
    expect(yield* readFeed(FEED)).toEqual(published.slice(0, -1))
  }).pipe(Effect.provide(layerInProcess()), inMemory))

it.effect.each<[string, Partial<Change>, string]>([
  ["a line break in a header", { extraHeaders: { a: "x\r\nContent-ID: y" } }, "InvalidInput"],
  ["a line break in a header's name", { extraHeaders: { "a\nb": "x" } }, "InvalidInput"],
  ["a header of the library's own", { extraHeaders: { "Content-ID": "x" } }, "InvalidInput"],
  ["a line break in a content ID", { contentId: ContentId("a\nb") }, "InvalidInput"],
  ["a line break in a content type", { body: Body.fromUtf8("", "a/b\r\nX: y") }, "InvalidInput"],
  ["half a surrogate pair in a key", { key: "\ud800" }, "InvalidInput"],
  ["a large body", { body: Body.fromUtf8("x".repeat(1001)) }, "LimitExceeded"],
  ["a large header block", { extraHeaders: { a: "x".repeat(1000) } }, "LimitExceeded"]
])("refuses %s, and the rest of its batch", ([, bad, tag]) =>
  Effect.gen(function*() {
    const producer = yield* FeedProducer.make({ stream: "a/b", maxEntityBytes: 1000, maxHeaderBytes: 1000 })
    const error = yield* Effect.flip(producer.publishAll([...texts("good"), { body: Body.fromUtf8(""), ...bad }]))
    expect([error._tag, yield* producer.assignPages]).toEqual([tag, 0])
    expect(error.message).toMatch(/^entity 2 of 2[^\r\n]*$/)
  }).pipe(inMemory))

it.effect.each(["plain", "a/b/c", "a/..", "a/\n", "/b"])(
  "refuses the stream name %j",
  (stream) =>
    Effect.map(Effect.flip(FeedProducer.make({ stream })), (error) => expect(error._tag).toBe("InvalidInput")).pipe(
      inMemory
    )
)

it.effect("hands user data to the repository, and keeps the original time of an entity that it moves", () =>
  Effect.gen(function*() {
    const real = yield* FeedEntityRepository
    const calls: Array<unknown> = []
    const spying: typeof real = {
      ...real,
      // As a late transaction would: stored with a time that the feed has passed.
      append: (stream, [entity = expect.unreachable()]) => {
        calls.push(entity.userData)
        return real.append(stream, [{ ...entity, header: { ...entity.header, lastModified: 5 } }])
      },
      savePageAssignments: (stream, saved) =>
        Effect.tap(real.savePageAssignments(stream, saved), () => calls.push(saved[0]))
    }
    const producer = yield* Effect.provideService(FeedProducer.make({ stream: "a/b" }), FeedEntityRepository, spying)
    for (const change of named("b", "a")) {
      yield* Effect.zipRight(producer.publish({ ...change, userData: 7 }), producer.assignPages)
    }
    expect(calls).toEqual([
      7,
      { contentId: "b", lastModified: 5, contentLength: 1, pageId: 0 },
      7,
      { contentId: "a", lastModified: 6, originalLastModified: 5, contentLength: 1, pageId: 0 }
    ])
  }).pipe(inMemory))

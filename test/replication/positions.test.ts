import { describe, expect, it } from "@effect/vitest"
import {
  Compaction,
  ContentId,
  FeedConsumer,
  FeedProducer,
  MemoryStore,
  ReplicaSink,
  Replicator,
  SnapshotProducer,
  StartFrom,
  StreamClient
} from "effect-datareplication"
import { layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import * as TestClock from "effect/TestClock"
import { yieldToEventLoop } from "../../src/internal/eventLoop.js"
import { makeRestorableStore } from "../simulation/world.js"
import { clients, fetchClients, linkOf, request, scriptedServer, startServer } from "../support/app.js"
import { collect, eventually, numbers, put, readFeed } from "../support/data.js"
import { indexBody, itemsOf, PAGE_TYPE, pageBody } from "../support/pages.js"
import { awaitKey, catchUp, contentOf, type Meddle, publish, through, URL } from "../support/replicas.js"

const OPTIONS = { stream: "a/b", maxPageEntities: 2 }
const services = Layer.mergeAll(FeedProducer.layer(OPTIONS), SnapshotProducer.layer(OPTIONS), clients()).pipe(
  Layer.provideMerge(layerInProcess())
)
const inMemory = Effect.provide(Layer.provideMerge(services, MemoryStore.layer))
const produce = (keys: Array<string>, reset = false) =>
  SnapshotProducer.produce(Stream.fromIterable(keys.map((key) => put(key, "1"))), { reset })

describe("generations", () => {
  it.effect("only a first, a replaced or a reset snapshot makes a replica reload", () =>
    Effect.gen(function*() {
      const sink = yield* ReplicaSink.memory()
      const after = (
        step: Effect.Effect<
          unknown,
          unknown,
          Layer.Layer.Success<typeof services> | Layer.Layer.Context<typeof services>
        >
      ) =>
        Effect.map(
          Effect.zipRight(step, catchUp(sink)),
          ({ loads, records }) => `${loads} ${Object.keys(records).toSorted().join("")}`
        )
      expect([
        yield* after(Effect.void),
        yield* after(produce(["a", "b"])),
        yield* after(produce(["b", "a"])),
        yield* after(produce(["a"])),
        yield* after(Effect.zipRight(publish(put("c", "1")), Compaction.run("a/b", { trim: true }))),
        yield* after(produce(["c", "a"])),
        yield* after(Effect.zipRight(publish(put("d", "1")), produce(["a", "c", "d"]))),
        yield* after(Effect.zipRight(publish(put("e", "1")), produce(["e"], true)))
      ]).toEqual(["1 ", "1 ab", "0 ab", "1 a", "0 ac", "0 ac", "0 acd", "1 e"])
    }).pipe(inMemory))

  it.effect("a follower is woken by a new generation, and a plain consumer is not disturbed", () =>
    Effect.gen(function*() {
      const sink = yield* ReplicaSink.memory()
      const live = yield* Effect.makeLatch()
      const source = { index: `${URL}/snapshot`, feed: `${URL}/feed` }
      yield* produce(["old"])
      const reader = yield* Effect.fork(
        Stream.runHead(FeedConsumer.streamEntities(source.feed, StartFrom.beginning, { follow: true }))
      )
      yield* Effect.fork(
        Replicator.run(source, sink, {
          follow: true,
          onEvent: ({ _tag }) => _tag === "UpToDate" ? live.open : Effect.void
        })
      )
      yield* Effect.all([live.await, produce(["new"]), awaitKey(sink, "new"), publish(put("later"))])
      expect([Object.keys(yield* contentOf(sink))[0], (yield* Effect.flatten(Fiber.join(reader))).header.key]).toEqual([
        "new",
        "later"
      ])
    }).pipe(inMemory))

  it.scopedLive("another producer that has only snapshots is reloaded when it replaces one", () =>
    Effect.gen(function*() {
      let second = 1
      const { url } = yield* scriptedServer(({ headers, url: path }, response) => {
        if (path === "/index") return response.end(indexBody([`http://${headers.host}/records`], second))
        return path === "/feed"
          ? response.writeHead(204).end()
          : response.writeHead(200, PAGE_TYPE).end(pageBody(itemsOf(`s${second}`)))
      })
      const sink = yield* ReplicaSink.memory()
      const run = Replicator.run({ index: `${url}/index`, feed: `${url}/feed` }, sink)
      yield* Effect.all([run, Effect.sync(() => second++), run])
      expect(yield* contentOf(sink)).toEqual({ s2: "s2" })
    }).pipe(Effect.provide(fetchClients())))
})

describe("a restore", () => {
  const order = (id: number, item: string) => ({ ...put(String(id), item), contentId: ContentId(`order-${id}`) })
  const restorable = <A, E, R>(
    test: (disk: Effect.Effect.Success<typeof makeRestorableStore>) => Effect.Effect<A, E, R>
  ) =>
    Effect.flatMap(
      makeRestorableStore,
      (disk) => test(disk).pipe(Effect.provide(services), Effect.provide(disk.context))
    )

  it.effect.each(["within a page", "after a trim", "after a snapshot load"])(
    "is noticed with the same content IDs, %s",
    (when) =>
      restorable(Effect.fnUntraced(function*(disk) {
        const sink = yield* ReplicaSink.memory()
        yield* publish(order(1, "1"))
        const backup = disk.backup()
        yield* publish(order(2, "0"))
        if (when === "after a snapshot load") yield* Compaction.run("a/b")
        yield* Effect.all([catchUp(sink), disk.restore(backup), publish(order(2, "2"))])
        if (when === "after a trim") {
          const { offset } = yield* Compaction.run("a/b")
          yield* Effect.zipRight(publish(order(3, "3")), StreamClient.retain(URL, offset))
        } else yield* publish(order(3, "3"))
        expect(yield* catchUp(sink)).toEqual({ loads: 1, records: { 1: "1", 2: "2", 3: "3" } })
      }))
  )

  it.scopedLive("gives no page URL to other entities, and no cached link leads to what was lost", () =>
    restorable(Effect.fnUntraced(function*(disk) {
      const feed = `${yield* startServer()}/a/b/feed`
      const cache = new Map<string, Effect.Effect.Success<ReturnType<typeof request>>>()
      const seen = new Map<string, string>()
      const get = Effect.fnUntraced(function*(url: string) {
        const answer = cache.get(url) ?? (yield* request("GET", url))
        if (/immutable/.test(answer.headers["cache-control"]!)) cache.set(url, answer)
        if (url !== feed && !seen.has(url)) seen.set(url, answer.text)
        return answer
      })
      /** As a consumer that knows only links: back to the oldest page, then forward. */
      const crawl = Effect.gen(function*() {
        let page = yield* get(feed)
        let text = ""
        while (linkOf(page, "prev")) page = yield* get(linkOf(page, "prev")!)
        for (; (text += page.text) && linkOf(page, "next");) page = yield* get(linkOf(page, "next")!)
        return Array.from(text.matchAll(/"(\w+)"\r\n/g), ([, body]) => body)
      })
      const grow = (word: string, from: number, count: number) =>
        publish(...numbers(count, from).map((id) => order(+id, `"${word}"`)))
      yield* grow("kept", 0, 41)
      const backup = disk.backup()
      yield* Effect.all([grow("lost", 41, 40), crawl, disk.restore(backup), grow("new", 41, 40)])
      expect(cache.size).toBeGreaterThan(35)
      for (const [url, text] of seen) {
        const now = yield* request("GET", url)
        expect(now.status === 404 || now.text === text).toBe(true)
      }
      expect(yield* crawl).toEqual(numbers(81).map((id) => +id < 41 ? "kept" : "new"))
    })))
})

describe("behind a proxy", () => {
  const NAMES = [
    "link",
    "content-type",
    "feed-id",
    "feed-offset",
    "feed-location",
    "feed-history",
    "feed-generation",
    "feed-ahead",
    "stream-next-offset",
    "stream-up-to-date",
    "stream-snapshot-offset"
  ]
  const faults = NAMES.flatMap((name): Array<[string, Meddle]> => [
    [`drops ${name}`, (headers) => {
      delete headers[name]
    }],
    [`changes ${name}`, (headers) => {
      headers[name] &&= headers[name].replace(/[^"](?="?$)/, "7")
    }]
  ])
  const HARMLESS = /link|ahead|up-to-date|next-offset|snapshot-offset/

  it.effect.each(faults)(
    "that %s, a read is whole or fails, in few requests",
    ([fault, meddle]) =>
      Effect.gen(function*() {
        yield* Effect.all([produce(["s"]), publish(...numbers(11).map((key) => put(key)))])
        let requests = 0
        const sink = yield* ReplicaSink.memory()
        const behind = Effect.provide(through((...answer) => (requests++, meddle(...answer))))
        const counts = [
          yield* Effect.option(behind(Effect.map(catchUp(sink), ({ records }) => Object.keys(records).length - 1))),
          yield* Effect.option(behind(Effect.map(readFeed(`${URL}/feed`), ({ length }) => length)))
        ].map((count) => count._tag === "Some" ? count.value : "error")
        for (const count of counts) expect(HARMLESS.test(fault) ? [11] : [11, "error"]).toContain(count)
        expect(requests).toBeLessThan(80)
      }).pipe(inMemory)
  )

  it.effect("that hides the stream's end, a follower asks once a second and no more", () =>
    Effect.gen(function*() {
      let requests = 0
      yield* Effect.zipRight(publish(put("a")), StreamClient.close(URL))
      yield* collect(FeedConsumer.streamEntities(`${URL}/feed`, StartFrom.beginning, { follow: true })).pipe(
        Effect.provide(through((headers) => {
          requests++
          delete headers["stream-closed"]
        })),
        Effect.fork
      )
      yield* Effect.all([eventually(() => requests >= 3), Effect.repeatN(yieldToEventLoop, 200)])
      expect(requests).toBe(3)
      yield* Effect.zipRight(TestClock.adjust("1 second"), eventually(() => requests === 4))
    }).pipe(inMemory))
})

describe("a sink", () => {
  it.effect("refuses another stream without stopping its follower, until it is rebound; a new host is fine", () =>
    Effect.gen(function*() {
      const sink = yield* ReplicaSink.memory()
      const other = "http://test/a/other"
      yield* Effect.all([publish(put("a")), StreamClient.create(other), StreamClient.publish(other, [put("other")])])
      yield* Effect.all([Effect.fork(Replicator.run(URL, sink, { follow: true })), awaitKey(sink, "a")])
      expect((yield* Effect.flip(catchUp(sink, other))).message).toMatch(/copy of "a\/b", not of "a\/other".*--rebind/)
      yield* Effect.zipRight(publish(put("b")), awaitKey(sink, "b"))
      expect((yield* catchUp(sink, "http://moved/a/b")).loads).toBe(0)
      expect(yield* catchUp(sink, other, { rebind: true })).toEqual({ loads: 1, records: { other: `"other"` } })
    }).pipe(inMemory))

  it.effect("with a checkpoint from the first release is bound by a run that has nothing to apply", () =>
    Effect.gen(function*() {
      const sink = yield* ReplicaSink.memory()
      yield* publish(put("a"))
      const [entity] = yield* collect(FeedConsumer.streamEntities(`${URL}/feed`, StartFrom.beginning))
      const { history: _, ...released } = { history: "", ...entity!.checkpoint }
      yield* sink.applyChanges([entity!], released)
      expect((yield* catchUp(sink)).loads).toBe(0)
      expect(yield* Effect.flatten(sink.checkpoint)).toMatchObject({ count: 1, stream: "a/b" })
    }).pipe(inMemory))

  it.effect("of the user's own is written to by its latest run alone", () =>
    Effect.gen(function*() {
      const { addRecords, beginSnapshot, checkpoint, commitSnapshot } = yield* ReplicaSink.memory()
      let applied = 0
      let ready = 0
      const sink: ReplicaSink<unknown> = {
        addRecords,
        beginSnapshot,
        checkpoint,
        commitSnapshot,
        applyChanges: (changes) => Effect.sync(() => {
          applied += changes.length
        })
      }
      const start = Effect.fork(
        Replicator.run(URL, sink, {
          follow: true,
          onEvent: ({ _tag }) => Effect.sync(() => {
            if (_tag === "UpToDate") ready++
          })
        })
      )
      const [first] = yield* Effect.all([
        start,
        eventually(() => ready === 1),
        start,
        eventually(() => ready === 2),
        publish(put("a"))
      ])
      expect((yield* Effect.flip(Fiber.join(first)) as Effect.Effect<Error>).message).toMatch(/taken over/)
      yield* eventually(() => ready === 3)
      expect(applied).toBe(1)
    }).pipe(inMemory))
})

import { describe, expect, it } from "@effect/vitest"
import {
  Body,
  FeedConsumer,
  FeedProducer,
  MemoryStore,
  Metrics,
  Offset,
  StartFrom,
  type Store,
  StreamClient
} from "effect-datareplication"
import { layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Metric from "effect/Metric"
import * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import * as Supervisor from "effect/Supervisor"
import * as TestClock from "effect/TestClock"
import { connect } from "node:net"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { clients, fetchClients, request, startServer } from "../support/app.js"
import { scratchFile } from "../support/cleanup.js"
import { eventually, json, JSON_TYPE, numbers, textOf, texts } from "../support/data.js"
import { freePort } from "../support/processes.js"
import { perRecordStore, postgresStore, scratchSchema, sqliteStore } from "../support/stores.js"

const waitingReaders = (count: number) =>
  eventually(Effect.map(Metric.value(Metrics.liveReaders), ({ value }) => value === count))

const follow = Effect.fnUntraced(function*(url: string) {
  const seen: Array<string> = []
  const entities = FeedConsumer.streamEntities(`${url}/feed`, StartFrom.beginning, { follow: true })
  const fiber = yield* Effect.fork(
    Stream.runForEach(entities, (entity) => Effect.sync(() => seen.push(textOf(entity))))
  )
  return { seen, ended: Fiber.join(fiber) }
})

// The test clock stands still in these, so only a wake-up can bring the news.
it.scoped("a follower is pushed only what is new, and ends with the stream", () =>
  Effect.gen(function*() {
    const url = `${yield* startServer()}/a/b`
    yield* Effect.zipRight(StreamClient.create(url), StreamClient.publish(url, texts("x".repeat(100_000))))
    const { ended, seen } = yield* follow(url)
    yield* waitingReaders(1)
    const before = yield* Metric.value(Metrics.bytesRead)
    for (const count of [2, 3]) {
      yield* Effect.zipRight(StreamClient.publish(url, texts("news")), eventually(() => seen.length === count))
    }
    yield* Effect.zipRight(StreamClient.close(url), ended)
    expect((yield* Metric.value(Metrics.bytesRead)).count - before.count).toBeLessThan(1000)
  }).pipe(Effect.provide([fetchClients(), MemoryStore.layer])))

it.scoped("many readers share one read of the store, and a deletion releases them", () =>
  Effect.gen(function*() {
    const calls: Array<string> = []
    const counted = perRecordStore(yield* repositories, (name, call) => Effect.tap(call, () => calls.push(name)))
    const url = `${yield* Effect.provide(startServer(), counted)}/a/b`
    yield* request("PUT", url, JSON_TYPE, "0")
    const poll = Effect.zipLeft(
      Effect.replicateEffect(Effect.fork(request("GET", `${url}?offset=now&live=long-poll`)), 20),
      waitingReaders(20)
    )
    const first = yield* poll
    calls.length = 0
    yield* StreamClient.append(url, json("1"))
    expect(new Set((yield* Fiber.joinAll(first)).map(({ text }) => text))).toEqual(new Set(["[1]"]))
    expect(calls.filter((name) => /getRange|entities\.get$|streams\.get$/.test(name)).length).toBeLessThan(5)
    yield* waitingReaders(0)
    const second = yield* poll
    yield* StreamClient.delete(url)
    expect(new Set((yield* Fiber.joinAll(second)).map(({ status }) => status))).toEqual(new Set([404]))
  }).pipe(Effect.provide([fetchClients(), MemoryStore.layer])))

it.scopedLive("a reader that has stopped reading is not read for", () =>
  Effect.gen(function*() {
    let pagesRead = 0
    let before = -1
    const counted = perRecordStore(
      yield* repositories,
      (name, call) => Effect.tap(call, () => name === "entities.get" && pagesRead++)
    )
    const base = yield* Effect.provide(startServer(), counted)
    const producer = yield* FeedProducer.make({ stream: "a/b", contentType: "text/plain" })
    yield* producer.publishAll(numbers(60).map(() => ({ body: Body.fromUtf8("x".repeat(900_000)) })))
    yield* producer.assignPages
    for (const path of ["/a/b?offset=-1&live=sse", "/a/b/bootstrap"]) {
      const socket = connect(Number(new URL(base).port), "127.0.0.1").pause()
      yield* Effect.addFinalizer(() => Effect.sync(() => socket.destroy()))
      socket.write(`GET ${path} HTTP/1.1\r\nHost: h\r\n\r\n`)
    }
    const hasStalled = () => {
      const isUnchanged = pagesRead === before
      before = pagesRead
      return pagesRead > 1 && isUnchanged
    }
    yield* eventually(Effect.map(Effect.sleep(300), hasStalled))
    expect(pagesRead).toBeLessThan(40)
  }).pipe(Effect.provide(MemoryStore.layer)))

it.scopedLive("a shutdown answers those who wait, and a follower rides out the restart", () =>
  Effect.gen(function*() {
    const port = yield* Effect.promise(freePort)
    const first = yield* Scope.make()
    const url = `${yield* Scope.extend(startServer({}, port), first)}/a/b`
    yield* Effect.zipRight(StreamClient.create(url), StreamClient.publish(url, texts("before")))
    const { ended, seen } = yield* follow(url)
    const poll = yield* Effect.fork(request("GET", `${url}?offset=now&live=long-poll&timeout=60`))
    yield* waitingReaders(2)
    yield* Scope.close(first, Exit.void)
    expect(yield* Fiber.join(poll)).toMatchObject({
      status: 204,
      headers: { "stream-next-offset": Offset.fromCount(1) }
    })
    yield* startServer({}, port)
    yield* Effect.all([StreamClient.publish(url, texts("after")), StreamClient.close(url), ended])
    expect(seen).toEqual(["before", "after"])
  }).pipe(Effect.provide([fetchClients({ retry: Schedule.spaced("20 millis") }), MemoryStore.layer])))

describe("a reader on one node is woken by a write on another", () => {
  const twoNodes = <E>(store: () => Layer.Layer<Store, E>, afterWrite: Effect.Effect<void>) =>
    Effect.gen(function*() {
      const node = Layer.build(Layer.fresh(Layer.provide(clients(), Layer.provide(layerInProcess(), store()))))
      const [writer, reader] = [yield* node, yield* node]
      yield* Effect.provide(StreamClient.create("http://test/a/b"), writer)
      const { seen } = yield* Effect.provide(follow("http://test/a/b"), reader)
      yield* waitingReaders(1)
      for (const count of [1, 2]) {
        yield* Effect.provide(StreamClient.publish("http://test/a/b", texts("news")), writer)
        yield* eventually(Effect.map(afterWrite, () => seen.length === count))
      }
      expect(seen).toEqual(["news", "news"])
    })

  it.scoped("by a notification on PostgreSQL", () => {
    const schema = scratchSchema()
    return twoNodes(() => postgresStore(schema), Effect.void)
  })

  it.scoped("within a tenth of a second on SQLite", () => {
    const file = scratchFile("store.db")
    return twoNodes(() => sqliteStore(file), TestClock.adjust("100 millis"))
  })
})

it.live("10,000 idle streams cost no fibers, and so no timers", () =>
  Effect.gen(function*() {
    const supervisor = yield* Supervisor.track
    const fibers = Effect.map(supervisor.value, ({ length }) => length)
    const use = (name: string) =>
      Effect.zipRight(
        StreamClient.create(`http://test/a/${name}`, { ttlSeconds: 600 }),
        StreamClient.publish(`http://test/a/${name}`, texts("x"))
      )
    yield* Effect.forEach(numbers(10_000), (name) => FeedProducer.make({ stream: `idle/${name}` })).pipe(
      Effect.zipRight(Effect.forEach(numbers(50), use)),
      Effect.zipRight(eventually(Effect.map(fibers, (count) => count < 10))),
      Effect.zipRight(Effect.map(fibers, (count) => expect(count).toBeGreaterThan(0))),
      Effect.provide(Layer.provideMerge(Layer.provide(clients(), layerInProcess()), MemoryStore.layer)),
      Effect.supervised(supervisor)
    )
  }))

it.scopedLive("the metrics are in Prometheus' format", () =>
  Effect.gen(function*() {
    const base = yield* startServer()
    yield* request("PUT", `${base}/a/b`, JSON_TYPE, "1")
    const { text } = yield* request("GET", `${base}/metrics`)
    expect(text).toMatch(
      /^# TYPE datareplication_entities_assigned_total counter\ndatareplication_entities_assigned_total [1-9]/m
    )
    expect(text).toMatch(/^datareplication_http_requests_total\{status="201"\} [1-9]/m)
    expect(text.split("\n").filter((line) => !/^(# (HELP|TYPE) .*|datareplication_\w+(\{.*\})? [\d.e+]+|)$/.test(line)))
      .toEqual([])
  }).pipe(Effect.provide(MemoryStore.layer)))

import * as KeyValueStore from "@effect/platform/KeyValueStore"
import { describe, expect, it } from "@effect/vitest"
import {
  Body,
  Compaction,
  FeedProducer,
  MemoryStore,
  Metrics,
  type ReplicaEvent,
  ReplicaSink,
  Replicator,
  SnapshotProducer,
  StreamClient
} from "effect-datareplication"
import { layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Metric from "effect/Metric"
import * as Stream from "effect/Stream"
import * as TestClock from "effect/TestClock"
import * as Tracer from "effect/Tracer"
import { clients, fetchClients, scriptedServer } from "../support/app.js"
import { collect, eventually, numbers, patch, put, remove, textOf, textsByKey } from "../support/data.js"
import { indexBody, type Item, itemsOf, PAGE_TYPE, pageBody, plainFeed } from "../support/pages.js"

const URL = "http://test/a/b"
const OPTIONS = { stream: "a/b", maxPageEntities: 2 }
const inMemory = Effect.provide(
  Layer.provideMerge(
    Layer.merge(FeedProducer.layer(OPTIONS), Layer.provide(clients({ networkConcurrency: 1 }), layerInProcess())),
    MemoryStore.layer
  )
)
const publish = (...changes: Parameters<typeof FeedProducer.publish>[0][]) =>
  Effect.zipRight(FeedProducer.publishAll(changes), FeedProducer.assignPages)

const summary = (event: ReplicaEvent) =>
  "entities" in event ? `${event._tag} ${event.entities.map(({ header }) => header.key).join("")}` : event._tag

/** Runs into a sink, and gives what happened and what the sink then holds. */
const runInto = Effect.fnUntraced(
  function*(
    sink: Effect.Effect.Success<ReturnType<typeof ReplicaSink.memory>>,
    source: Parameters<typeof Replicator.run>[0] = URL
  ) {
    const events: Array<string> = []
    yield* Replicator.run(source, sink, { onEvent: (event) => Effect.sync(() => events.push(summary(event))) })
    return { events, records: textsByKey(yield* sink.records) }
  }
)

it.effect("loads the snapshot, goes on from exactly its offset, and resumes", () =>
  Effect.gen(function*() {
    const sink = yield* ReplicaSink.memory()
    yield* publish(put("a", `{"n":1}`), put("b"), remove("b"))
    yield* Compaction.run("a/b")
    yield* publish(patch("a", `{"m":2}`), put("c"))
    expect(yield* runInto(sink)).toEqual({
      events: ["SnapshotStarted", "Records a", "SnapshotLoaded", "Changes ac", "UpToDate"],
      records: { a: `{"n":1,"m":2}`, c: `"c"` }
    })
    yield* publish(remove("a"))
    expect(yield* runInto(sink)).toEqual({ events: ["Changes a", "UpToDate"], records: { c: `"c"` } })
    expect((yield* runInto(sink)).events).toEqual(["UpToDate"])
  }).pipe(inMemory))

it.effect("loads again when its history is trimmed or replaced, and keeps the copy when the stream is missing", () =>
  Effect.gen(function*() {
    const sink = yield* ReplicaSink.memory()
    yield* publish(put("a"))
    expect((yield* runInto(sink)).events).toEqual(["SnapshotStarted", "SnapshotLoaded", "Changes a", "UpToDate"])
    yield* publish(remove("a"), put("b"), put("b"), put("b"))
    yield* Compaction.run("a/b", { trim: true })
    expect(yield* runInto(sink)).toEqual({
      events: ["SnapshotStarted", "Records b", "SnapshotLoaded", "UpToDate"],
      records: { b: `"b"` }
    })
    yield* StreamClient.delete(URL)
    expect([yield* Effect.flip(runInto(sink)), (yield* sink.records).size]).toMatchObject([{ status: 404 }, 1])
    yield* Effect.zipRight(StreamClient.create(URL), publish(...numbers(6).map(() => put("c"))))
    expect((yield* runInto(sink)).records).toEqual({ c: `"c"` })
  }).pipe(inMemory))

it.effect("starts over when the snapshot is removed while it is being read", () =>
  Effect.gen(function*() {
    const snapshots = yield* SnapshotProducer.make({ ...OPTIONS, maxPageEntities: 1, snapshotGrace: 0 })
    // So large that the replicator cannot run far ahead.
    yield* snapshots.produce(Stream.fromIterable(numbers(8).map((key) => put(key, `"${"x".repeat(2_100_000)}"`))))
    const sink = yield* ReplicaSink.memory()
    const replace = yield* Effect.once(snapshots.produce(Stream.make(put("new"))))
    yield* Replicator.run(URL, sink, { onEvent: ({ _tag }) => _tag === "Records" ? replace : Effect.void })
    expect(textsByKey(yield* sink.records)).toEqual({ new: `"new"` })
  }).pipe(inMemory))

it.effect("follows until the stream is closed, with spans and its lag", () =>
  Effect.gen(function*() {
    const lag = Effect.map(
      Metric.value(Metric.tagged(Metrics.lagSeconds, "source", `${URL}/feed`)),
      ({ value }) => value
    )
    const tracer = yield* Effect.tracer
    const spans = new Set<string>()
    const recording = Tracer.make({ ...tracer, span: (name, ...rest) => (spans.add(name), tracer.span(name, ...rest)) })
    yield* publish(...numbers(3).map((key) => put(key, `"${"x".repeat(2_100_000)}"`)))
    yield* TestClock.adjust("7 seconds")
    const sink = yield* ReplicaSink.memory()
    const lags: Array<number> = []
    const onEvent = () => Effect.map(lag, (seconds) => lags.push(seconds))
    const running = yield* Effect.fork(
      Effect.withTracer(Replicator.run(URL, sink, { follow: true, onEvent }), recording)
    )
    yield* Effect.zipRight(publish(put("last")), eventually(Effect.map(sink.records, ({ size }) => size === 4)))
    yield* Effect.zipRight(StreamClient.close(URL), Fiber.join(running))
    expect([lags.includes(7), yield* lag]).toEqual([true, 0])
    expect([...spans]).toEqual(expect.arrayContaining(["FeedConsumer.page", "Replicator.Changes"]))
  }).pipe(inMemory))

it.effect("the KeyValueStore sink repeats a batch that failed, and no other", () =>
  Effect.gen(function*() {
    const seen: Array<string> = []
    const note = (entities: ReadonlyArray<{ body: Body }>) => Effect.sync(() => seen.push(...entities.map(textOf)))
    const sink = yield* ReplicaSink.atLeastOnce({
      key: "position",
      onReset: Effect.sync(() => seen.push("reset")),
      onRecords: note,
      onChanges: (changes) => Effect.filterOrFail(note(changes), (count) => count !== 3, () => "crash")
    })
    yield* Effect.all([
      publish(put("a", "1")),
      Replicator.run(URL, sink),
      publish(put("a", "2")),
      Effect.flip(Replicator.run(URL, sink))
    ])
    yield* Effect.repeatN(Replicator.run(URL, sink), 1)
    expect(seen).toEqual(["reset", "1", "2", "2"])
  }).pipe(Effect.provide(KeyValueStore.layerMemory), inMemory))

it.effect("a sink needs keys, which the user can supply", () =>
  Effect.gen(function*() {
    yield* publish({ body: Body.fromUtf8("own") })
    expect(yield* Effect.flip(runInto(yield* ReplicaSink.memory()))).toMatchObject({
      _tag: "FoldError",
      reason: "NoKey"
    })
    expect((yield* runInto(yield* ReplicaSink.memory({ keyOf: ({ body }) => Body.toUtf8(body) }))).records).toEqual({
      own: "own"
    })
  }).pipe(inMemory))

describe("from a plain datareplication.io source", () => {
  const plainSource = Effect.fnUntraced(
    function*(pages: Array<Array<Item> | undefined>, snapshot: { second: number; key: string }) {
      const feed = plainFeed(pages)
      const { url } = yield* scriptedServer((request, response) => {
        if (request.url === "/index") {
          return response.end(indexBody([`http://${request.headers.host}/records`], snapshot.second))
        }
        return request.url === "/records"
          ? response.writeHead(200, PAGE_TYPE).end(pageBody(itemsOf(snapshot.key)))
          : feed.answer(request, response)
      })
      return { index: `${url}/index`, feed: `${url}/feed` }
    }
  )

  it.scopedLive.each<[string, Array<Array<Item>>, string]>([
    ["an older page", [[["a", 1]], [["b", 5], ["c", 6]]], "Changes bc"],
    ["an older entity on the only page", [[["a", 4], ["b", 5], ["c", 6]]], "Changes bc"]
  ])("takes over at createdAt's whole second, given %s", ([, pages, changes]) =>
    Effect.gen(function*() {
      const events = yield* collect(Replicator.events(yield* plainSource(pages, { second: 5.9, key: "s" })))
      expect(events.map(summary)).toEqual(["SnapshotStarted", "Records s", "SnapshotLoaded", changes, "UpToDate"])
    }).pipe(Effect.provide(fetchClients())))

  it.scopedLive("fails where a gap cannot be ruled out, and recovers with a newer snapshot", () =>
    Effect.gen(function*() {
      const snapshot = { second: 5, key: "old" }
      const sink = yield* ReplicaSink.memory()
      const source = yield* plainSource([undefined, [["b", 5], ["c", 9]]], snapshot)
      expect((yield* Effect.flip(runInto(sink, source))).message).toMatch(
        /not older than 2025-03-01T10:00:05.000Z, so earlier entities may be missing/
      )
      Object.assign(snapshot, { second: 7, key: "new" })
      expect((yield* runInto(sink, source)).records).toEqual({ new: "new", c: "c" })
    }).pipe(Effect.provide(fetchClients())))
})

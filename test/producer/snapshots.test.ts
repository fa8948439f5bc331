import { describe, expect, it } from "@effect/vitest"
import {
  Body,
  type Change,
  Compaction,
  ContentId,
  FeedConsumer,
  FeedProducer,
  MemoryStore,
  Offset,
  SnapshotConsumer,
  SnapshotProducer,
  StartFrom,
  StreamClient
} from "effect-datareplication"
import { layerInProcess } from "effect-datareplication/testing"
import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import * as Stream from "effect/Stream"
import * as TestClock from "effect/TestClock"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { clients } from "../support/app.js"
import {
  bodiesOf,
  collect,
  eventually,
  json,
  numbers,
  patch,
  put,
  readFeed,
  readSnapshot,
  remove,
  snapshotEntities,
  textOf
} from "../support/data.js"
import { perRecordStore, STORES } from "../support/stores.js"

const URL = "http://test/a/b"
const SNAPSHOT = `${URL}/snapshot`
const OPTIONS = { stream: "a/b", maxPageEntities: 2 }
const producers = Layer.mergeAll(
  FeedProducer.layer(OPTIONS),
  SnapshotProducer.layer(OPTIONS),
  Layer.provide(clients(), layerInProcess())
)
const inMemory = Effect.provide(Layer.provideMerge(producers, MemoryStore.layer))
const storedSnapshots = Effect.flatMap(
  repositories,
  ({ snapshots, streams }) => Effect.flatMap(Effect.flatten(streams.get("a/b")), ({ id }) => snapshots.list(id))
)

describe.for(STORES)("on %s", ([, store]) => {
  const withStore = <A, E, R>(test: Effect.Effect<A, E, R>) =>
    Effect.provide(test, Layer.provideMerge(producers, store()))

  it.live("a snapshot needs no feed, and a second at the same offset replaces the first", () =>
    Effect.gen(function*() {
      const first = yield* SnapshotProducer.produce(
        Stream.fromIterable(numbers(5).map((key) => ({ ...put(key), extraHeaders: { A: "b" } })))
      )
      const index = yield* SnapshotConsumer.loadSnapshotIndex(SNAPSHOT)
      expect([first, index]).toMatchObject([
        { offset: Offset.fromCount(0), pages: 3 },
        { id: first.id, createdAt: first.createdAt }
      ])
      expect((yield* collect(snapshotEntities(SNAPSHOT)))[0]!.header).toMatchObject({ extraHeaders: { a: "b" } })
      yield* SnapshotProducer.produce(Stream.empty)
      expect(yield* readSnapshot(SNAPSHOT)).toEqual({})
      expect(yield* bodiesOf(SnapshotConsumer.streamEntities(index))).toHaveLength(5)
    }).pipe(withStore))

  it.live("a failed run leaves nothing visible and nothing behind", () =>
    Effect.gen(function*() {
      let draft = Option.none<Effect.Effect.Success<typeof storedSnapshots>[number]>()
      const failing = Stream.concat(
        Stream.fromIterable(numbers(5).map((key) => put(key))),
        Stream.fromEffect(
          Effect.flatMap(storedSnapshots, ([stored]) => {
            draft = Option.fromNullable(stored)
            return Effect.fail("broke")
          })
        )
      )
      expect(yield* Effect.flip(SnapshotProducer.produce(failing))).toBe("broke")
      const { snapshots } = yield* repositories
      expect(yield* storedSnapshots).toEqual([])
      expect(yield* snapshots.getPart(Option.getOrThrow(draft).id, 0)).toEqual(Option.none())
      // The server starts only now. Its sweeper may discard the same draft, which stores its record again for a moment.
      const client = Layer.provide(clients(), layerInProcess())
      expect(yield* Effect.provide(StreamClient.latestSnapshot(URL), client)).toEqual(Option.none())
    }).pipe(Effect.provide(Layer.provideMerge(SnapshotProducer.layer(OPTIONS), store()))))

  it.live.each([undefined, 2000])(
    "compaction folds PUT, DELETE and PATCH over the last snapshot (buffer: %s)",
    (foldBufferBytes) =>
      Effect.gen(function*() {
        const big = (key: string) => `{"id":1234567890123456789${key},"pad":"${"x".repeat(300)}"`
        // A snapshot's own Operation-Type header means nothing.
        const extraHeaders = { "operation-type": "http-equiv=DELETE", "content-id": "x" }
        yield* SnapshotProducer.produce(
          Stream.fromIterable(numbers(60).map((key) => ({ ...put(key, `${big(key)}}`), extraHeaders })))
        )
        yield* FeedProducer.publishAll([
          remove("1"),
          put("2", "2"),
          patch("3", `{"n":1}`),
          remove("4"),
          patch("4", `{"n":2}`),
          remove("none")
        ])
        const first = yield* Compaction.run("a/b", { foldBufferBytes })
        yield* FeedProducer.publishAll([patch("3", `{"n":null,"m":1.0}`, "application/json"), put("1", "1")])
        const second = yield* Compaction.run("a/b", { foldBufferBytes, trim: true })
        expect([first.offset, second.offset]).toEqual([6, 8].map(Offset.fromCount))
        expect(yield* readSnapshot(SNAPSHOT)).toEqual({
          ...Object.fromEntries(numbers(60).map((key) => [key, `${big(key)}}`])),
          1: "1",
          2: "2",
          3: `${big("3")},"m":1.0}`,
          4: `{"n":2}`
        })
        expect(yield* Compaction.run("a/b")).toEqual(second)
        expect((yield* storedSnapshots).map(({ state }) => state).toSorted()).toEqual([
          "Superseded",
          "Superseded",
          "Visible"
        ])
      }).pipe(withStore)
  )
})

it.effect("the offset is taken before the records are read, and no later entity is older than createdAt", () =>
  Effect.gen(function*() {
    yield* FeedProducer.publishAll([put("a"), put("b"), put("c")])
    yield* TestClock.adjust("90500 millis")
    const late = FeedProducer.publish({ ...put("late"), lastModified: DateTime.unsafeMake(0) })
    const { createdAt, offset } = yield* SnapshotProducer.produce(Stream.fromEffect(Effect.as(late, put("a"))))
    yield* FeedProducer.assignPages
    expect([offset, createdAt.epochMillis]).toEqual([Offset.fromCount(3), 90_000])
    expect(yield* readFeed(`${URL}/feed`, StartFrom.offset(offset))).toEqual([`"late"`])
    expect(yield* readFeed(`${URL}/feed`, StartFrom.timestamp(createdAt))).toEqual([`"late"`])
    for (const count of [2, 9]) {
      expect(yield* Effect.flip(SnapshotProducer.produce(Stream.empty, { offset: Offset.fromCount(count) })))
        .toMatchObject({ reason: "Conflict" })
    }
  }).pipe(inMemory))

it.effect("a superseded snapshot is readable for its grace period, and then removed", () =>
  Effect.gen(function*() {
    yield* (yield* SnapshotProducer.make(OPTIONS)).produce(Stream.make(put("old")))
    const old = SnapshotConsumer.streamEntities(yield* SnapshotConsumer.loadSnapshotIndex(SNAPSHOT))
    yield* (yield* SnapshotProducer.make({ ...OPTIONS, snapshotGrace: "10 seconds" })).produce(Stream.make(put("new")))
    yield* TestClock.adjust("9 seconds")
    expect(yield* bodiesOf(old)).toEqual([`"old"`])
    yield* TestClock.adjust("2 seconds")
    expect(yield* Effect.flip(bodiesOf(old))).toMatchObject({ status: 404 })
    yield* eventually(Effect.map(storedSnapshots, ({ length }) => length === 1))
  }).pipe(inMemory))

describe("compaction", () => {
  it.effect.each<[string, Change, string]>([
    ["has no key", { body: json("1") }, "NoKey"],
    ["has an unknown patch type", patch("a", "[]", "application/json-patch+json"), "UnknownPatchType"],
    ["is a plain JSON array", patch("a", "[]", "application/json"), "UnknownPatchType"],
    ["its patcher refuses", patch("a", "", "text/x-refused"), "BadPatch"]
  ])("stops at an entity that %s, and trims nothing", ([, bad, reason]) =>
    Effect.gen(function*() {
      yield* FeedProducer.publishAll([...numbers(5).map((key) => put(key)), {
        ...bad,
        contentId: ContentId("culprit")
      }])
      for (const foldBufferBytes of [undefined, 300]) {
        const error = yield* Effect.flip(
          Compaction.run("a/b", {
            trim: true,
            foldBufferBytes,
            patchers: { "text/x-refused": () => Effect.fail("no") }
          })
        )
        expect(error).toMatchObject({ _tag: "FoldError", reason, contentId: "culprit" })
      }
      expect([yield* storedSnapshots, (yield* readFeed(`${URL}/feed`)).length]).toEqual([[], 6])
    }).pipe(inMemory))

  it.effect("takes the user's own patch function, and leaves a blob alone", () =>
    Effect.gen(function*() {
      yield* FeedProducer.publishAll([patch("a", "x", "text/x-append"), patch("a", "y", "text/x-append")])
      const append = (current: Body | undefined, more: Body) =>
        Effect.succeed(Body.concat(current ? [current, more] : [more], "text/plain"))
      yield* Compaction.run("a/b", { patchers: { "text/x-append": append } })
      expect(yield* readSnapshot(SNAPSHOT)).toEqual({ a: "xy" })
      yield* StreamClient.publishSnapshot(URL, yield* StreamClient.append(URL, json("1")), Body.fromUtf8("blob"))
      expect(yield* Effect.flip(Compaction.run("a/b"))).toMatchObject({ reason: "OpaqueSnapshot" })
    }).pipe(inMemory))

  it.effect("stands at an exact offset while publishing goes on", () =>
    Effect.gen(function*() {
      const producer = yield* FeedProducer
      yield* producer.publishAll(numbers(9).map((count) => put("k", count)))
      let count = 9
      const publishOne = Effect.suspend(() =>
        Effect.zipRight(producer.publish(put("k", String(count++))), producer.assignPages)
      )
      const busy = perRecordStore(
        yield* repositories,
        (name, call) => name === "entities.get" ? Effect.zipRight(Effect.orDie(publishOne), call) : call
      )
      const { offset } = yield* Effect.provide(Compaction.run("a/b"), busy)
      const [next] = yield* collect(FeedConsumer.streamEntities(`${URL}/feed`, StartFrom.offset(offset)))
      expect([yield* readSnapshot(SNAPSHOT), textOf(next!)]).toEqual([{ k: "8" }, "9"])
    }).pipe(inMemory))

  it.effect("runs on a schedule for every stream that has changed", () =>
    Effect.gen(function*() {
      yield* FeedProducer.publish(put("a"))
      yield* FeedProducer.assignPages
      expect(yield* storedSnapshots).toEqual([])
      yield* TestClock.adjust("1 minute")
      yield* eventually(Effect.map(StreamClient.latestSnapshot(URL), Option.isSome))
      expect(yield* readSnapshot(SNAPSHOT)).toEqual({ a: `"a"` })
    }).pipe(Effect.provide(Compaction.layer({ schedule: Schedule.spaced("1 minute") })), inMemory))
})

import { describe, expect, it } from "@effect/vitest"
import {
  Body,
  Compaction,
  FeedProducer,
  MemoryStore,
  ReplicaSink,
  type ReplicaStatus,
  Replicator,
  SnapshotProducer,
  StreamClient,
  StreamRepository
} from "effect-datareplication"
import { layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Redacted from "effect/Redacted"
import * as Schedule from "effect/Schedule"
import * as Stream from "effect/Stream"
import * as TestClock from "effect/TestClock"
import { clients } from "../support/app.js"
import { scratchFile, serveInTest } from "../support/cleanup.js"
import { eventually, json, patch, put } from "../support/data.js"
import { runCli } from "../support/processes.js"
import { awaitKey, catchUp, contentOf, publish, through, URL } from "../support/replicas.js"

const OPTIONS = { stream: "a/b", maxPageEntities: 1 }
const EVERY_SECOND = { retry: Schedule.spaced("1 second") }
const services = Layer.mergeAll(FeedProducer.layer(OPTIONS), SnapshotProducer.layer(OPTIONS), clients(EVERY_SECOND))
  .pipe(
    Layer.provideMerge(layerInProcess()),
    Layer.provideMerge(MemoryStore.layer),
    Layer.provideMerge(Logger.minimumLogLevel(LogLevel.None))
  )
const inMemory = Effect.provide(services)

/** Moves the clock a second at a time until something holds. */
const tickUntil = <E, R>(check: Effect.Effect<unknown, E, R>) =>
  eventually(Effect.zipRight(TestClock.adjust("1 second"), check))

describe("an entity that cannot be folded", () => {
  it.effect("stops a replica only until a snapshot covers it", () =>
    Effect.gen(function*() {
      const sink = yield* ReplicaSink.memory()
      yield* Effect.all([SnapshotProducer.produce(Stream.empty), catchUp(sink), publish({ body: json("0") }, put("a"))])
      expect((yield* Effect.flip(catchUp(sink))).message).toMatch(/^entity ".+": .*Entity-Key.*--skip-unfoldable/)
      yield* SnapshotProducer.produce(Stream.make(put("a")))
      expect(yield* catchUp(sink)).toEqual({ loads: 1, records: { a: `"a"` } })
    }).pipe(inMemory))

  it.effect("is not a merge patch over a record that is no JSON", () =>
    Effect.gen(function*() {
      const sink = yield* ReplicaSink.memory()
      yield* publish({ key: "a", body: Body.fromUtf8("plain") }, patch("a", `{"n":1,"gone":null}`))
      expect([(yield* catchUp(sink)).records, (yield* Effect.flatten(sink.get("a"))).contentType]).toEqual([{
        a: `{"n":1}`
      }, "application/json"])
    }).pipe(inMemory))

  it("can be passed with the CLI alone", async () => {
    const url = `${(await serveInTest("--store", "memory")).url}/a/b`
    const file = scratchFile("replica.db")
    const replicate = () => runCli(["replicate", url, "--into", file, "--table", "my copy"])
    await runCli(["publish", url], `{"id":1}\n{"id":2}`)
    await runCli(["publish", url, "--key", "id"], `{"id":3}`)
    expect(await replicate()).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("compact STREAM_URL --skip-unfoldable")
    })
    expect(JSON.parse((await runCli(["compact", url, "--skip-unfoldable"])).stdout)).toMatchObject({ skipped: 2 })
    expect([await replicate(), await runCli(["verify", url, "--replica", file, "--table", "my copy"])]).toMatchObject([
      { code: 0 },
      { code: 0 }
    ])
  })
})

describe("a follower", () => {
  it.effect("rides out a stream that is made again, and ends when it stays away for a minute", () =>
    Effect.gen(function*() {
      const sink = yield* ReplicaSink.memory()
      const following = yield* Effect.fork(Replicator.run(URL, sink, { follow: true }))
      yield* Effect.all([publish(put("old")), awaitKey(sink, "old"), StreamClient.delete(URL)])
      yield* Effect.repeatN(TestClock.adjust("1 second"), 30)
      yield* Effect.all([
        StreamClient.create(URL),
        publish(put("new")),
        tickUntil(Effect.map(contentOf(sink), (all) => all["new"]))
      ])
      expect(yield* contentOf(sink)).toEqual({ new: `"new"` })
      yield* Effect.zipRight(StreamClient.delete(URL), tickUntil(Effect.sync(() => following.unsafePoll())))
      expect(yield* Effect.flip(Fiber.join(following))).toMatchObject({ _tag: "HttpError", status: 404 })
    }).pipe(inMemory))

  it.effect("rides out an expired token and a token service that is down, but not a refusal from the start", () =>
    Effect.gen(function*() {
      let refusals = 0
      let outages = 0
      const authorization = Effect.suspend(() =>
        outages-- > 0 ? Effect.fail("down") : Effect.succeed(Redacted.make("Bearer a"))
      )
      const behind = Effect.provide(through(() => refusals-- > 0 ? 401 : undefined, { ...EVERY_SECOND, authorization }))
      const sink = yield* ReplicaSink.memory()
      const follow = behind(Replicator.run(URL, sink, { follow: true }))
      refusals = 1
      expect(yield* Effect.flip(follow)).toMatchObject({ status: 401 })
      yield* Effect.all([Effect.fork(follow), publish(put("a")), awaitKey(sink, "a")])
      refusals = 3
      outages = 3
      yield* Effect.zipRight(publish(put("b")), tickUntil(Effect.map(contentOf(sink), (all) => all["b"])))
      expect([refusals < 0, outages < 0]).toEqual([true, true])
    }).pipe(inMemory))

  it.effect("says that it is disconnected, with a lag that counts from the last confirmed head", () =>
    Effect.gen(function*() {
      let isDown = false
      let status: ReplicaStatus | undefined
      const onStatus = (next: ReplicaStatus) => Effect.sync(() => {
        status = next
      })
      yield* Replicator.run(URL, yield* ReplicaSink.memory(), { follow: true, onStatus }).pipe(
        Effect.provide(through(() => isDown ? 502 : undefined, EVERY_SECOND)),
        Effect.fork
      )
      yield* eventually(() => status?.state === "live")
      isDown = true
      yield* Effect.all([
        publish(put("a")),
        eventually(() => status?.state === "disconnected"),
        TestClock.adjust("20 seconds")
      ])
      expect(status).toEqual({ state: "disconnected", lagSeconds: 20, problem: expect.stringContaining("status 502") })
      isDown = false
      yield* tickUntil(Effect.sync(() => status?.state === "live" && status.lagSeconds === 0))
    }).pipe(inMemory))
})

it.scoped("a schedule trims only what no readable snapshot needs, and the rest once the grace period is over", () =>
  Effect.gen(function*() {
    const streams = yield* StreamRepository
    const reaches = (snapshot: number, retained: number) =>
      eventually(
        Effect.map(
          Effect.flatten(streams.get("a/b")),
          (stream) => stream.snapshot?.offset === snapshot && stream.retainedOffset === retained
        )
      )
    yield* Layer.build(
      Compaction.layer({ schedule: Schedule.spaced("10 seconds"), trim: true, snapshotGrace: "25 seconds" })
    )
    for (const [snapshot, retained] of [[1, 1], [2, 1], [3, 1], [3, 1], [3, 2], [3, 3]] as const) {
      if (snapshot > Number(yield* FeedProducer.offset)) yield* publish(put("a"))
      yield* Effect.zipRight(TestClock.adjust("10 seconds"), reaches(snapshot, retained))
    }
    expect(Number((yield* StreamClient.head(URL)).nextOffset)).toBe(3)
  }).pipe(inMemory))

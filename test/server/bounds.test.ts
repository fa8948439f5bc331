import { describe, expect, it } from "@effect/vitest"
import {
  Body,
  Compaction,
  FeedProducer,
  MemoryStore,
  ReplicaSink,
  SnapshotRepository,
  StreamClient
} from "effect-datareplication"
import { layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import * as TestClock from "effect/TestClock"
import { vi } from "vitest"
import { yieldToEventLoop } from "../../src/internal/eventLoop.js"
import { makeUploadBudget } from "../../src/server/exchange/uploadBudget.js"
import { MergeTarget } from "../../src/wire/mergePatch.js"
import { clients, request, startServer } from "../support/app.js"
import { eventually, numbers, patch, put, readSnapshot } from "../support/data.js"
import { catchUp, publish, URL } from "../support/replicas.js"

const inMemory = Effect.provide(Layer.provideMerge(
  Layer.merge(FeedProducer.layer({ stream: "a/b" }), Layer.provide(clients(), layerInProcess())),
  MemoryStore.layer
))

describe("folding", () => {
  it.effect("writes a record once for a run of patches, in compaction and in a sink", () =>
    Effect.gen(function*() {
      yield* publish(
        put("a", `{"kept": { "x" : 1 }}`),
        ...numbers(5000).map((n) => patch("a", `{"all":{"n${n}":${n}}}`))
      )
      const written = vi.spyOn(MergeTarget.prototype, "bytes")
      const { records } = yield* catchUp(yield* ReplicaSink.memory())
      yield* Compaction.run("a/b")
      expect(written.mock.calls.length).toBe(2)
      written.mockRestore()
      const expected = { a: `{"kept":{ "x" : 1 },"all":{${numbers(5000).map((n) => `"n${n}":${n}`).join()}}}` }
      expect([records, yield* readSnapshot(`${URL}/snapshot`)]).toEqual([expected, expected])
    }).pipe(inMemory))

  it.effect("is not offered a merge patch that no record could take", () =>
    Effect.gen(function*() {
      const nested = (depth: number) => patch("a", `${`{"a":`.repeat(depth)}[{}]${"}".repeat(depth)}`)
      expect((yield* Effect.flip(publish(nested(101)))).message).toMatch(/more than 100 objects deep/)
      expect((yield* Effect.flip(StreamClient.publish(URL, [patch("a", "{")]))).message).toMatch(/not JSON/)
      yield* Effect.zipRight(publish(nested(100), nested(100)), Compaction.run("a/b"))
    }).pipe(inMemory))

  it.effect.each(["maxHeaderBytes", "maxEntityBytes"])(
    "neither publishes nor trims for a record past a client's %s",
    (limit) =>
      Effect.gen(function*() {
        const grow = (n: string) =>
          limit === "maxHeaderBytes"
            ? { ...patch("a", "{}"), extraHeaders: { [`x-${n}`]: "v".repeat(24_000) } }
            : { ...patch("a", ""), body: Body.fromBytesUnsafe(new Uint8Array(50 * 1024 * 1024), "a/append") }
        const patchers = {
          "a/append": (current: Body | undefined, more: Body) =>
            Effect.succeed(Body.concat(current ? [current, more] : [more]))
        }
        yield* publish(...numbers(3).map(grow))
        expect((yield* Effect.flip(Compaction.run("a/b", { trim: true, patchers }))).message).toContain(limit)
        expect((yield* StreamClient.head(URL)).snapshotOffset).toBeUndefined()
      }).pipe(inMemory, Logger.withMinimumLogLevel(LogLevel.None))
  )
})

describe("compaction", () => {
  it.effect("is not starved by restarts", () =>
    Effect.gen(function*() {
      const runFor = (minutes: number) =>
        Effect.provide(
          Effect.all([
            Effect.repeatN(yieldToEventLoop, 5),
            TestClock.adjust(`${minutes} minutes`),
            Effect.repeatN(yieldToEventLoop, 50)
          ]),
          Compaction.layer({ schedule: Schedule.spaced("1 hour") })
        ).pipe(Effect.zipRight(StreamClient.head(URL)), Effect.map(({ snapshotOffset }) => Number(snapshotOffset ?? 0)))
      yield* publish(put("a"))
      expect(yield* Effect.all([runFor(40), runFor(40), publish(put("b")), runFor(30), runFor(40)])).toEqual([
        0,
        1,
        1,
        1,
        2
      ])
    }).pipe(inMemory))

  it.scopedLive("outlives its request, and a repeat joins it", () =>
    Effect.gen(function*() {
      let folds = 0
      const gate = yield* Effect.makeLatch()
      const patchers = {
        "a/slow": () => Effect.as(Effect.zipRight(Effect.sync(() => folds++), gate.await), Body.fromUtf8("x"))
      }
      const url = `${yield* startServer({ patchers })}/a/b/snapshot`
      yield* publish(patch("a", "", "a/slow"))
      const first = yield* Effect.fork(request("POST", url))
      yield* Effect.zipRight(eventually(() => folds === 1), Fiber.interrupt(first))
      const repeat = yield* Effect.fork(request("POST", url))
      yield* Effect.zipRight(request("GET", url), gate.open)
      expect([(yield* Fiber.join(repeat)).status, folds, yield* (yield* SnapshotRepository).listDue(1e15, 9)]).toEqual([
        201,
        1,
        []
      ])
    }).pipe(inMemory))
})

it.effect("past their budget, uploads go on one at a time, oldest first", () =>
  Effect.gen(function*() {
    const budget = makeUploadBudget(100)
    const scopes = yield* Effect.replicateEffect(Scope.make(), 3)
    const [first, second, third] = yield* Effect.forEach(scopes, (scope) => Scope.extend(budget, scope))
    yield* Effect.zipRight(third!(60), first!(500))
    const waiting = yield* Effect.forEach([second!(90), third!(1)], Effect.fork)
    const areWaiting = Effect.map(yieldToEventLoop, () => waiting.map((fiber) => fiber.unsafePoll() === null))
    const end = (index: number) => Effect.zipRight(Scope.close(scopes[index]!, Exit.void), areWaiting)
    expect(yield* Effect.all([areWaiting, end(0), end(1)])).toEqual([[true, true], [false, true], [false, false]])
  }))

it.scopedLive("a long Content-Type is not repeated for each message", () =>
  Effect.gen(function*() {
    const url = `${yield* startServer()}/a/b`
    yield* request("POST", url, { "content-type": `application/json; x=${"y".repeat(10_000)}` }, `[${numbers(1000)}]`)
    expect((yield* request("GET", `${url}/feed`)).text.length).toBeLessThan(300_000)
  }).pipe(inMemory))

import * as HttpClient from "@effect/platform/HttpClient"
import { RequestError } from "@effect/platform/HttpClientError"
import * as HttpClientResponse from "@effect/platform/HttpClientResponse"
import { expect, it } from "@effect/vitest"
import {
  type Change,
  Compaction,
  ContentId,
  FeedProducer,
  MemoryStore,
  ReplicaSink,
  Replicator,
  type RepositoryError,
  type Store,
  StreamClient
} from "effect-datareplication"
import { layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Schedule from "effect/Schedule"
import { yieldToEventLoop } from "../../src/internal/eventLoop.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { clients } from "../support/app.js"
import { numbers, patch, put, remove, seededRandom, textOf, textsByKey } from "../support/data.js"
import { injectedFailure, perRecordStore } from "../support/stores.js"

// More seeds: SIMULATION_SEEDS=500 npx vitest run test/simulation/crashes
const SEEDS = numbers(Number(process.env["SIMULATION_SEEDS"] ?? 12)).map(Number)
const URL = "http://test/a/b"
const OPTIONS = { stream: "a/b", maxPageEntities: 3, snapshotGrace: 0, foldBufferBytes: 2000 }
const WRITERS = ["p", "q", "r"]
const BATCHES = 15

/** A patch that is not idempotent, so that a change applied twice or never shows in the record. */
const COUNT = "text/x-count"
const patchers = {
  [COUNT]: (current: Change["body"] | undefined) =>
    Effect.succeed(put("", String(Number(current ? textOf({ body: current }) : 0) + 1)).body)
}

const simulate = Effect.fnUntraced(function*(seed: number) {
  const random = seededRandom(seed)
  const disk = yield* repositories
  const chaos = { isOn: true, crashes: 0 }
  const oneIn = (odds: number) => chaos.isOn && random(odds) === 0 && ++chaos.crashes > 0
  const pause = Effect.suspend(() => Effect.repeatN(yieldToEventLoop, random(4)))

  /** Runs `work` as a process that may die at any call to the store, after which none of its calls arrives. */
  const asProcess = <A, E>(work: Effect.Effect<A, E, Store>) =>
    Effect.suspend(() => {
      let isDead = false
      return Effect.provide(
        work,
        perRecordStore(
          disk,
          (_, call) =>
            Effect.suspend((): Effect.Effect<unknown, RepositoryError> => {
              isDead ||= oneIn(150)
              return isDead ? injectedFailure() : call
            })
        )
      )
    })

  /** A server that is started for each request, behind a network that loses requests, answers and parts of them. */
  const network = HttpClient.make((request) => {
    const lost = () => new RequestError({ request, reason: "Transport" })
    const serve = Effect.flatMap(
      HttpClient.execute(request),
      (response) => Effect.map(response.arrayBuffer, (body) => ({ response, body }))
    )
    return Effect.gen(function*() {
      yield* pause
      if (oneIn(12)) return yield* lost()
      const { body, response } = yield* Effect.mapError(asProcess(Effect.provide(serve, layerInProcess(OPTIONS))), lost)
      if (oneIn(12)) return yield* lost()
      const cut = oneIn(6) ? random(body.byteLength) : undefined
      const chunks = [new Uint8Array(body, 0, cut)]
      const stream = new ReadableStream(
        {
          pull: (out) => {
            if (chunks.length > 0) out.enqueue(chunks.pop())
            else if (cut === undefined) out.close()
            else out.error(lost())
          }
        },
        { highWaterMark: 0 }
      )
      // The test clock stands still, so nobody may wait on it.
      const init = { status: response.status, headers: { ...response.headers, "retry-after": "0" } }
      return HttpClientResponse.fromWeb(request, new Response(response.status === 204 ? null : stream, init))
    })
  })

  const expected = new Map<string, string>()
  const changeBy = (writer: string): Change => {
    const key = writer + random(4)
    const kind = random(6)
    if (kind === 0) expected.delete(key)
    else expected.set(key, kind === 1 ? "100" : String(Number(expected.get(key) ?? 0) + 1))
    if (kind === 0) return remove(key)
    return kind === 1 ? put(key, "100") : patch(key, "", COUNT)
  }
  const write = (writer: string) =>
    Effect.forEach(numbers(BATCHES), (batch) => {
      const changes = numbers(1 + random(4)).map((index) => ({
        ...changeBy(writer),
        contentId: ContentId(`${writer}-${batch}-${index}`)
      }))
      const direct = asProcess(
        Effect.flatMap(
          FeedProducer.make(OPTIONS),
          (producer) => Effect.zipRight(producer.publishAll(changes), producer.assignPages)
        )
      )
      return Effect.zipRight(
        pause,
        Effect.eventually<unknown, unknown, StreamClient>(
          writer === "p" ? direct : StreamClient.publish(URL, changes)
        )
      )
    })

  const compact = Effect.ignore(
    asProcess(Effect.suspend(() => Compaction.run("a/b", { ...OPTIONS, patchers, trim: random(2) === 0 })))
  )

  const memory = yield* ReplicaSink.memory({ patchers })
  const applied: Array<string> = []
  const crashing = <A, E>(step: Effect.Effect<A, E>) => {
    const maybe = Effect.suspend(() => oneIn(10) ? Effect.fail("crash") : Effect.void)
    return maybe.pipe(Effect.zipRight(Effect.uninterruptible(step)), Effect.zipLeft(maybe))
  }
  const sink: ReplicaSink<unknown> = {
    ...memory,
    addRecords: (records) => crashing(memory.addRecords(records)),
    commitSnapshot: (checkpoint) => crashing(memory.commitSnapshot(checkpoint)),
    applyChanges: (changes, checkpoint) =>
      crashing(
        Effect.tap(
          memory.applyChanges(changes, checkpoint),
          () => applied.push(...changes.map(({ header }) => header.contentId))
        )
      )
  }

  yield* FeedProducer.make(OPTIONS)
  yield* Effect.gen(function*() {
    const background = [compact, Effect.ignore(Replicator.run(URL, sink))].map((work) =>
      Effect.forever(Effect.zipRight(Effect.suspend(() => Effect.repeatN(pause, random(20))), work))
    )
    yield* Effect.raceFirst(
      Effect.forEach(WRITERS, write, { concurrency: 3 }),
      Effect.all(background, { concurrency: 2 })
    )
    chaos.isOn = false
    yield* Replicator.run(URL, sink)
  }).pipe(
    Effect.provide(Layer.provide(clients({ retry: Schedule.recurs(2) }), Layer.succeed(HttpClient.HttpClient, network)))
  )
  return {
    crashes: chaos.crashes,
    applied,
    records: textsByKey(yield* memory.records),
    expected: Object.fromEntries(expected)
  }
})

it.effect.each(SEEDS)(
  "the replica equals the source, with every change applied once (seed %i)",
  (seed) =>
    Effect.gen(function*() {
      const { applied, crashes, expected, records } = yield* simulate(seed)
      expect(records).toEqual(expected)
      expect(applied).toEqual([...new Set(applied)])
      expect(crashes).toBeGreaterThan(5)
    }).pipe(Effect.provide(MemoryStore.layer), Logger.withMinimumLogLevel(LogLevel.None))
)

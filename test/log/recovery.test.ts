import { describe, expect, it } from "@effect/vitest"
import {
  Compaction,
  FeedConsumer,
  FeedProducer,
  MemoryStore,
  SnapshotProducer,
  StartFrom,
  StreamClient
} from "effect-datareplication"
import { layerInProcess } from "effect-datareplication/testing"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Schedule from "effect/Schedule"
import * as Stream from "effect/Stream"
import { makeAppender } from "../../src/log/append/appender.js"
import { sweep } from "../../src/log/cleanup/sweep.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { type Store } from "../../src/storage/Store.js"
import { clients } from "../support/app.js"
import { clockAt, collect, numbers, put, readSnapshot, textOf, texts } from "../support/data.js"
import { injectedFailure, perRecordStore } from "../support/stores.js"

const URL = "http://test/a/b"
const OPTIONS = { stream: "a/b", maxPageEntities: 3 }
const FAULTS = ["fails", "takes effect and then fails", "dies", "is interrupted"] as const
type Fault = (typeof FAULTS)[number]

/** What a reader sees of each entity, including the page that it is on. */
const view = Effect.map(
  collect(
    Stream.mapEffect(FeedConsumer.streamPages(`${URL}/feed`, StartFrom.beginning), (page) => page.toCompletePage)
  ),
  (pages) =>
    pages.flatMap(({ entities, header }) =>
      entities.map((entity) => ({ text: textOf(entity), page: /-(\d+)-/.exec(header.self)![1], ...entity.header }))
    )
)
type View = Effect.Effect.Success<typeof view>

/**
 * Runs `work` on a store that is atomic only per record, with a fault at the given call; after `dies`, every call fails.
 * `look` runs after each call. True if the call was reached.
 */
const withFault = Effect.fnUntraced(function*(
  fault: Fault,
  at: number,
  work: Effect.Effect<unknown, unknown, Store>,
  look: Effect.Effect<unknown, unknown>
) {
  let calls = 0
  const store = perRecordStore(
    yield* repositories,
    (_, call) =>
      Effect.withFiberRuntime<unknown, ReturnType<typeof injectedFailure>>((fiber) => {
        const index = calls++
        const watched = Effect.zipLeft(call, Effect.orDie(look))
        if (index < at || (index > at && fault !== "dies")) return watched
        if (fault === "is interrupted") return Effect.zipRight(Fiber.interruptFork(fiber), watched)
        return Effect.zipRight(fault === "takes effect and then fails" ? watched : Effect.void, injectedFailure())
      })
  )
  const exit = yield* Fiber.await(yield* Effect.fork(Effect.provide(work, store)))
  if (exit._tag === "Failure" && Cause.isDie(exit.cause)) return yield* Effect.failCause(exit.cause)
  return calls > at
})

/** Runs a scenario on a new store for each call that it makes. */
const atEveryCall = <E>(
  least: number,
  scenario: (at: number) => Effect.Effect<boolean, E, Store | Layer.Layer.Success<ReturnType<typeof clients>>>
) =>
  Effect.gen(function*() {
    const fresh = Layer.provideMerge(
      Layer.provide(clients({ retry: Schedule.stop }), layerInProcess()),
      MemoryStore.layer
    )
    let at = 0
    while (yield* Effect.provide(scenario(at), fresh)) at++
    expect(at).toBeGreaterThan(least)
  })

const recorder = Effect.map(Effect.context<FeedConsumer>(), (context) => {
  const views: Array<View> = []
  return { views, look: Effect.provide(Effect.map(view, (seen) => views.push(seen)), context) }
})

describe.for(FAULTS)("when any one repository call %s", (fault) => {
  it.effect.each([0, 2])(
    "assignPages, and its recovery, lose, double and move nothing (%i visible before)",
    (before) =>
      atEveryCall(12, (at) =>
        Effect.gen(function*() {
          const producer = yield* FeedProducer.make(OPTIONS)
          yield* Effect.zipRight(producer.publishAll(texts(...numbers(before))), producer.assignPages)
          yield* producer.publishAll(texts(...numbers(8, before)))
          // As a snapshot would, raise the floor of time, so that these entities have to be moved.
          const { streams } = yield* repositories
          const stream = yield* Effect.flatten(streams.get("a/b"))
          yield* streams.save({ ...stream, timeFloor: 5_000_000 })

          const { look, views } = yield* recorder
          const assign = Effect.flatMap(FeedProducer.make(OPTIONS), (faulty) => faulty.assignPages)
          const wasReached = yield* withFault(fault, at, assign, look)
          yield* producer.publishAll(texts("late"))
          yield* withFault(fault, (at * 7) % 19, assign, look)
          yield* producer.assignPages
          const final = yield* view
          expect(final.map(({ text }) => text)).toEqual([...numbers(before + 8), "late"])
          for (const seen of views) {
            expect([before, before + 8, before + 9]).toContain(seen.length)
            expect(seen).toEqual(final.slice(0, seen.length))
          }
          return wasReached
        }))
  )

  it.effect("an append is all or nothing, with its writer's state", () =>
    atEveryCall(12, (at) =>
      Effect.gen(function*() {
        const append = (seq: number) =>
          Effect.flatMap(repositories, (store) => makeAppender(store, OPTIONS)).pipe(
            Effect.flatMap((run) =>
              run("a/b", { changes: texts(...numbers(4, seq * 4)), writer: { id: "w", epoch: 0, seq } })
            ),
            Effect.scoped
          )
        yield* StreamClient.create(URL)
        yield* append(0)
        const { look, views } = yield* recorder
        const wasReached = yield* withFault(fault, at, append(1), look)
        yield* Effect.flatMap(FeedProducer.make(OPTIONS), (producer) => Effect.zipRight(producer.assignPages, look))
        yield* append(1)
        expect((yield* view).map(({ text }) => text)).toEqual(numbers(8))
        expect(views.filter(({ length }) => length !== 4 && length !== 8)).toEqual([])
        return wasReached
      })))

  it.effect("a compaction shows a whole snapshot or none, trims nothing uncovered, and leaves nothing behind", () =>
    atEveryCall(30, (at) =>
      Effect.gen(function*() {
        const records = (count: number) => Object.fromEntries(numbers(count).map((key) => [key, `"${key}"`]))
        yield* (yield* SnapshotProducer.make(OPTIONS)).produce(Stream.make(put("0")))
        yield* (yield* FeedProducer.make(OPTIONS)).publishAll(numbers(7).map((key) => put(key)))
        const compact = Compaction.run("a/b", { ...OPTIONS, trim: true, foldBufferBytes: 1000 })
        const wasReached = yield* withFault(fault, at, compact, Effect.void)
        expect([records(1), records(7)]).toContainEqual(yield* readSnapshot(`${URL}/snapshot`))

        const store = yield* repositories
        yield* compact
        yield* Effect.withClock(sweep(store), clockAt(() => 1e9))
        const stream = yield* Effect.flatten(store.streams.get("a/b"))
        expect(yield* readSnapshot(`${URL}/snapshot`)).toEqual(records(7))
        expect(yield* store.snapshots.list(stream.id)).toEqual([stream.snapshot])
        expect([stream.firstStoredPage, (yield* view).map(({ text }) => text)]).toEqual([2, [`"6"`]])
        return wasReached
      })))
})

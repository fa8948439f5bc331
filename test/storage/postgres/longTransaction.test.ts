import { SqlClient } from "@effect/sql/SqlClient"
import { afterEach, describe, expect, it, vi } from "@effect/vitest"
import { ContentId, FeedProducer, PageId, type Store } from "effect-datareplication"
import { PostgresStore } from "effect-datareplication/postgres"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import { requireStream } from "../../../src/log/streams/streamRecords.js"
import { shortCutsOf } from "../../../src/storage/internal/shortCuts.js"
import { repositories } from "../../../src/storage/internal/storeServices.js"
import { session } from "../../capture/captured.js"
import { numbers, put } from "../../support/data.js"
import { scratchDatabase } from "../../support/stores.js"

/** The rows and index entries of entities and runs that this session has read and not yet reported. */
const READ = `SELECT sum(pg_stat_get_xact_tuples_returned(oid))::int AS read FROM pg_class
  WHERE relname ~ '^datareplication_(entity|run)'`

/** Publishes a thousand entities as rows and a batch as a run, and assigns them. */
const round = Effect.gen(function*() {
  const producer = yield* FeedProducer
  yield* producer.publishAll(numbers(1000).map((key) => ({ ...put(key), contentId: ContentId(crypto.randomUUID()) })))
  yield* producer.publishAll(numbers(100).map((key) => put(key)))
  vi.setSystemTime(Date.now() + 1000)
  expect(yield* producer.assignPages).toBe(1100)
})

const test = (name: string, body: Effect.Effect<void, unknown, FeedProducer | Store | SqlClient>) =>
  it.live(name, () =>
    Effect.gen(function*() {
      const place = yield* Effect.promise(scratchDatabase)
      const store = PostgresStore.layer({ url: Redacted.make(place) })
      const long = yield* session(place)
      yield* long("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
      yield* Effect.provide(
        Effect.zipRight(Effect.repeatN(round, 4), body),
        Layer.provideMerge(FeedProducer.layer({ stream: "a/b" }), store)
      )
    }).pipe(Effect.scoped))

afterEach(() => {
  vi.useRealTimers()
})

describe("under a long transaction", () => {
  test(
    "an assignment and a look at the backlog pass over nothing that was assigned long ago",
    Effect.gen(function*() {
      const store = yield* repositories
      const producer = yield* FeedProducer
      const sql = yield* SqlClient
      const stream = yield* requireStream(store, "a/b")
      const read = Effect.map(sql.unsafe<{ read: number }>(READ), ([row]) => row!.read)
      // Statistics that say that hardly anything waits, in an index that is large.
      yield* producer.publishAll([put("a"), put("b"), put("c")])
      yield* sql.unsafe("ANALYZE")
      yield* Effect.repeatN(producer.assignPages, 1)
      yield* producer.publishAll([put("a"), put("b")])
      const cost = yield* store.coordinator.exclusive(["a/b"])(Effect.gen(function*() {
        const before = yield* read
        expect((yield* shortCutsOf(store).measure!(stream)).backlog).toBe(2)
        expect(Option.isSome(yield* store.index.newestUnassigned(stream.id))).toBe(true)
        expect(yield* producer.assignPages).toBe(2)
        expect(yield* store.index.newestUnassigned(stream.id)).toEqual(Option.none())
        return (yield* read) - before
      }))
      expect(cost).toBeLessThan(1000)
    })
  )

  test(
    "entities that are committed long after later ones are assigned",
    Effect.gen(function*() {
      const producer = yield* FeedProducer
      const sql = yield* SqlClient
      const isPublished = yield* Deferred.make<void>()
      const mayCommit = yield* Deferred.make<void>()
      const late = yield* Effect.fork(sql.withTransaction(Effect.all([
        producer.publishAll(numbers(100).map((key) => put(key))),
        producer.publishAll([put("late")]),
        Deferred.succeed(isPublished, undefined),
        mayCommit
      ])))
      yield* Effect.zipRight(isPublished, Effect.repeatN(round, 2))
      yield* Effect.zipRight(Deferred.succeed(mayCommit, undefined), Fiber.join(late))
      expect(yield* producer.assignPages).toBe(101)
    })
  )

  for (const [what, from, to] of [["rows", 10, 20], ["a run", 1000, 1100], ["a part of a run", 1050, 1100]] as const) {
    test(
      `entities that lose their page wait again, in order: ${what}`,
      Effect.gen(function*() {
        const store = yield* repositories
        const { id } = yield* requireStream(store, "a/b")
        const placed = (yield* store.entities.getPageAssignments(id, PageId(0))).slice(from, to)
        yield* store.entities.savePageAssignments(id, placed.map((each) => ({ ...each, pageId: undefined })))
        const waiting = yield* store.entities.getUnassigned(id, 1000)
        expect(waiting.map(({ contentId }) => contentId)).toEqual(placed.map(({ contentId }) => contentId))
      })
    )
  }

  test(
    "entities that were stored with no arrival are found",
    Effect.gen(function*() {
      const store = yield* repositories
      const { id } = yield* requireStream(store, "a/b")
      const { body, header } = (yield* store.index.getRange(id, PageId(0), 0, 1))[0]!
      yield* store.entities.append(id, [{ body, header: { ...header, contentId: ContentId("unnumbered") } }])
      expect(yield* store.entities.getUnassigned(id, 10)).toMatchObject([{ contentId: "unnumbered" }])
    })
  )
})

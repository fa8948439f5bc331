import { expect, it } from "@effect/vitest"
import { FeedProducer, MemoryStore, Offset, StoreCoordinator } from "effect-datareplication"
import { TableCapture } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { yieldToEventLoop } from "../../src/internal/eventLoop.js"
import { repositories, sourceOf } from "../../src/storage/internal/storeServices.js"
import { scratchFile } from "../support/cleanup.js"
import { eventually, numbers } from "../support/data.js"
import { onDatabase, sqliteStore } from "../support/stores.js"

const wrappedCoordinator = Layer.effect(
  StoreCoordinator,
  Effect.map(StoreCoordinator, (coordinator) =>
    StoreCoordinator.of({
      ...coordinator,
      exclusive: (streams, closing) => coordinator.exclusive(streams, closing),
      subscribe: (listener) => coordinator.subscribe(listener)
    }))
)

const rebuiltCoordinator = Layer.effect(
  StoreCoordinator,
  Effect.map(
    StoreCoordinator,
    ({ exclusive, publishing, singleWriter, subscribe, transactional }) =>
      StoreCoordinator.of({ exclusive, publishing, singleWriter, subscribe, transactional })
  )
)

it.live.each(
  [
    ["spread", wrappedCoordinator],
    ["rebuilt member by member", rebuiltCoordinator]
  ] as const
)("a producer alone carries a capture, also on a store whose coordinator is %s", ([, coordinator]) => {
  const file = scratchFile("app.db")
  const run = (statement: string) => Effect.promise(() => onDatabase(file, statement))
  return Effect.gen(function*() {
    yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY)")
    yield* TableCapture.install("t", { stream: "a/b" })
    yield* run("INSERT INTO t VALUES (1), (2)")
    yield* eventually(Effect.map(FeedProducer.offset, (offset) => offset === Offset.fromCount(2)))
    expect(yield* FeedProducer.assignPages).toBe(0)
  }).pipe(
    Effect.provide(
      FeedProducer.layerAssigning({ stream: "a/b" }).pipe(
        Layer.provideMerge(coordinator),
        Layer.provideMerge(sqliteStore(file))
      )
    )
  )
})

it.live("a store that is provided further in does not get the outer store's captures", () =>
  Effect.gen(function*() {
    const error = yield* Effect.flip(Effect.provide(TableCapture.install("t"), MemoryStore.layer))
    expect(error.message).toMatch(/needs a SQLite or PostgreSQL store/)
  }).pipe(Effect.provide(sqliteStore(scratchFile("app.db")))))

it.live("captures that stay busy leave the others their turn", () => {
  const file = scratchFile("app.db")
  const run = (statement: string) => Effect.promise(() => onDatabase(file, statement))
  return Effect.gen(function*() {
    const tables = numbers(6).map((number) => `t${number}`)
    for (const table of tables) {
      yield* run(`CREATE TABLE ${table} (id INTEGER PRIMARY KEY)`)
      yield* TableCapture.install(table, { stream: `a/${table}` })
      yield* run(`INSERT INTO ${table} VALUES (1)`)
    }
    const store = yield* repositories
    const moves: Array<string> = []
    const moveMany = (stream: string) =>
      Effect.map(yieldToEventLoop, () => {
        moves.push(stream)
        return 5000
      })
    yield* sourceOf(store)!.watch(store, moveMany)
    yield* eventually(() => moves.length >= 100)
    expect(new Set(moves).size).toBe(tables.length)
  }).pipe(Effect.scoped, Effect.provide(sqliteStore(file)))
})

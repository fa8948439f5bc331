import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import * as HttpClient from "@effect/platform/HttpClient"
import { type HttpClientError, RequestError } from "@effect/platform/HttpClientError"
import type * as HttpClientResponse from "@effect/platform/HttpClientResponse"
import { expect, it } from "@effect/vitest"
import {
  type CollectionError,
  type CollectionReplicaOptions,
  FeedProducer,
  MemoryStore,
  SnapshotProducer,
  type Store
} from "effect-datareplication"
import { layerCollection, layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import * as TestClock from "effect/TestClock"
import { startServer } from "../support/app.js"
import { eventually, numbers, patch, put } from "../support/data.js"
import { built, keyOf, price, Prices, SERVER, shown, watch } from "./shop.js"

const source = Layer.provideMerge(layerInProcess(), MemoryStore.layer)
const test = <A, E>(name: string, body: () => Effect.Effect<A, E, Store | HttpClient.HttpClient | Scope.Scope>) =>
  it.live(name, () => Effect.provide(Effect.scoped(body()), source).pipe(Logger.withMinimumLogLevel(LogLevel.None)))
const publisher = built(Prices.Publisher, Prices.layerPublisher())
const replica = (options?: CollectionReplicaOptions) => built(Prices.Replica, Prices.layerReplica(SERVER, options))
const record = (product: string, fields: string) =>
  put(`["${product}","eu"]`, `{"product":"${product}","region":"eu",${fields}}`)
const behind = (meddle: (client: HttpClient.HttpClient) => HttpClient.HttpClient) =>
  Effect.updateService(HttpClient.HttpClient, meddle)

test(
  "changes start with the present, miss nothing, and give a reload as its differences",
  Effect.fnUntraced(function*() {
    const { putAll, remove, update } = yield* publisher
    yield* putAll([price("same", 1), price("gone", 1), price("changed", 1), price("brief", 1)])
    const copy = yield* Effect.tap(replica(), ({ awaitFresh }) => awaitFresh)
    const batches = yield* watch(copy)
    yield* Effect.zipRight(update(keyOf("changed"), { cents: 2n }), copy.awaitFresh)
    yield* Effect.zipRight(remove(keyOf("brief")), copy.awaitFresh)
    const records = Stream.make(
      record("same", `"cents":"1"`),
      record("changed", `"cents":"3"`),
      record("new", `"cents":"4"`)
    )
    yield* (yield* SnapshotProducer.make({ stream: "a/b" })).produce(records, { reset: true })
    yield* copy.awaitFresh
    expect(shown(yield* copy.values)).toEqual(["changed=3", "new=4", "same=1"])
    yield* eventually(() => batches.length === 4)
    expect(batches).toEqual([
      "brief >1,changed >1,gone >1,same >1",
      "changed 1>2",
      "brief 1>",
      "changed 2>3,gone 1>,new >4"
    ])
  })
)

test(
  "a subscriber that is far behind gets each record's net change",
  Effect.fnUntraced(function*() {
    const { putAll } = yield* publisher
    const copy = yield* replica()
    const pull = yield* Stream.toPull(copy.changes)
    yield* pull
    for (let round = 1; round <= 15; round++) {
      yield* Effect.zipRight(putAll(numbers(1000).map((id) => price(id, round))), copy.awaitFresh)
    }
    const taken = [...yield* pull].flat()
    expect([taken.length, taken[0]]).toEqual([1000, {
      key: `["0","eu"]`,
      before: Option.none(),
      after: Option.some(price("0", 15))
    }])
  })
)

test(
  "awaitFresh covers what nobody has assigned, gets past a cache, and shares its requests",
  Effect.fnUntraced(function*() {
    const producer = yield* FeedProducer.make({ stream: "a/b" })
    const asked: Array<string> = []
    const noting = HttpClient.tapRequest(({ url }) => Effect.sync(() => url.includes("/position") && asked.push(url)))
    const copy = yield* replica().pipe(behind(noting))
    yield* producer.publish(record("tea", `"cents":"1"`))
    yield* Effect.all(numbers(200).map(() => copy.awaitFresh), { concurrency: "unbounded" })
    expect([yield* copy.get(keyOf("tea")), asked.length]).toEqual([Option.some(price("tea", 1)), 1])
    yield* copy.awaitFresh
    yield* copy.awaitFresh
    expect(new Set(asked).size).toBe(3)
  })
)

test(
  "awaitFresh on a standby that is behind waits for what the leader has",
  Effect.fnUntraced(function*() {
    const leader = yield* startServer()
    const producer = yield* FeedProducer.make({ stream: "a/b" })
    const standby = yield* startServer({ leader }).pipe(
      Effect.provide(Layer.merge(Layer.fresh(MemoryStore.layer), FetchHttpClient.layer))
    )
    const copy = yield* built(Prices.Replica, Layer.provide(Prices.layerReplica(standby), FetchHttpClient.layer))
    yield* Effect.zipRight(producer.publish(record("tea", `"cents":"1"`)), copy.awaitFresh)
    expect(shown(yield* copy.values)).toEqual(["tea=1"])
  })
)

test(
  "unknown fields are ignored, and a patch is decoded after it is applied",
  Effect.fnUntraced(function*() {
    const producer = yield* FeedProducer.make({ stream: "a/b" })
    const copy = yield* replica()
    yield* Effect.zipRight(producer.publish(record("tea", `"cents":"1","added":true`)), copy.awaitFresh)
    yield* Effect.zipRight(producer.publish(patch(`["tea","eu"]`, `{"cents":"2"}`)), copy.awaitFresh)
    expect(yield* copy.values).toEqual([price("tea", 2)])
  })
)

test(
  "a record that does not decode fails every member with its key, or goes to the handler",
  Effect.fnUntraced(function*() {
    const producer = yield* FeedProducer.make({ stream: "a/b" })
    const refused: Array<string> = []
    yield* producer.publishAll([
      record("old", `"cents":[]`),
      record("old", `"cents":"1"`),
      record("tea", `"cents":"1"`)
    ])
    yield* producer.assignPages
    const strict = yield* replica()
    const lenient = yield* replica({ onInvalid: ({ key }) => Effect.sync(() => refused.push(key)) })
    yield* producer.publish(record("tea", `"cents":null`))
    const failing: Array<Effect.Effect<unknown, CollectionError, Scope.Scope | HttpClient.HttpClient>> = [
      strict.awaitFresh,
      strict.values,
      strict.get(keyOf("old")),
      Stream.runDrain(strict.changes),
      Stream.runDrain(strict.status),
      replica()
    ]
    for (const member of failing) {
      expect(yield* Effect.flip(Effect.asVoid(member))).toMatchObject({ _tag: "RecordError", key: `["tea","eu"]` })
    }
    yield* lenient.awaitFresh
    expect([shown(yield* lenient.values), refused]).toEqual([["old=1"], [`["tea","eu"]`]])
  })
)

test(
  "a refusal fails the layer at once",
  Effect.fnUntraced(function*() {
    const guarded = layerInProcess({ readToken: Redacted.make("secret") })
    expect(yield* Effect.flip(Effect.provide(replica(), guarded))).toMatchObject({ status: 401 })
  })
)

it.scoped("an outage shows in the status, fails reads past maxLag and awaitFresh in the end, and passes", () =>
  Effect.gen(function*() {
    let isDown = false
    const { put: write } = yield* publisher
    const flaky = HttpClient.transform((
      sent: Effect.Effect<HttpClientResponse.HttpClientResponse, HttpClientError>,
      request
    ) => Effect.suspend(() => isDown ? Effect.fail(new RequestError({ request, reason: "Transport" })) : sent))
    const copy = yield* replica({ maxLag: "20 seconds" }).pipe(behind(flaky))
    const status = Effect.flatten(Stream.runHead(copy.status))
    const later = TestClock.adjust("5 seconds")
    expect(yield* status).toMatchObject({ state: "live", lagSeconds: 0 })
    isDown = true
    const fresh = yield* Effect.fork(Effect.flip(copy.awaitFresh))
    yield* eventually(Effect.map(Effect.zipRight(later, status), ({ lagSeconds }) => lagSeconds > 40))
    expect([(yield* status).state, (yield* Effect.flip(copy.values)).message, (yield* Fiber.join(fresh))._tag]).toEqual(
      ["disconnected", expect.stringMatching(/maxLag/), "HttpError"]
    )
    isDown = false
    yield* write(price("tea", 1))
    yield* eventually(Effect.map(Effect.zipRight(later, status), ({ state }) => state === "live"))
    expect(shown(yield* copy.values)).toEqual(["tea=1"])
  }).pipe(Effect.provide(source), Logger.withMinimumLogLevel(LogLevel.None)))

it.effect("layerCollection needs no time to pass, and survives a year of it", () =>
  Effect.gen(function*() {
    const { put: write } = yield* Prices.Publisher
    const copy = yield* Prices.Replica
    yield* Effect.zipRight(write(price("a", 1)), copy.awaitFresh)
    yield* TestClock.adjust("365 days")
    yield* Effect.zipRight(write(price("b", 2)), copy.awaitFresh)
    expect(shown(yield* copy.values)).toEqual(["a=1", "b=2", "seed=0"])
  }).pipe(Effect.provide(layerCollection(Prices, { seed: [price("seed", 0)] }))))

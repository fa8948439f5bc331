import { stream as officialStream } from "@durable-streams/client"
import { expect, it } from "@effect/vitest"
import { FeedConsumer, MemoryStore, Metrics, Offset, StartFrom, StreamClient } from "effect-datareplication"
import type { ServerOptions } from "effect-datareplication/server"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Metric from "effect/Metric"
import * as Stream from "effect/Stream"
import { fetchClients, linkOf, request, startServer } from "../support/app.js"
import { setBehind } from "../support/behind.js"
import { collect, eventually, put } from "../support/data.js"

const REASON = "the table “thé”\r\nis being mended"
const TAIL = Offset.fromCount(2)
const withServices = Effect.provide([fetchClients(), MemoryStore.layer])

const served = Effect.fnUntraced(function*(options: ServerOptions = {}) {
  const url = `${yield* startServer({ maxPageEntities: 1, ...options })}/a/b`
  yield* StreamClient.create(url, { contentType: "application/json" })
  yield* StreamClient.publish(url, [put("a", "1"), put("b", "2")])
  yield* StreamClient.compact(url)
  return url
})

const waitingReaders = (count: number) =>
  eventually(Effect.map(Metric.value(Metrics.liveReaders), ({ value }) => value === count))

const stateOf = ({ headers }: { headers: Record<string, string> }) => [
  headers["stream-up-to-date"] === "true",
  headers["feed-behind"] && decodeURIComponent(headers["feed-behind"])
]

it.scoped("a stream that is behind is served, and no answer or ETag passes for an up-to-date one", () =>
  Effect.gen(function*() {
    const url = yield* served()
    const paths = [
      "/feed",
      `/feed?offset=${TAIL}`,
      `?offset=${Offset.fromCount(1)}`,
      "?offset=now",
      "/snapshot",
      `/snapshot/${TAIL}`,
      "/bootstrap"
    ]
    for (const path of paths) {
      const before = yield* request("GET", url + path)
      yield* setBehind(REASON)
      const during = yield* request("GET", url + path, { "if-none-match": before.headers["etag"] ?? `"none"` })
      yield* setBehind(undefined)
      const after = yield* request("GET", url + path, { "if-none-match": during.headers["etag"] ?? `"none"` })
      expect([path, during.status, after.status]).toEqual([path, before.status, before.status])
      expect([path, stateOf(during), stateOf(after)]).toEqual([path, [false, REASON], [true, undefined]])
    }

    yield* setBehind(REASON)
    const newest = yield* request("GET", `${url}/feed`)
    expect(newest.headers["access-control-expose-headers"]).toContain("feed-behind")
    expect(stateOf(yield* request("GET", linkOf(newest, "prev")!))).toEqual([false, undefined])
    expect(yield* collect(FeedConsumer.streamEntities(`${url}/feed`, StartFrom.beginning))).toHaveLength(2)
    expect(yield* collect(FeedConsumer.streamPages(`${url}/feed`, StartFrom.beginning))).toHaveLength(2)
    expect((yield* StreamClient.summary(url)).behind).toBe(REASON)

    const standby = yield* startServer({ leader: new URL(url).origin })
    for (const at of [url, `${standby}/a/b`]) {
      const position = yield* request("GET", `${at}/position`)
      expect([position.status, position.headers["retry-after"], stateOf(position)]).toEqual([503, "1", [false, REASON]])
      expect(position.text).toContain("is being mended")
    }
  }).pipe(withServices))

// The test clock stands still, so only a wake-up ends a wait.
it.scoped("live readers are woken when a stream falls behind and when it catches up", () =>
  Effect.gen(function*() {
    const url = yield* served({ cacheLive: true })
    const batches: Array<boolean> = []
    const events = StreamClient.read(url, { offset: TAIL, live: "sse" })
    yield* Effect.forkScoped(Stream.runForEach(events, ({ upToDate }) => Effect.sync(() => batches.push(upToDate))))
    const polls = [`/feed?offset=${TAIL}&live=long-poll`, `?offset=${TAIL}&live=long-poll`]
    for (const reason of [REASON, undefined]) {
      yield* waitingReaders(1)
      const paths = reason ? polls : [...polls, `?offset=${TAIL}`]
      const waiting = yield* Effect.forkAll(paths.map((path) => request("GET", url + path)))
      yield* waitingReaders(1 + paths.length)
      yield* setBehind(reason)
      expect((yield* Fiber.join(waiting)).map(stateOf)).toEqual(paths.map(() => [!reason, reason]))
      // This reader has missed the change.
      expect(stateOf(yield* request("GET", `${url}${polls[0]}&behind=${!reason}`))).toEqual([!reason, reason])
    }
    yield* eventually(() => batches.length === 3)
    expect(batches).toEqual([true, false, true])
  }).pipe(withServices))

it.scopedLive("Durable Streams clients wait for a stream that is behind, one held read at a time", () =>
  Effect.gen(function*() {
    const url = yield* served()
    yield* setBehind(REASON)
    const statuses: Array<number> = []
    const counted: typeof fetch = async (...args) => {
      const response = await fetch(...args)
      statuses.push(response.status)
      return response
    }
    const official = yield* Effect.fork(
      Effect.promise(async () => (await officialStream({ url, fetch: counted })).json())
    )
    const ours = yield* Effect.fork(collect(StreamClient.read(url)))
    yield* eventually(() => statuses.includes(204))
    yield* waitingReaders(2)
    yield* setBehind(undefined)
    expect(yield* Fiber.join(official)).toEqual([1, 2])
    expect(statuses.length).toBeLessThan(12)
    expect((yield* Fiber.join(ours)).map(({ upToDate }) => upToDate)).toEqual([false, false, true])
  }).pipe(withServices))

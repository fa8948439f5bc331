import { DurableStream, stream as officialStream } from "@durable-streams/client"
import { DurableStreamTestServer } from "@durable-streams/server"
import { describe, expect, it } from "@effect/vitest"
import { Body, FeedProducer, MemoryStore, type MessageBatch, Offset, StreamClient } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import * as Stream from "effect/Stream"
import { fetchClients, scriptedServer, startServer } from "../support/app.js"
import { collect, eventually, json, put, readFeed, remove, textOf } from "../support/data.js"

const withAll = Effect.provide([fetchClients(), MemoryStore.layer])
const messagesOf = (batches: ReadonlyArray<Pick<MessageBatch, "messages">>) =>
  batches.flatMap(({ messages }) => messages.map((body) => textOf({ body })))

const referenceServer = Effect.acquireRelease(
  Effect.sync(() => new DurableStreamTestServer({ port: 0, host: "127.0.0.1" })),
  (server) => Effect.promise(() => server.stop())
).pipe(Effect.flatMap((server) => Effect.promise(() => server.start())))

describe.for([["our server", startServer()], ["the reference server", referenceServer]] as const)(
  "against %s",
  ([, start]) => {
    const newStream = (contentType: string) =>
      Effect.tap(Effect.map(start, (base) => `${base}/demo/hello`), (url) => StreamClient.create(url, { contentType }))

    it.scopedLive("creates, appends, reads from an offset, closes and deletes", () =>
      Effect.gen(function*() {
        const url = yield* newStream("application/json")
        const first = yield* StreamClient.append(url, json("[1,2]"), { seq: "a" })
        const producer = { id: "p", epoch: 0, seq: 0 }
        const last = yield* StreamClient.append(url, json(`{"a":3}`), { producer })
        expect(yield* StreamClient.append(url, json(`{"a":3}`), { producer })).toBe(last)
        expect(yield* Effect.flip(StreamClient.append(url, json("4"), { seq: "a" }))).toMatchObject({ status: 409 })
        expect(messagesOf(yield* collect(StreamClient.read(url)))).toEqual(["1", "2", `{"a":3}`])
        expect(yield* StreamClient.close(url)).toBe(last)
        const rest = yield* collect(StreamClient.read(url, { offset: first }))
        expect([messagesOf(rest), rest.at(-1)]).toMatchObject([[`{"a":3}`], {
          nextOffset: last,
          upToDate: true,
          closed: true
        }])
        expect(yield* StreamClient.head(url)).toMatchObject({ nextOffset: last, closed: true })
        yield* StreamClient.delete(url)
        expect(yield* Effect.flip(StreamClient.head(url))).toMatchObject({ status: 404 })
      }).pipe(withAll))

    it.scopedLive.each(
      [
        ["long-poll", "application/json"],
        ["sse", "application/json"],
        ["sse", "application/octet-stream"]
      ] as const
    )("stays live by %s on %s until the stream is closed", ([live, type]) =>
      Effect.gen(function*() {
        const url = yield* newStream(type)
        const batches: Array<MessageBatch> = []
        const reading = yield* Effect.fork(
          Stream.runForEach(StreamClient.read(url, { live }), (batch) => Effect.sync(() => batches.push(batch)))
        )
        for (const count of [1, 2, 3]) {
          yield* StreamClient.append(url, Body.fromUtf8(String(count), type))
          yield* eventually(() => messagesOf(batches).length === count)
        }
        yield* StreamClient.close(url)
        yield* Fiber.join(reading)
        expect(messagesOf(batches)).toEqual(["1", "2", "3"])
      }).pipe(withAll))
  }
)

it.scopedLive("publishes, reads and bootstraps from snapshots on our server", () =>
  Effect.gen(function*() {
    const url = `${yield* startServer()}/demo/hello`
    yield* StreamClient.create(url, { contentType: "application/json" })
    const offset = yield* StreamClient.append(url, json("[1,2]"))
    expect(yield* StreamClient.latestSnapshot(url)).toEqual(Option.none())
    expect((yield* collect(StreamClient.bootstrap(url))).map(({ _tag }) => _tag)).toEqual(["Messages", "End"])
    const digest = yield* StreamClient.publishSnapshot(url, offset, Body.fromUtf8("sum 3"))
    const tail = yield* StreamClient.append(url, json("12345678901234567890"))
    yield* StreamClient.retain(url, offset)
    for (const found of [yield* StreamClient.latestSnapshot(url), yield* StreamClient.snapshotAt(url, offset)]) {
      const snapshot = Option.getOrThrow(found)
      expect([textOf(snapshot), snapshot]).toMatchObject(["sum 3", {
        offset,
        nextOffset: offset,
        digest,
        upToDate: false
      }])
    }
    expect(yield* Effect.flip(collect(StreamClient.read(url)))).toMatchObject({
      _tag: "HistoryGone",
      reason: "Trimmed"
    })
    const events = (yield* collect(StreamClient.bootstrap(url))).map((event) => {
      if (event._tag === "End") return event.nextOffset
      return event._tag === "Snapshot" ? textOf(event) : messagesOf([event])
    })
    expect(events).toEqual(["sum 3", ["12345678901234567890"], tail])
  }).pipe(withAll))

it.scopedLive("the official client tails a FeedProducer's feed, and FeedConsumer reads what it appends", () =>
  Effect.gen(function*() {
    const url = `${yield* startServer()}/demo/hello`
    const producer = yield* FeedProducer.make({ stream: "demo/hello" })
    const seen: Array<unknown> = []
    const tail = yield* Effect.promise(() => officialStream({ url, offset: "-1", live: true }))
    yield* Effect.addFinalizer(() => Effect.sync(() => tail.cancel()))
    tail.subscribeJson(({ items }) => {
      seen.push(...items)
    })
    yield* producer.publishAll([put("a", `{"n":1}`), remove("a"), { body: Body.fromUtf8("not JSON") }])
    yield* producer.assignPages
    yield* Effect.promise(() => new DurableStream({ url, contentType: "application/json" }).append(`{"n":2}`))
    yield* eventually(() => seen.length === 4)
    expect(seen).toEqual([{ n: 1 }, null, "not JSON", { n: 2 }])
    expect(yield* readFeed(`${url}/feed`)).toEqual([`{"n":1}`, "", "not JSON", `{"n":2}`])
  }).pipe(withAll))

it.scopedLive("an append without a producer is not sent twice", () =>
  Effect.gen(function*() {
    const { requests, url } = yield* scriptedServer((_, response) => response.destroy())
    yield* Effect.flip(StreamClient.append(url, json("1")))
    expect(requests.length).toBe(1)
    yield* Effect.flip(StreamClient.append(url, json("1"), { producer: { id: "p", epoch: 0, seq: 0 } }))
    expect(requests.length).toBe(5)
  }).pipe(withAll))

describe("against a server that answers as Ursula's manual and source say", () => {
  it.scopedLive("follows the leader's 307, starts over after a replaced snapshot, and needs no false flags", () =>
    Effect.gen(function*() {
      const leader = yield* scriptedServer((request, response, nth) => {
        if (request.method === "POST") {
          return request.on("data", (body) => response.writeHead(204, { "stream-next-offset": `${body}` }).end())
        }
        if (request.url!.endsWith("/snapshot")) {
          return response.writeHead(307, { location: `/b/s/snapshot/${nth}`, "stream-snapshot-offset": nth }).end()
        }
        if (request.url!.endsWith("/1")) return response.writeHead(404).end()
        response.writeHead(200, { "content-type": "a/b", "stream-snapshot-offset": 2, "stream-next-offset": 2 }).end(
          "state"
        )
      })
      const follower = yield* scriptedServer((request, response) =>
        response.writeHead(307, { location: leader.url + request.url }).end()
      )
      const url = `${follower.url}/b/s`
      yield* Effect.gen(function*() {
        expect(Option.getOrThrow(yield* StreamClient.latestSnapshot(url))).toMatchObject({
          offset: "2",
          upToDate: false,
          closed: false
        })
        expect(yield* StreamClient.append(url, json("7"))).toBe("7")
      }).pipe(Effect.provide(fetchClients({ authorization: Redacted.make("Bearer t"), trustedOrigins: [leader.url] })))
      expect(new Set(leader.requests.map(({ headers }) => headers.authorization))).toEqual(new Set(["Bearer t"]))
    }))

  it.scopedLive("joins NDJSON that is cut within a line, and gives no offset to resume from there", () =>
    Effect.gen(function*() {
      const log = Buffer.from(`{"a":"é"}\n{"b":2}\n[3]\n`)
      const { url } = yield* scriptedServer((request, response) => {
        if (request.method === "HEAD") return response.writeHead(200, { "content-type": "application/json" }).end()
        const query = new URL(request.url!, "http://any").searchParams
        const from = Math.max(0, Number(query.get("offset")))
        if (query.get("live") === "sse") {
          const event = (data: string, control: object) =>
            `event: data\ndata:${data}\n\nevent: control\ndata:${JSON.stringify(control)}\n\n`
          return response.writeHead(200, { "stream-data-content-type": "application/x-ndjson" })
            .end(
              `:\n\n${event("[4", { streamNextOffset: "25" })}${
                event("]\ndata:", { streamNextOffset: "27", streamClosed: true })
              }`
            )
        }
        const to = [7, 19, 23].find((end) => end > from)!
        response.writeHead(200, {
          "content-type": "application/x-ndjson",
          "stream-next-offset": to,
          ...to === 23 && { "stream-up-to-date": "true" }
        })
          .end(log.subarray(from, to))
      })
      const batches = yield* collect(StreamClient.read(url, { live: "sse" }))
      expect(messagesOf(batches)).toEqual([`{"a":"é"}`, `{"b":2}`, "[3]", "[4]"])
      expect(batches.map(({ nextOffset }) => nextOffset)).toEqual([Offset.make("19"), "23", undefined, "27"])
    }).pipe(withAll))
})

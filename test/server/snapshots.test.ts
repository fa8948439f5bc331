import { describe, expect, it } from "@effect/vitest"
import {
  Compaction,
  ContentId,
  FeedProducer,
  MemoryStore,
  Offset,
  StartFrom,
  StreamClient
} from "effect-datareplication"
import type { ServerOptions } from "effect-datareplication/server"
import * as Effect from "effect/Effect"
import * as TestClock from "effect/TestClock"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { fetchClients, linkOf, request, startServer, statusOf } from "../support/app.js"
import { eventually, JSON_TYPE, numbers, put, readFeed } from "../support/data.js"
import { STORES } from "../support/stores.js"

const at = Offset.fromCount
const TEXT = { "content-type": "text/x-state" }

/** A JSON stream with the messages 0 to 4, two a page. */
const fiveMessages = Effect.fnUntraced(function*(options: ServerOptions = {}, headers = {}) {
  const url = `${yield* startServer({ maxPageEntities: 2, ...options })}/demo/hello`
  yield* request("PUT", url, { ...JSON_TYPE, ...headers }, "[0,1,2,3,4]")
  const publish = (count: number, body: string | Uint8Array, more = {}) =>
    request("PUT", `${url}/snapshot/${at(count)}`, { ...TEXT, ...more }, body)
  return { url, publish }
})

describe.for(STORES)("on %s", ([, store]) => {
  const withAll = <A, E, R>(test: Effect.Effect<A, E, R>) =>
    Effect.provide(Effect.scoped(test), [fetchClients(), store()])

  it.live("the latest snapshot is a 307 to the blob, and both say where it stands", () =>
    Effect.gen(function*() {
      const { publish, url } = yield* fiveMessages()
      expect(yield* statusOf("GET", `${url}/snapshot`)).toBe(404)
      for (const [count, upToDate] of [[3, "false"], [5, "true"]] as const) {
        const digest = (yield* publish(count, `state ${count}`)).headers["stream-snapshot-digest"]
        const location = `${url}/snapshot/${at(count)}`
        const position = {
          "stream-next-offset": at(count),
          "stream-snapshot-offset": at(count),
          "stream-up-to-date": upToDate
        }
        expect(yield* request("GET", `${url}/snapshot`)).toMatchObject({
          status: 307,
          headers: { ...position, location, "cache-control": "no-store" }
        })
        expect(yield* request("GET", location)).toMatchObject({
          status: 200,
          text: `state ${count}`,
          headers: {
            ...position,
            ...TEXT,
            "stream-closed": "false",
            "stream-snapshot-digest": digest,
            "cache-control": "no-cache"
          }
        })
        expect((yield* request("HEAD", url)).headers).toMatchObject({
          "stream-snapshot-offset": at(count),
          "stream-snapshot-digest": digest
        })
      }
      const latest = `${url}/snapshot/${at(5)}`
      const cached = { "if-none-match": (yield* request("HEAD", latest)).headers["etag"]! }
      expect(yield* statusOf("GET", latest, cached)).toBe(304)
      yield* StreamClient.close(url)
      expect((yield* request("GET", latest, cached)).headers["stream-closed"]).toBe("true")
      expect(
        yield* Effect.forEach(
          [at(3), at(4), "9".repeat(20), "42", "x"],
          (offset) => statusOf("GET", `${url}/snapshot/${offset}`)
        )
      )
        .toEqual([200, 404, 404, 400, 400])
    }).pipe(withAll))

  it.live("publishing is idempotent, conditional and bounded", () =>
    Effect.gen(function*() {
      const { publish, url } = yield* fiveMessages({ maxSnapshotBytes: 3_000_000 })
      const blob = "0123456789".repeat(250_000)
      const digest = (yield* publish(2, blob)).headers["stream-snapshot-digest"]!
      expect((yield* publish(2, blob)).headers["stream-snapshot-digest"]).toBe(digest)
      expect((yield* request("GET", `${url}/snapshot/${at(2)}`)).text === blob).toBe(true)
      const answers = yield* Effect.all([
        publish(2, "other"),
        publish(2, blob, { "content-type": "other/type" }),
        publish(1, "older"),
        publish(6, "past the tail"),
        publish(3, "x", { "stream-snapshot-match": "wrong" }),
        publish(3, new Uint8Array(3_000_001)),
        publish(3, "", { "stream-snapshot-match": digest }),
        publish(3, "", { "stream-snapshot-match": digest }),
        request("DELETE", `${url}/snapshot/${at(3)}`),
        request("PUT", `${url}x/snapshot/${at(0)}`)
      ])
      expect(answers.map(({ status }) => status)).toEqual([409, 409, 409, 409, 409, 413, 204, 204, 409, 404])
    }).pipe(withAll))

  it.live("retention drops whole pages and their link, and never what no snapshot covers", () =>
    Effect.gen(function*() {
      const { publish, url } = yield* fiveMessages()
      const retain = (count: number) => statusOf("PUT", `${url}/retention/${at(count)}`)
      const oldest = linkOf(yield* request("GET", `${url}/feed?offset=-1`), "self")!
      expect(yield* retain(1)).toBe(409)
      yield* publish(3, "state")
      expect([yield* retain(4), yield* retain(3), yield* retain(3), yield* retain(2), (yield* publish(2, "")).status])
        .toEqual([409, 204, 204, 410, 410])
      expect(yield* Effect.forEach(["-1", at(2), at(3)], (offset) => statusOf("GET", `${url}?offset=${offset}`)))
        .toEqual([410, 410, 200])
      expect([yield* statusOf("GET", oldest), linkOf(yield* request("GET", `${url}/feed?offset=-1`), "prev")]).toEqual([
        410,
        undefined
      ])
      expect(yield* readFeed(`${url}/feed`)).toEqual(["2", "3", "4"])
      expect(yield* Effect.flip(readFeed(`${url}/feed`, StartFrom.offset(at(1))))).toMatchObject({ reason: "Trimmed" })
    }).pipe(withAll))

  it.live("a bootstrap is the snapshot, or an empty part, and each later message", () =>
    Effect.gen(function*() {
      const { publish, url } = yield* fiveMessages()
      const bootstrap = Effect.map(request("GET", `${url}/bootstrap`), ({ headers, text }) => ({
        offsets: [headers["stream-snapshot-offset"], headers["stream-next-offset"]],
        parts: text.split(/(?:\r\n)?--\w{32}(?:--)?\r\n/).slice(1, -1).map((part) =>
          part.replace(/^Content-Type: (\S+).*?\r\n\r\n/s, "$1 ")
        )
      }))
      const messages = numbers(5).map((text) => `application/json ${text}`)
      expect(yield* bootstrap).toEqual({ offsets: ["-1", at(5)], parts: ["application/octet-stream ", ...messages] })
      yield* publish(1, "state")
      expect(yield* bootstrap).toEqual({ offsets: [at(1), at(5)], parts: ["text/x-state state", ...messages.slice(1)] })
      expect(yield* statusOf("GET", `${url}/bootstrap?live=sse`)).toBe(400)
    }).pipe(withAll))
})

const inMemory = Effect.provide([fetchClients(), MemoryStore.layer])

it.scoped("trimmed entities are known to a retry for ten minutes, and then removed", () =>
  Effect.gen(function*() {
    const url = `${yield* startServer({ maxPageEntities: 1 })}/a/b`
    const changes = numbers(3).map((key) => ({ ...put(key), contentId: ContentId(key) }))
    yield* Effect.all([
      StreamClient.create(url),
      StreamClient.publish(url, changes),
      Compaction.run("a/b", { trim: true })
    ])
    yield* TestClock.adjust("9 minutes")
    expect([yield* StreamClient.publish(url, changes), yield* readFeed(`${url}/feed`)]).toEqual([at(3), [`"2"`]])
    yield* TestClock.adjust("2 minutes")
    const { index, streams } = yield* repositories
    const { id } = yield* Effect.flatten(streams.get("a/b"))
    yield* eventually(
      Effect.map(index.findKnown(id, changes.map(({ contentId }) => contentId)), (ids) => ids.join() === "2")
    )
  }).pipe(inMemory))

it.scoped("an expired stream has no snapshot, and its data is removed", () =>
  Effect.gen(function*() {
    const { publish, url } = yield* fiveMessages({}, { "stream-ttl": "20" })
    const { snapshots, streams } = yield* repositories
    const { id } = yield* Effect.flatten(streams.get("demo/hello"))
    yield* publish(5, "state")
    for (const [seconds, status] of [[19, 307], [19, 307], [22, 404]] as const) {
      yield* TestClock.adjust(`${seconds} seconds`)
      expect(yield* statusOf("GET", `${url}/snapshot`)).toBe(status)
    }
    yield* eventually(
      Effect.map(Effect.all([streams.list(-1, 9), snapshots.list(id)]), (left) => left.flat().length === 0)
    )
  }).pipe(inMemory))

it.scopedLive("an index names its pages by the server's present base URL, and only they are cached for good", () =>
  Effect.gen(function*() {
    yield* (yield* FeedProducer.make({ stream: "a/b" })).publish(put("k"))
    yield* Compaction.run("a/b")
    const path = `/a/b/snapshot/${at(1)}`
    const [direct, behindCdn] = [yield* startServer(), yield* startServer({ baseUrl: "https://cdn.example/x/" })]
    const [[page], [cdnPage]] = yield* Effect.forEach(
      [direct, behindCdn],
      (base) => Effect.map(request("GET", base + path), ({ text }): Array<string> => JSON.parse(text).pages)
    ).pipe(Effect.map(([a = [], b = []]) => [a, b] as const))
    expect(cdnPage).toBe(page!.replace(direct, "https://cdn.example/x"))
    expect((yield* request("GET", page!)).headers["cache-control"]).toMatch(/immutable/)
    expect(yield* statusOf("GET", page!.replace(/0$/, "1"))).toBe(404)
  }).pipe(inMemory))

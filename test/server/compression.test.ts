import { expect, it } from "@effect/vitest"
import { Body, MemoryStore, SnapshotConsumer, StreamClient } from "effect-datareplication"
import * as Effect from "effect/Effect"
import { randomBytes } from "node:crypto"
import { request as send } from "node:http"
import { gunzipSync, gzipSync } from "node:zlib"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { fetchClients, scriptedServer, startServer } from "../support/app.js"
import { JSON_TYPE, numbers, put } from "../support/data.js"
import { perRecordStore, STORES } from "../support/stores.js"

const GZIP = { "accept-encoding": "gzip" }

/** One request, whose answer nobody unpacks. */
const raw = (method: string, url: string, headers: Record<string, string> = {}, body?: Uint8Array) =>
  Effect.promise(() =>
    new Promise<{ status: number; headers: Record<string, string>; body: Buffer }>((resolve, reject) => {
      send(
        url,
        { method, headers },
        async (response) =>
          resolve({
            status: response.statusCode!,
            headers: response.headers as Record<string, string>,
            body: Buffer.concat(await response.toArray())
          })
      )
        .on("error", reject).end(body)
    })
  )

const records = numbers(400).map((id) => put(id, `{"id":${id}}`))

it.live.each(STORES)(
  "on %s, pages, indexes and reads are gzip for those who take it, with a tag of their own",
  ([, store]) =>
    Effect.gen(function*() {
      const url = `${yield* startServer({ maxPageEntities: 20, corsOrigins: ["https://example.com"] })}/a/b`
      yield* StreamClient.create(url, { contentType: "application/json" })
      yield* StreamClient.publish(url, records.map(({ key }) => put(key!, `"${"text ".repeat(20)}"`)))
      const index = `${url}/snapshot/${yield* StreamClient.compact(url)}`
      const { pages } = yield* SnapshotConsumer.loadSnapshotIndex(index)
      for (const target of [`${url}/feed?offset=-1`, `${url}?offset=-1`, index, pages[0]!]) {
        const plain = yield* raw("GET", target)
        const packed = yield* raw("GET", target, GZIP)
        const head = yield* raw("HEAD", target, GZIP)
        expect([gunzipSync(packed.body), plain.headers["content-encoding"], plain.headers["vary"]]).toEqual([
          plain.body,
          undefined,
          "origin, accept-encoding"
        ])
        expect(packed.headers["etag"]).not.toBe(plain.headers["etag"])
        // HEAD on the stream itself describes the stream, and not a read.
        if (!target.startsWith(`${url}?`)) {
          expect(head.headers).toMatchObject({
            "content-encoding": "gzip",
            etag: packed.headers["etag"],
            "content-length": String(packed.body.length)
          })
        }
        expect(yield* raw("GET", target, { ...GZIP, "if-none-match": packed.headers["etag"]! })).toMatchObject({
          status: 304,
          headers: { etag: packed.headers["etag"] }
        })
        expect((yield* raw("GET", target, { "accept-encoding": "gzip;q=0, *" })).body).toEqual(plain.body)
      }
      const newest = yield* raw("GET", `${url}/feed`, GZIP)
      expect((yield* raw("POST", url, { ...JSON_TYPE, "if-match": newest.headers["etag"]! }, Buffer.from("1"))).status)
        .toBe(204)
    }).pipe(Effect.scoped, Effect.provide([store(), fetchClients()]))
)

it.scopedLive("a page is rendered and compressed once, and what does not shrink goes as it is", () =>
  Effect.gen(function*() {
    let loads = 0
    const counting = perRecordStore(
      yield* repositories,
      (name, call) => Effect.tap(call, () => {
        if (name === "entities.get") loads++
      })
    )
    const base = yield* Effect.provide(startServer(), counting)
    const noise = randomBytes(300_000)
    yield* Effect.zipRight(StreamClient.create(`${base}/a/b`), StreamClient.publish(`${base}/a/b`, records))
    yield* Effect.zipRight(
      StreamClient.create(`${base}/a/c`),
      StreamClient.append(`${base}/a/c`, Body.fromBytes(noise))
    )
    for (const stream of ["b", "c", "b", "c"]) {
      yield* Effect.all(numbers(5).map(() => raw("GET", `${base}/a/${stream}/feed`, GZIP)), { concurrency: 5 })
    }
    expect(loads).toBe(2)
    for (const method of ["GET", "HEAD"]) {
      expect((yield* raw(method, `${base}/a/c`, GZIP)).headers["content-encoding"]).toBeUndefined()
    }
  }).pipe(Effect.provide([MemoryStore.layer, fetchClients()])))

it.scopedLive("a compressed upload is held to the limits, and a damaged one stores nothing", () =>
  Effect.gen(function*() {
    const url = `${yield* startServer({ maxRequestBytes: 100_000 })}/a/b`
    const good = gzipSync("x".repeat(100_000))
    const post = (body: Uint8Array, coding = "gzip") =>
      Effect.map(
        raw("POST", url, { "content-type": "text/plain", "content-encoding": coding }, body),
        ({ status }) => status
      )
    yield* StreamClient.create(url, { contentType: "text/plain" })
    expect(
      yield* Effect.all([
        post(gzipSync(Buffer.alloc(50_000_000))),
        post(good.subarray(0, -4)),
        post(Buffer.from("plain")),
        post(good, "br"),
        post(good)
      ])
    ).toEqual([413, 400, 400, 415, 204])
    expect((yield* raw("GET", url)).body.length).toBe(100_000)
  }).pipe(Effect.provide([MemoryStore.layer, fetchClients()])))

it.scopedLive("our client compresses only once it has been told that it may, and stops when it is refused", () =>
  Effect.gen(function*() {
    let says = false
    let takes = true
    const { requests, url } = yield* scriptedServer((given, response) =>
      given.resume().on(
        "end",
        () =>
          response.writeHead(given.headers["content-encoding"] && !takes ? 415 : 204, {
            "stream-next-offset": "1",
            ...says && takes && GZIP
          }).end()
      )
    )
    const publishing = StreamClient.publish(`${url}/a/b`, records)
    const publishTwice = Effect.zipRight(publishing, publishing)
    yield* publishing
    says = true
    yield* publishTwice
    takes = false
    yield* publishTwice
    expect(requests.map(({ headers }) => headers["content-encoding"] ?? "-").join(" ")).toBe("- - gzip gzip - -")
  }).pipe(Effect.provide(fetchClients())))

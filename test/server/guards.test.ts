import { describe, expect, it } from "@effect/vitest"
import { MemoryStore, StreamClient } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Redacted from "effect/Redacted"
import { connect } from "node:net"
import { fetchClients, linkOf, request, startServer, statusOf } from "../support/app.js"
import { JSON_TYPE, readFeed, texts } from "../support/data.js"
import { itemsOf, PAGE_TYPE, pageBody } from "../support/pages.js"
import { sqliteStore } from "../support/stores.js"

const withAll = Effect.provide([fetchClients(), MemoryStore.layer])
const bearer = (token: string) => ({ authorization: `Bearer ${token}` })

/** Sends bytes that no HTTP client would, and gives the first that come back. */
const sendRaw = (url: string, text: string) =>
  Effect.async<string>((resume) => {
    const socket = connect(Number(new URL(url).port), "127.0.0.1").once("data", (bytes) => {
      socket.destroy()
      resume(Effect.succeed(String(bytes)))
    })
    socket.write(text)
  })

describe("authorization", () => {
  it.scopedLive("tokens guard reads and writes, and nothing behind one is public", () =>
    Effect.gen(function*() {
      const base = yield* startServer({
        readToken: Redacted.make("r"),
        writeToken: Redacted.make("w"),
        maxPageEntities: 1
      })
      const url = `${base}/a/b`
      const callers = [{}, bearer("ww"), bearer("r"), bearer("w")]
      expect(yield* Effect.forEach(callers, (headers) => statusOf("PUT", url, { ...headers, ...JSON_TYPE }, "[1,2]")))
        .toEqual([401, 401, 403, 201])
      for (const path of ["/a/b/feed", "/metrics"]) {
        expect(yield* Effect.forEach(callers, (headers) => statusOf("GET", base + path, headers))).toEqual([
          401,
          401,
          200,
          200
        ])
      }
      const newest = yield* request("GET", `${url}/feed`, bearer("r"))
      for (const { headers } of [
        newest,
        yield* request("GET", linkOf(newest, "prev")!, bearer("r")),
        yield* request("GET", url, bearer("r"))
      ]) {
        expect(headers["cache-control"]).toMatch(/^private/)
      }
      expect([yield* statusOf("GET", `${base}/health`), yield* statusOf("OPTIONS", url)]).toEqual([200, 204])
    }).pipe(withAll))

  it.scopedLive("the user's hook decides by stream and kind", () =>
    Effect.gen(function*() {
      const base = yield* startServer({
        authorize: ({ kind, stream }) => Effect.succeed(stream === "a/open" || kind === "read")
      })
      expect(
        yield* Effect.all([
          statusOf("PUT", `${base}/a/open`),
          statusOf("PUT", `${base}/a/shut`),
          statusOf("PUT", `${base}/a/shut`, bearer("x")),
          statusOf("GET", `${base}/a/shut`)
        ])
      ).toEqual([201, 401, 403, 404])
    }).pipe(withAll))

  it.scopedLive("without a token, neither a proxy's client nor a web page may write", () =>
    Effect.gen(function*() {
      const url = `${yield* startServer({ corsOrigins: ["https://app.example"] })}/a/b`
      const from = [
        { "x-forwarded-for": "192.0.2.1" },
        { origin: "https://other.example" },
        { origin: "https://app.example" }
      ]
      const answers = yield* Effect.forEach(from, (headers) => request("PUT", url, headers))
      expect(answers.map(({ headers, status }) => [status, headers["access-control-allow-origin"]]))
        .toEqual([[403, undefined], [403, undefined], [201, "https://app.example"]])
    }).pipe(withAll))
})

it.live("odd stream names stay text in queries and links, and bad ones are refused", () =>
  Effect.gen(function*() {
    const base = yield* startServer()
    for (const name of [
      "'); DROP TABLE datareplication_stream; --",
      "a>; rel=next, <b?#%",
      "Ünï 😀",
      "ünï 😀",
      "__proto__",
      "x".repeat(255)
    ]) {
      const url = `${base}/bucket/${encodeURIComponent(name)}`
      yield* Effect.zipRight(StreamClient.create(url), StreamClient.publish(url, texts(name)))
      expect(yield* readFeed(`${url}/feed`)).toEqual([name])
      expect((yield* request("HEAD", `${url}/feed`)).headers["link"]).toMatch(/^<[\w:/.%~-]+>; rel=self$/)
    }
    const refused = ["a%0D%0Ab", "a%2Fb", "%00", "x".repeat(256)]
    expect(yield* Effect.forEach(refused, (name) => statusOf("PUT", `${base}/bucket/${name}`))).toEqual([
      400,
      400,
      400,
      400
    ])
    expect([400, 404]).toContain(yield* statusOf("PUT", `${base}/bucket/%ff`))
    expect(yield* sendRaw(base, "GET /bucket/__proto__/feed HTTP/1.1\r\nHost: a>; rel=next\r\n\r\n")).toMatch(
      /^HTTP\/1.1 400(?![^]*rel=next)/
    )
  }).pipe(Effect.scoped, Effect.provide([fetchClients(), sqliteStore()])))

it.scopedLive("what is not supported is refused in so many words", () =>
  Effect.gen(function*() {
    const base = yield* startServer()
    expect(
      yield* Effect.all([
        request("PUT", `${base}/a/b`, { "stream-forked-from": "/a/c" }),
        request("PUT", `${base}/a/__ds/subscriptions/one`),
        request("PATCH", `${base}/a/b`),
        request("PUT", `${base}/a/b`, { "content-encoding": "br" }, "x")
      ])
    ).toMatchObject([
      { status: 501, text: "forks are not supported\n" },
      { status: 501, text: "subscriptions are not supported\n" },
      { status: 405, headers: { allow: "GET, HEAD, PUT, POST, DELETE" } },
      { status: 415 }
    ])
  }).pipe(withAll))

it.scopedLive("each limit is a quick refusal that names it", () =>
  Effect.gen(function*() {
    const limits = {
      maxEntityBytes: 500,
      maxHeaderBytes: 400,
      maxRequestBytes: 1000,
      maxRequestEntities: 3,
      maxLiveReaders: 1
    }
    const base = yield* startServer({ ...limits, idleTimeout: "200 millis" })
    const url = `${base}/a/b`
    yield* request("PUT", url, JSON_TYPE)
    const post = (headers: string, body: string) =>
      sendRaw(base, `POST /a/b HTTP/1.1\r\nHost: h\r\nContent-Type: application/json\r\n${headers}\r\n\r\n${body}`)
    expect((yield* request("POST", url, JSON_TYPE, `"${"x".repeat(500)}"`)).text).toMatch(
      /^LimitExceeded.*maxEntityBytes \(500\)/
    )
    expect((yield* request("POST", url, JSON_TYPE, "[1,2,3,4]")).text).toMatch(/maxRequestEntities/)
    expect((yield* request("POST", `${url}/feed`, PAGE_TYPE, pageBody(itemsOf("x".repeat(200))))).text).toMatch(
      /maxHeaderBytes/
    )
    expect(yield* post("Content-Length: 99999999999", "")).toMatch(/^HTTP\/1.1 413[^]*maxRequestBytes/)
    expect(yield* post("Transfer-Encoding: chunked", `3e9\r\n${"1".repeat(1001)}\r\n`)).toMatch(/^HTTP\/1.1 413/)
    for (const framing of ["Content-Length: 5", "Transfer-Encoding: chunked"]) {
      expect(yield* post(framing, "1")).toMatch(/^HTTP\/1.1 408/)
    }
    const poll = request("GET", `${url}?offset=now&live=long-poll&timeout=60`)
    const turnedAway = yield* Effect.raceAll((yield* Effect.replicateEffect(Effect.fork(poll), 2)).map(Fiber.join))
    expect(turnedAway).toMatchObject({
      status: 503,
      text: expect.stringMatching(/maxLiveReaders/),
      headers: { "retry-after": "1" }
    })
    expect((yield* request("GET", url)).text).toBe("[]")
  }).pipe(withAll))

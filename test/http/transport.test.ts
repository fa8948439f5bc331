import * as NodeHttpClient from "@effect/platform-node/NodeHttpClient"
import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import * as HttpClient from "@effect/platform/HttpClient"
import { describe, expect, it } from "@effect/vitest"
import { FeedConsumer, SnapshotConsumer, StartFrom } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import * as Schedule from "effect/Schedule"
import * as Stream from "effect/Stream"
import * as TestClock from "effect/TestClock"
import * as Tracer from "effect/Tracer"
import { inspect } from "node:util"
import { gzipSync } from "node:zlib"
import { clients, fetchClients, scriptedServer, TRANSPORTS } from "../support/app.js"
import { bodiesOf, collect, eventually, readFeed, snapshotEntities } from "../support/data.js"
import { indexBody, itemsOf, PAGE_TYPE, pageBody, part, plainFeed } from "../support/pages.js"

const threePages = () => plainFeed([itemsOf("a", "b"), itemsOf("c", "d", "e"), itemsOf("f")])
const ALL = ["a", "b", "c", "d", "e", "f"]
const GZIP = { "content-encoding": "gzip" }

describe.for(TRANSPORTS)("on %s", ([, transport]) => {
  const using = (options?: Parameters<typeof clients>[0]) => Effect.provide(Layer.provide(clients(options), transport))

  it.scopedLive("follows redirects and unpacks gzip", () =>
    Effect.gen(function*() {
      const feed = threePages()
      const { url } = yield* scriptedServer((request, response) => {
        if (request.url === "/feed") return response.writeHead(302, { location: "page/2" }).end("moved")
        const index = Number(request.url!.at(-1))
        response.writeHead(200, { ...feed.headersOf(index), ...GZIP }).end(gzipSync(pageBody(feed.pages[index]!)))
      })
      expect(yield* readFeed(`${url}/feed`)).toEqual(ALL)
    }).pipe(using()))

  it.scopedLive("resumes inside a page that is cut off at any byte, with no repeat and no gap", () =>
    Effect.gen(function*() {
      const feed = threePages()
      const body = pageBody(feed.pages[1]!)
      const { url } = yield* scriptedServer((request, response, nth) => {
        // Each attempt gets a little further, so the three retries are never used up.
        if (request.url !== "/page/1" || request.method === "HEAD" || nth * 70 >= body.length) {
          return feed.answer(request, response)
        }
        response.writeHead(200, feed.headersOf(1)).write(
          body.slice(0, nth * 70),
          () => setTimeout(() => response.destroy(), 30)
        )
      })
      expect(yield* readFeed(`${url}/feed`)).toEqual(ALL)
    }).pipe(using({ retry: Schedule.recurs(4) })))

  it.scopedLive("retries a prefetched page that died while it waited", () =>
    Effect.gen(function*() {
      const feed = threePages()
      let finishFirst = () => {}
      const { url } = yield* scriptedServer((request, response, nth) => {
        if (request.method === "HEAD" || nth > 1 || request.url === "/page/2") return feed.answer(request, response)
        response.writeHead(200, feed.headersOf(Number(request.url!.at(-1)))).flushHeaders()
        if (request.url === "/page/0") {
          // The next page is asked for only once an entity has been taken.
          const body = pageBody(feed.pages[0]!)
          response.write(body.slice(0, -2))
          finishFirst = () => response.end(body.slice(-2))
          return
        }
        response.on("close", () => setTimeout(() => finishFirst(), 50)).write("--ed", () => response.destroy())
      })
      expect(yield* readFeed(`${url}/feed`)).toEqual(ALL)
    }).pipe(using()))

  it.scopedLive("crawls a server that wrongly answers HEAD with a body", () =>
    Effect.gen(function*() {
      const feed = threePages()
      const { url } = yield* scriptedServer((request, response) => {
        if (request.method === "HEAD") response.on("finish", () => request.socket.write(pageBody(feed.pages[0]!)))
        feed.answer(request, response)
      })
      expect(yield* readFeed(`${url}/feed`)).toEqual(ALL)
    }).pipe(using()))

  it.scopedLive("sends credentials, fresh each time, to the given and the trusted origins only", () =>
    Effect.gen(function*() {
      const page = () => scriptedServer((_, response) => response.writeHead(200, PAGE_TYPE).end(pageBody(itemsOf("a"))))
      const [trusted, stranger] = [yield* page(), yield* page()]
      const home = yield* scriptedServer((request, response) =>
        request.url === "/index"
          ? response.end(
            indexBody([`http://${request.headers.host}/a`, `http://${request.headers.host}/b`, `${stranger.url}/c`])
          )
          : response.writeHead(307, { location: request.url === "/a" ? trusted.url : stranger.url }).end()
      )
      let issued = 0
      const authorization = Effect.sync(() => Redacted.make(`Bearer ${++issued}`))
      yield* collect(snapshotEntities(`${home.url}/index`)).pipe(
        using({ authorization, headers: { "X-Key": "k" }, trustedOrigins: [trusted.url], networkConcurrency: 1 })
      )
      const sent = [home, trusted, stranger].map(({ requests }) =>
        requests.map(({ headers }) => [headers.authorization, headers["x-key"]].join())
      )
      expect(sent).toEqual([["Bearer 1,k", "Bearer 2,k", "Bearer 4,k"], ["Bearer 3,k"], [",", ","]])
    }))

  it.scopedLive("releases the connections of dropped pages and of an interrupted stream", () =>
    Effect.gen(function*() {
      const server = yield* scriptedServer((request, response) =>
        request.url === "/index"
          ? response.end(
            indexBody(["0", "1", "2", "3", "4", "5"].map((page) => `http://${request.headers.host}/${page}`))
          )
          : response.writeHead(200, PAGE_TYPE).write(`${part(["a", 0])}--edge\r\n`)
      )
      const index = yield* SnapshotConsumer.loadSnapshotIndex(`${server.url}/index`)
      yield* Stream.runForEach(SnapshotConsumer.streamPages(index), () => eventually(() => server.open.size <= 1))
      yield* eventually(() => server.open.size === 0)
      expect(yield* bodiesOf(Stream.take(SnapshotConsumer.streamEntities(index), 1))).toEqual(["a"])
      yield* eventually(() => server.open.size === 0)
    }).pipe(using({ networkConcurrency: 1 })))

  it.scopedLive("refuses what is past a limit, by the limit's name", () =>
    Effect.gen(function*() {
      const bomb = gzipSync(`--edge\r\n\r\n${"x".repeat(5_000_000)}`)
      const { url } = yield* scriptedServer(({ headers, url: path = "" }, response) => {
        if (path.endsWith("/index")) return response.end(indexBody([`http://${headers.host}${path.slice(0, -6)}`]))
        if (path === "/loop") return response.writeHead(308, { location: "/loop" }).end()
        if (path === "/bomb") return response.writeHead(200, { ...PAGE_TYPE, ...GZIP }).end(bomb)
        response.writeHead(200, PAGE_TYPE).write(pageBody(itemsOf("a".repeat(100))))
      })
      const limits = [
        ["/loop", "maxRedirects"],
        ["/bomb", "maxDecompressedBytes"],
        ["/page", "maxEntityBytes"],
        ["/page", "maxHeaderBytes"],
        ["/page", "maxPageBytes"],
        ["/page", "maxIndexBytes"]
      ] as const
      for (const [path, limit] of limits) {
        const error = yield* Effect.flip(collect(snapshotEntities(`${url}${path}/index`))).pipe(using({ [limit]: 50 }))
        expect(error).toMatchObject({ _tag: "LimitExceeded", limit, max: 50 })
      }
    }))
})

it.scopedLive("a crawl on undici does not connect anew for every page", () =>
  Effect.gen(function*() {
    const names = Array.from({ length: 20 }, (_, page) => String(page))
    const { requests, url } = yield* scriptedServer(plainFeed(names.map((name) => itemsOf(name))).answer)
    expect(yield* readFeed(`${url}/feed`)).toEqual(names)
    const probes = requests.filter(({ method }) => method === "HEAD")
    expect(probes).toHaveLength(20)
    expect(new Set(probes.map(({ socket }) => socket)).size).toBeLessThanOrEqual(2)
  }).pipe(Effect.provide(Layer.provide(clients(), NodeHttpClient.layerUndici))))

describe("retries", () => {
  it.scopedLive.each([[408, 4], [429, 4], [500, 4], [503, 4], [400, 1], [401, 1], [404, 1]])(
    "status %i is asked %i times",
    ([status, times]) =>
      Effect.gen(function*() {
        const { requests, url } = yield* scriptedServer((_, response) => response.writeHead(status!).end())
        expect(yield* Effect.flip(readFeed(url))).toMatchObject({ _tag: "HttpError", status })
        expect(requests.length).toBe(times)
      }).pipe(Effect.provide(fetchClients()))
  )

  const hasSleepAt = (millis: number) =>
    eventually(Effect.map(TestClock.sleeps(), (sleeps) => [...sleeps].includes(millis)))

  it.scoped("waits as long as Retry-After says", () =>
    Effect.gen(function*() {
      const { requests, url } = yield* scriptedServer((_, response, nth) =>
        response.writeHead(nth > 1 ? 204 : 429, { "retry-after": "7" }).end()
      )
      const reading = yield* Effect.fork(readFeed(url))
      yield* hasSleepAt(7000)
      expect(requests.length).toBe(1)
      yield* TestClock.adjust(7000)
      expect(yield* Fiber.join(reading)).toEqual([])
    }).pipe(Effect.provide(fetchClients())))

  it.scoped("gives up a server that stalls before or within a page, and asks again", () =>
    Effect.gen(function*() {
      const feed = plainFeed([itemsOf("a", "b")])
      const { requests, url } = yield* scriptedServer((request, response, nth) => {
        if (nth > 1) return feed.answer(request, response)
        if (request.method === "GET") response.writeHead(200, feed.headersOf(0)).write(`${part(["a", 0])}--edge\r\n`)
      })
      const seen: Array<string> = []
      const entities = FeedConsumer.streamEntities(`${url}/feed`, StartFrom.beginning)
      const reading = yield* Effect.fork(
        Stream.runForEach(entities, ({ header }) => Effect.sync(() => seen.push(header.contentId)))
      )
      yield* eventually(() => requests.length === 1)
      yield* TestClock.adjust("30 seconds")
      yield* eventually(() => seen.length === 1)
      yield* TestClock.adjust("30 seconds")
      yield* Fiber.join(reading)
      expect(seen).toEqual(["a", "b"])
    }).pipe(Effect.provide(fetchClients())))
})

it.scopedLive("keeps the user's fetch options, and works on a client that fails on error statuses", () =>
  Effect.gen(function*() {
    const { requests, url } = yield* scriptedServer((request, response) =>
      response.writeHead(request.url === "/" ? 307 : 204, { location: "/there" }).end()
    )
    const configured = Layer.provide(
      FetchHttpClient.layer,
      Layer.succeed(FetchHttpClient.RequestInit, { headers: { "x-own": "1" } })
    )
    const strict = Layer.provide(
      Layer.effect(HttpClient.HttpClient, Effect.map(HttpClient.HttpClient, HttpClient.filterStatusOk)),
      configured
    )
    for (const transport of [configured, strict]) {
      expect(yield* Effect.provide(readFeed(url), Layer.provide(clients(), transport))).toEqual([])
    }
    expect(requests.slice(0, 2).map(({ headers }) => headers["x-own"])).toEqual(["1", "1"])
  }))

it.scopedLive("shows no secret in an error or a span", () =>
  Effect.gen(function*() {
    const { url } = yield* scriptedServer((_, response) => response.destroy())
    const spans: Array<Tracer.Span> = []
    const tracer = yield* Effect.tracer
    const recording = Tracer.make({ ...tracer, span: (...args) => spans[spans.push(tracer.span(...args)) - 1]! })
    const failure = (target: string, token: string) =>
      Effect.flip(readFeed(target)).pipe(
        Effect.provide(fetchClients({ authorization: Redacted.make(token), headers: { "X-Key": "sesame" } })),
        Effect.withTracer(recording)
      )
    const errors = [
      yield* failure(url, "sesame"),
      yield* failure(url, "sesame\n"),
      yield* failure(url.replace("//", "//me:sesame@"), "x")
    ]
    expect(errors).toMatchObject([{ reason: "Network" }, { reason: "InvalidRequest" }, { reason: "InvalidRequest" }])
    expect(spans.length).toBeGreaterThan(0)
    expect(inspect([errors, spans.map(({ attributes }) => attributes)], { depth: 20 })).not.toContain("sesame")
  }))

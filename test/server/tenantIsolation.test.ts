import * as Headers from "@effect/platform/Headers"
import { expect, it } from "@effect/vitest"
import { Compaction, FeedProducer, MemoryStore } from "effect-datareplication"
import { type Access, jwtAuthorize, type ServerOptions } from "effect-datareplication/server"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { type Answered, fetchClients, linkOf, request, startServer } from "../support/app.js"
import { numbers, put } from "../support/data.js"
import { markStream } from "../support/streamKinds.js"
import { bearer, JWT_SECRET, signToken } from "../support/tokens.js"

const origin = "https://app.example"
const services = [MemoryStore.layer, fetchClients()] as const

const startGuarded = (options: ServerOptions = {}) =>
  Effect.flatMap(
    jwtAuthorize({ secret: Redacted.make(JWT_SECRET) }),
    (authorize) => startServer({ authorize, listing: true, ...options })
  )

const tokenFor = (streams: Array<string>, claims = {}) =>
  Effect.promise(async () => bearer(await signToken({ streams, ...claims })))

const fill = Effect.fnUntraced(function*(stream: string) {
  const producer = yield* FeedProducer.make({ stream, maxPageEntities: 1 })
  yield* producer.publishAll(numbers(3).map((key) => put(key, `of ${stream}`)))
  yield* producer.assignPages
  yield* Compaction.run(stream)
})

const withoutDate = (answer: Answered) => ({ ...answer, headers: { ...answer.headers, date: "" } })

const ROUTES = [
  "",
  "?offset=-1&live=sse",
  "/feed",
  "/feed/a-0",
  "/snapshot",
  "/snapshot/0/a-0",
  "/retention/0",
  "/position",
  "/summary",
  "/tables",
  "/bootstrap",
  "/no"
]

it.scopedLive("no answer to another tenant, or to a stranger, changes when a stream comes to exist", () =>
  Effect.gen(function*() {
    const leader = yield* startGuarded()
    const bases = [
      leader,
      yield* startGuarded({ leader }),
      yield* startGuarded({ readOnly: true, corsOrigins: [origin] })
    ]
    const callers = [{ origin }, { origin, ...yield* tokenFor(["docs/1"]) }]
    const paths = [...ROUTES.map((route) => `/docs/2${route}`), "/streams?limit=1", "/metrics", "/health"]
    const calls = bases.flatMap((base) =>
      paths.flatMap((path) =>
        ["GET", "OPTIONS", "PUT"].flatMap((method) => callers.map((headers) => [method, base + path, headers] as const))
      )
    )
    const answers = Effect.forEach(
      calls,
      ([method, url, headers]) =>
        Effect.map(request(method, url, headers), (answer) => [method, url, withoutDate(answer)])
    )
    const before = yield* answers
    yield* fill("docs/2")
    yield* markStream("docs/2", { hasTables: true, isCaptured: true })
    expect(yield* answers).toEqual(before)
  }).pipe(Effect.provide(services)))

it.scopedLive("a tenant's pages of the list are full, and lead only to its own streams", () =>
  Effect.gen(function*() {
    const url = `${yield* startGuarded()}/streams?limit=2`
    const headers = yield* tokenFor(["docs/1*"])
    for (const stream of ["docs/1a", "docs/1b", "docs/1c"]) yield* FeedProducer.make({ stream })
    const pages = Effect.gen(function*() {
      const first = JSON.parse((yield* request("GET", url, headers)).text)
      return [first, JSON.parse((yield* request("GET", `${url}&after=${first.next}`, headers)).text)]
    })
    const alone = yield* pages
    expect(alone.map(({ streams }) => streams.length)).toEqual([2, 1])
    for (const id of numbers(50)) yield* FeedProducer.make({ stream: `docs/2-${id}` })
    expect(yield* pages).toEqual(alone)
    expect(yield* request("GET", url, yield* tokenFor(["docs/1*"], { exp: 1 })))
      .toMatchObject({ status: 401, text: "the token has expired\n" })
  }).pipe(Effect.provide(services)))

it.scopedLive("a list ends with a token that is refused on the way, and is not cut short", () =>
  Effect.gen(function*() {
    for (const id of numbers(5)) yield* FeedProducer.make({ stream: `docs/${id}` })
    const check = yield* jwtAuthorize({ secret: Redacted.make(JWT_SECRET) })
    const expired = yield* tokenFor(["docs/*"], { exp: 1 })
    let checks = 0
    const authorize = (access: Access) =>
      Effect.suspend(() =>
        check(
          ++checks < 3 ? access : { ...access, request: access.request.modify({ headers: Headers.fromInput(expired) }) }
        )
      )
    const url = yield* startServer({ listing: true, authorize })
    expect((yield* request("GET", `${url}/streams`, yield* tokenFor(["docs/*"]))).status).toBe(401)
    expect(checks).toBe(3)
  }).pipe(Effect.provide(services)))

it.scopedLive("no cache may keep what a token has read, and another's page is not found under one's own stream", () =>
  Effect.gen(function*() {
    yield* Effect.forEach(["docs/1", "docs/2"], fill)
    const base = yield* startGuarded({ cacheLive: true })
    const readAll = Effect.fnUntraced(function*(stream: string) {
      const url = `${base}/${stream}`
      const headers = yield* tokenFor([stream])
      const index = (yield* request("GET", `${url}/snapshot`, headers)).headers["location"]!
      const pages: Array<string> = [
        linkOf(yield* request("GET", `${url}/feed`, headers), "prev")!,
        ...JSON.parse((yield* request("GET", index, headers)).text).pages
      ]
      const reads = ["", "?offset=-1&live=long-poll&cursor=1", "/feed"].map((path) => url + path)
      for (const each of [...pages, ...reads]) {
        const answer = yield* request("GET", each, headers)
        expect(new Set(answer.text.match(/of docs\/\d/g))).toEqual(new Set([`of ${stream}`]))
        expect(answer.headers["cache-control"]).toBe(`private, no-store${pages.includes(each) ? ", immutable" : ""}`)
      }
      return pages
    })
    const others = yield* readAll("docs/2")
    yield* readAll("docs/1")
    for (const page of others) {
      const answer = yield* request("GET", page.replace("docs/2", "docs/1"), yield* tokenFor(["docs/1"]))
      expect(answer.status).toBe(404)
    }
  }).pipe(Effect.provide(services)))

it.scopedLive("a page with a token may read from any origin, unless origins are named", () =>
  Effect.gen(function*() {
    yield* fill("docs/1")
    yield* markStream("docs/1", { hasTables: true, isCaptured: true })
    const [good, expired] = [yield* tokenFor(["docs/1"]), yield* tokenFor(["docs/1"], { exp: 1 })]
    const allowed = (base: string, from: string) =>
      Effect.forEach(
        [["OPTIONS", { "access-control-request-headers": "authorization" }], ["GET", good], ["GET", expired]] as const,
        ([method, headers]) =>
          Effect.map(
            request(method, `${base}/docs/1/feed`, { origin: from, ...headers }),
            (answer) => `${answer.status} ${answer.headers["access-control-allow-origin"] ?? "closed"}`
          )
      )
    const named = yield* startGuarded({ corsOrigins: [origin] })
    expect(yield* allowed(yield* startGuarded(), origin)).toEqual(["204 *", "200 *", "401 *"])
    expect(yield* allowed(named, origin)).toEqual([`204 ${origin}`, `200 ${origin}`, `401 ${origin}`])
    expect(yield* allowed(named, "https://other.example")).toEqual(["204 closed", "200 closed", "401 closed"])
  }).pipe(Effect.provide(services)))

it.scopedLive("a standby checks a tenant's token, and serves its stream", () =>
  Effect.gen(function*() {
    yield* fill("docs/1")
    const standby = yield* startGuarded({ leader: yield* startGuarded() })
    const headers = yield* tokenFor(["docs/1"])
    for (const path of ["", "/feed", "/position"]) {
      expect(yield* request("GET", `${standby}/docs/1${path}`, headers))
        .toMatchObject({ status: 200, headers: { "cache-control": "private, no-store" } })
    }
  }).pipe(Effect.provide(services)))

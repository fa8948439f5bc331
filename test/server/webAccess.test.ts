import { expect, it } from "@effect/vitest"
import { Compaction, FeedProducer, MemoryStore, Metrics } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import { get } from "node:http"
import { fetchClients, linkOf, request, startServer } from "../support/app.js"
import { scratchFile, serveInTest } from "../support/cleanup.js"
import { eventually, put } from "../support/data.js"
import { runCli, until } from "../support/processes.js"
import { onDatabase } from "../support/stores.js"
import { markStream } from "../support/streamKinds.js"

const origin = "https://app.example"
const services = [MemoryStore.layer, fetchClients()] as const
const CAPTURED_DATABASE = { hasTables: true, isCaptured: true }

const makeStream = Effect.fnUntraced(function*(stream: string, marks: Parameters<typeof markStream>[1]) {
  const producer = yield* FeedProducer.make({ stream })
  yield* producer.publish(put("orders/1", "{}"))
  yield* Compaction.run(stream)
  yield* markStream(stream, marks)
})

/** Each different `Access-Control-Allow-Origin` among the answers of all of a stream's routes. */
const allowedOrigins = Effect.fnUntraced(function*(url: string, from: string) {
  const snapshot = (yield* request("GET", `${url}/snapshot`)).headers["location"]!
  const [snapshotPage] = JSON.parse((yield* request("GET", snapshot)).text).pages
  const feedPage = linkOf(yield* request("GET", `${url}/feed`), "self")!
  const paths = [
    "",
    "?offset=-1&live=long-poll",
    "?offset=bad",
    "/feed",
    "/snapshot",
    "/position",
    "/summary",
    "/tables",
    "/bootstrap",
    "/no"
  ]
  const urls = [...paths.map((path) => url + path), snapshot, snapshotPage, feedPage]
  const calls = [...["GET", "HEAD", "OPTIONS"].flatMap((method) => urls.map((each) => [method, each])), ["POST", url]]
  const answers = yield* Effect.forEach(calls, ([method, each]) => request(method, each, { origin: from }))
  const events = yield* Effect.promise(() => fetch(`${url}?offset=now&live=sse`, { headers: { origin: from } }))
  yield* Effect.promise(() => events.body!.cancel())
  const all = [...answers.map(({ headers }) => headers), Object.fromEntries(events.headers)]
  return [...new Set(all.map((headers) => headers["access-control-allow-origin"] ?? "none"))]
})

it.scopedLive("a captured stream of many tables is closed on every route, unless the site is named", () =>
  Effect.gen(function*() {
    yield* makeStream("a/database", CAPTURED_DATABASE)
    yield* makeStream("a/table", { isCaptured: true })
    yield* makeStream("a/published", { hasTables: true })
    const byDefault = yield* startServer()
    const named = yield* startServer({ corsOrigins: [origin] })
    expect(yield* allowedOrigins(`${byDefault}/a/database`, origin)).toEqual(["none"])
    expect(yield* allowedOrigins(`${byDefault}/a/table`, origin)).toEqual(["*"])
    expect(yield* allowedOrigins(`${byDefault}/a/published`, origin)).toEqual(["*"])
    expect(yield* allowedOrigins(`${named}/a/database`, origin)).toEqual([origin])
    expect(yield* allowedOrigins(`${named}/a/database`, "https://other.example")).toEqual(["none"])
    // What a cache keeps for a program is no more open than what a page is given.
    expect((yield* request("GET", `${byDefault}/a/database/feed`)).headers).not.toHaveProperty(
      "access-control-allow-origin"
    )
    expect((yield* request("GET", `${named}/a/database/feed`, { origin })).headers["vary"]).toContain("origin")
  }).pipe(Effect.provide(services)))

it.scopedLive("a poll that began before its stream was captured gets a closed answer", () =>
  Effect.gen(function*() {
    yield* FeedProducer.make({ stream: "a/b" })
    const url = `${yield* startServer()}/a/b/feed?offset=${"0".repeat(20)}&live=long-poll&timeout=10`
    const poll = yield* Effect.fork(request("GET", url, { origin }))
    yield* eventually(Effect.map(Metric.value(Metrics.liveReaders), ({ value }) => value > 0))
    yield* markStream("a/b", { ...CAPTURED_DATABASE, behind: "seeding" })
    const { headers } = yield* poll
    expect([headers["feed-behind"], headers["access-control-allow-origin"]]).toEqual(["seeding", undefined])
  }).pipe(Effect.provide(services)))

it("serve says when any web page can read a captured table", async () => {
  const store = scratchFile("app.db")
  await onDatabase(store, "CREATE TABLE users (id INTEGER PRIMARY KEY)")
  expect(await runCli(["capture", store, "users"])).toMatchObject({ code: 0 })
  const open = await serveInTest("--store", store)
  await until(() => /Any web page .* "main\/users"\. .*--cors-origin/.test(open.child.stderr))
  const limited = await serveInTest("--store", store, "--cors-origin", origin)
  expect((await fetch(`${limited.url}/health`)).status).toBe(200)
  expect((await limited.child.stop("SIGTERM")).stderr).not.toContain("Any web page")
})

it("serve keeps a captured database from web pages, under any name and after a drop", async () => {
  const store = scratchFile("app.db")
  await onDatabase(store, "CREATE TABLE users (id INTEGER PRIMARY KEY); INSERT INTO users VALUES (7)")
  expect(await runCli(["capture", store, "--tables", "*", "--stream", "app/all"])).toMatchObject({ code: 0 })
  const { child, url } = await serveInTest("--store", store)
  const answerTo = (path: string, host = "localhost") =>
    new Promise((done) =>
      get(url + path, { headers: { host, origin } }, (response) => {
        done([response.resume().statusCode, response.headers["access-control-allow-origin"]])
      })
    )
  expect(await (await fetch(`${url}/app/all`)).json())
    .toMatchObject([{ type: "$table", key: "users" }, { type: "users", key: "7", value: { id: 7 } }])
  expect(await answerTo("/app/all")).toEqual([200, undefined])
  expect(await answerTo("/app/all", "rebound.example")).toEqual([403, undefined])
  await until(async () => (await (await fetch(`${url}/metrics`)).text()).includes("app/all"))
  expect(await answerTo("/metrics")).toEqual([200, undefined])
  expect(await runCli(["capture", store, "--stream", "app/all", "--drop"])).toMatchObject({ code: 0 })
  expect(await runCli(["compact", `${url}/app/all`])).toMatchObject({ code: 0 })
  expect(await answerTo("/app/all")).toEqual([200, undefined])
  expect(child.stderr).not.toContain("Any web page")
})

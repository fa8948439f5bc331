import { expect, it } from "@effect/vitest"
import { MemoryStore, Offset, StreamClient } from "effect-datareplication"
import * as Effect from "effect/Effect"
import { existsSync, writeFileSync } from "node:fs"
import { get } from "node:http"
import { connect } from "node:net"
import { dirname, join } from "node:path"
import { fetchClients, request, startServer, statusOf } from "../support/app.js"
import { scratchFile, serveInTest } from "../support/cleanup.js"
import { eventually, JSON_TYPE, numbers } from "../support/data.js"
import { itemsOf, PAGE_TYPE, pageBody } from "../support/pages.js"
import { Child, CLI, runCli } from "../support/processes.js"

const withAll = Effect.provide([fetchClients(), MemoryStore.layer])

it.scopedLive("a write whose If-Match or If-None-Match does not hold changes nothing", () =>
  Effect.gen(function*() {
    const url = `${yield* startServer()}/a/b`
    const one = Offset.fromCount(1)
    const tagOf = (method: string, target = url) =>
      Effect.map(request(method, target), ({ headers }) => headers["etag"]!)
    const [create, update] = [{ ...JSON_TYPE, "if-none-match": "*" }, { ...JSON_TYPE, "if-match": "*" }]
    expect(yield* Effect.forEach([update, create, create, update], (headers) => statusOf("PUT", url, headers))).toEqual(
      [412, 201, 412, 200]
    )
    const stale = { ...JSON_TYPE, "if-match": yield* tagOf("HEAD") }
    const racing = yield* Effect.forEach(numbers(5), (text) => statusOf("POST", url, stale, text), { concurrency: 5 })
    expect(racing.toSorted()).toEqual([204, 412, 412, 412, 412])
    expect(
      yield* Effect.all([
        statusOf("POST", `${url}/feed`, { ...stale, ...PAGE_TYPE }, pageBody(itemsOf("a"))),
        statusOf("POST", `${url}/snapshot`, stale),
        statusOf("PUT", `${url}/snapshot/${one}`, update, "1"),
        statusOf("PUT", `${url}/snapshot/${one}`, create, "1"),
        statusOf("PUT", `${url}/snapshot/${one}`, create, "1"),
        statusOf("PUT", `${url}/retention/${one}`, stale),
        statusOf("DELETE", url, stale),
        statusOf("DELETE", url, create)
      ])
    ).toEqual([412, 412, 412, 204, 412, 412, 412, 412])
    expect((yield* StreamClient.head(url)).nextOffset).toBe(one)
    expect(yield* statusOf("POST", url, { ...JSON_TYPE, "if-match": yield* tagOf("GET", `${url}/feed`) }, "2")).toBe(
      204
    )
    expect(yield* statusOf("DELETE", url, { "if-match": `"other", ${yield* tagOf("GET")}` })).toBe(204)
  }).pipe(withAll))

it.scopedLive("after a 413 in mid-body the connection is kept, as the answer says", () =>
  Effect.gen(function*() {
    const base = yield* startServer({ maxRequestBytes: 1000 })
    let received = ""
    const socket = connect(Number(new URL(base).port), "127.0.0.1").on("data", (bytes) => {
      received += bytes
    })
    const chunk = `800\r\n${"1".repeat(0x800)}\r\n`
    socket.write(`POST /a/b HTTP/1.1\r\nHost: h\r\nContent-Type: a/b\r\nTransfer-Encoding: chunked\r\n\r\n${chunk}`)
    yield* eventually(() => received.includes("maxRequestBytes"))
    socket.write(`${chunk.repeat(200)}0\r\n\r\nGET /health HTTP/1.1\r\nHost: h\r\n\r\n`)
    yield* eventually(() => received.includes("HTTP/1.1 200"))
    expect(received).toMatch(/^HTTP\/1.1 413[^]*keep-alive/)
  }).pipe(withAll))

it("with --cors-origin on loopback, a foreign Host reads nothing", async () => {
  const { url } = await serveInTest(
    "--store",
    "memory",
    "--cors-origin",
    "https://app.example",
    "--base-url",
    "https://data.example"
  )
  const statusFor = (host: string) =>
    new Promise((done) =>
      get(`${url}/metrics`, { headers: { host } }, (response) => done(response.resume().statusCode))
    )
  expect(await Promise.all(["evil.example", "localhost:1", "127.0.0.1", "data.example"].map(statusFor))).toEqual([
    403,
    200,
    200,
    200
  ])
})

it("a mistyped database URL is neither printed nor made a file, and a stray argument loses its secrets", async () => {
  const cwd = dirname(scratchFile("any"))
  const stores = ["postgres:/me:sesame@h/db", "postgres//me:sesame@h/db", "me:sesame@h", "host=h password=sesame"]
  const commands = [
    ...stores.map((store) => ["serve", "--store", store]),
    ["replicate", "http://127.0.0.1:1/a/b", "--into", stores[2]!],
    ["serve", "http://h/a?token=sesame"],
    ["serve", stores[0]!]
  ]
  for (
    const { code, stderr } of await Promise.all(
      commands.map((args) => new Child(process.execPath, [CLI, ...args], { cwd }).finished)
    )
  ) {
    expect([code, stderr]).toEqual([1, expect.stringMatching(/^(InvalidInput|UsageError): (?!.*sesame)/)])
  }
  expect(stores.filter((name) => existsSync(join(cwd, name)))).toEqual([])
})

it("nothing of a file is published if one record is past the server's limit", async () => {
  const url = `${(await serveInTest("--store", "memory", "--max-entity-bytes", "1000")).url}/a/b`
  const file = scratchFile("in.jsonl")
  writeFileSync(file, [...numbers(20_000), `"${"x".repeat(999)}"`].join("\n"))
  expect((await runCli(["publish", url, file])).stderr).toMatch(
    /^InvalidInput: line 20001: .*maxEntityBytes.*\nNothing was published/
  )
  expect((await fetch(url)).status).toBe(404)
})

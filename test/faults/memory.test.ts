import { expect, it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import { Readable } from "node:stream"
import { pipeline } from "node:stream/promises"
import { createGzip } from "node:zlib"
import { scriptedServer } from "../support/app.js"
import { owned, scratchFile } from "../support/cleanup.js"
import { indexBody, PAGE_TYPE } from "../support/pages.js"
import { Child, CLI, listening } from "../support/processes.js"

const HEAP_CAP = "--max-old-space-size=96"
/** The heap's cap does not cover buffers, so the process's peak is checked too. */
const MOST_MEGABYTES = 300
const MEGABYTE = Buffer.alloc(1_000_000, "x")

function* hugePage(start: string) {
  yield start
  for (let sent = 0; sent < 500; sent++) yield MEGABYTE
  yield "\r\n--edge--"
}

const runBounded = async (job: string, place: string) => {
  const { stderr, stdout } = await owned(new Child(process.execPath, [HEAP_CAP, "test/faults/bounded.mjs", job, place]))
    .finished
  expect(stderr).toBe("")
  const { megabytes, result } = JSON.parse(stdout)
  expect(megabytes).toBeLessThan(MOST_MEGABYTES)
  return result
}

it.scopedLive.each(
  [
    ["a 500 MB entity passes through a streaming page", "events", "body", 500_000_000],
    ["a 500 MB entity is refused as a whole one", "entities", "body", "maxEntityBytes"],
    ["an endless header is refused", "entities", "header", "maxHeaderBytes"],
    ["a gzip bomb is refused", "entities", "gzip", "maxDecompressedBytes"]
  ] as const
)("%s, in bounded memory", ([, job, kind, expected]) =>
  Effect.gen(function*() {
    const { url } = yield* scriptedServer((request, response) => {
      if (request.url === "/") return response.end(indexBody([`http://${request.headers.host}/page`]))
      const page = Readable.from(hugePage(kind === "header" ? "--edge\r\nX: " : "--edge\r\n\r\n"))
      response.writeHead(200, { ...PAGE_TYPE, ...kind === "gzip" && { "content-encoding": "gzip" } })
      // A refusal cuts the connection.
      return pipeline(kind === "gzip" ? page.pipe(createGzip()) : page, response).catch(() => {})
    })
    expect(yield* Effect.promise(() => runBounded(job, url))).toBe(expected)
  }))

it("a 400 MB snapshot is produced in bounded memory", async () => {
  expect(await runBounded("produce", scratchFile("store.db"))).toBe(400)
})

it("a server with a capped heap refuses what is too large, and goes on", async () => {
  const { url } = await listening(
    owned(new Child(process.execPath, [HEAP_CAP, CLI, "serve", "--store", "memory", "--port", "0"]))
  )
  const send = (method: string, path: string, body: string | Uint8Array) =>
    fetch(`${url}/a/b${path}`, { method, body, headers: { "content-type": "application/json" } }).then((response) =>
      response.text()
    )
  await send("PUT", "", "[]")
  expect(await send("POST", "", `[${"0,".repeat(20_000_000)}0]`)).toMatch(/maxRequestEntities/)
  expect(await send("PUT", `/snapshot/${"0".repeat(20)}`, new Uint8Array(128 * 1024 * 1024 + 1))).toMatch(
    /maxSnapshotBytes \(134217728\)/
  )
  expect(await send("POST", "", "1")).toBe("")
})

import { Body, StreamClient } from "effect-datareplication"
import * as Effect from "effect/Effect"
import { once } from "node:events"
import { truncateSync, writeFileSync } from "node:fs"
import { type AddressInfo, connect, createServer } from "node:net"
import { gzipSync } from "node:zlib"
import { afterAll, beforeAll, expect, it } from "vitest"
import { fetchClients } from "../support/app.js"
import { owned, scratchFile } from "../support/cleanup.js"
import { numbers, patch, put, remove } from "../support/data.js"
import { listening, runCli, serve, type Served, startCli } from "../support/processes.js"

let server: Served
let streams = 0
beforeAll(async () => {
  server = await serve("--store", "memory")
})
afterAll(() => server.child.stop())

const newUrl = () => `${server.url}/publishing/${streams++}`
const fileOf = (content: string | Uint8Array, name = "input.json") => {
  const file = scratchFile(name)
  writeFileSync(file, content)
  return file
}
const feedOf = async (url: string) =>
  (await runCli(["feed", url])).stdout.split("\n").filter(Boolean).map((line) => JSON.parse(line))
const keysAfter = async (content: string | Uint8Array, ...flags: Array<string>) => {
  const url = newUrl()
  const { code, stderr } = await runCli(["publish", url, fileOf(content), ...flags])
  return code === 0 ? (await feedOf(url)).map(({ key }) => key) : stderr
}

it("finds keys by path, and records under one", async () => {
  expect(
    await Promise.all([
      keysAfter(`{"name":{"common":"a"}}\n{"name":{"common":"b"},"name.common":"c"}`, "--key", "name.common"),
      keysAfter(`{"a":"\\u0074ea","b":[1.50],"c":true}`, "--key", "a", "--key", "b.0", "--key", "c"),
      keysAfter(gzipSync(`{"data":{\n"features":[{"id":1},{"id":2}]}}`), "--at", "data.features", "--key", "id"),
      keysAfter(`{"de":{"n":1},"fr":2}`, "--at", "."),
      keysAfter(`{"id":1," id":2}`, "--key= id"),
      keysAfter(`{"id":1,"name":{"common":"a"}}`, "--key", "name.comon"),
      keysAfter(`{"type":"x","features":[]}`, "--at", "feature")
    ])
  ).toEqual([
    ["a", "c"],
    [`["tea",1.50,true]`],
    ["1", "2"],
    ["de", "fr"],
    ["2"],
    expect.stringContaining(`missing the key "name.comon"; its fields are "id", "name.common"`),
    expect.stringContaining(`its fields are "type", "features"`)
  ])
})

it("a document's layout makes no difference to the records under --at", async () => {
  const url = newUrl()
  const sync = async (content: string) =>
    JSON.parse((await runCli(["publish", url, "--sync", "--at", "."], content)).stdout).published
  expect([await sync(`{"a": {"n": "x y"}}`), await sync(`{\n  "a": {\n"n":"x y"}}`)]).toEqual([1, 0])
})

it("names CSV, a spreadsheet and damaged gzip", async () => {
  const inputs = [`"id";"name"\n1;a\n`, Buffer.from("PK\x03\x04\x14\x00rest"), gzipSync(`{"id":1}\n`).subarray(0, -3)]
  expect(await Promise.all(inputs.map((content) => keysAfter(content)))).toEqual(
    [/CSV/, /spreadsheet/, /gzip data is damaged/].map((cause) => expect.stringMatching(cause))
  )
})

it("--sync publishes the differences, and nothing for the same, a bad or an empty file", async () => {
  const url = newUrl()
  const sync = (content: string) => runCli(["publish", url, "--sync", "--key", "id"], content)
  await sync(`{"id":1}\n{"id":2}\n{"id":3}`)
  await runCli(["compact", url])
  const next = `{"id":1}\n{"id":2,"new":true}\n{"id":4}`
  expect(JSON.parse((await sync(next)).stdout)).toMatchObject({
    published: 3,
    added: 1,
    changed: 1,
    deleted: 1,
    unchanged: 1
  })
  const [same, ...refused] = await Promise.all([next, "", "[]", `{"id":1}\n{"id":`].map(sync))
  expect([JSON.parse(same!.stdout).published, refused.map(({ code }) => code)]).toEqual([0, [1, 1, 1]])
  expect((await feedOf(url)).slice(3).map(({ key, operation }) => `${operation} ${key}`)).toEqual([
    "DELETE 3",
    "PUT 2",
    "PUT 4"
  ])
})

it("takes an input without bytes for one without records, and not for damaged gzip", async () => {
  const [piped, filed, synced] = await Promise.all([
    runCli(["publish", newUrl()]),
    runCli(["publish", newUrl(), fileOf("")]),
    runCli(["publish", newUrl(), fileOf(""), "--sync", "--key", "id"])
  ])
  for (const { stdout } of [piped, filed]) expect(JSON.parse(stdout)).toMatchObject({ published: 0 })
  expect(synced.stderr).toContain("the input has no records")
})

it("--sync takes the last of a repeated key, and compares with what patches have made", async () => {
  const url = newUrl()
  const changes = [put("1", `{"id":1}`), put("2", `{"id":2}`), patch("1", `{"n":1}`), patch("2", `{"n":2}`)]
  await Effect.runPromise(
    Effect.provide(Effect.all([StreamClient.create(url), StreamClient.publish(url, changes)]), fetchClients())
  )
  const file = fileOf(gzipSync(`{"id":3,"n":0}\n{"id":1,"n":1}\n{"id":2}\n{"id":3,"n":3}`))
  const { stdout } = await runCli(["publish", url, file, "--sync", "--key", "id"])
  expect(JSON.parse(stdout)).toMatchObject({ added: 1, changed: 1, deleted: 0, unchanged: 1 })
  expect((await feedOf(url)).slice(4).map(({ body }) => body)).toEqual([`{"id":2}`, `{"id":3,"n":3}`])
})

it("--sync fails if the file changes between its two reads, even to as many records", async () => {
  const file = fileOf(`{"id":1}\n{"id":2}`)
  // The stream is created between the reads.
  const relay = createServer((client) => {
    const upstream = connect(Number(new URL(server.url).port), "127.0.0.1").on("error", () => client.destroy())
    client.on("error", () => upstream.destroy()).on("data", (bytes) => {
      if (bytes.toString().startsWith("PUT ")) writeFileSync(file, `{"id":1}\n{"id":1}`)
    })
    client.pipe(upstream).pipe(client)
  }).listen(0, "127.0.0.1")
  await once(relay, "listening")
  const url = `http://127.0.0.1:${(relay.address() as AddressInfo).port}/publishing/changed`
  const { stderr } = await runCli(["publish", url, file, "--sync", "--key", "id"]).finally(() => relay.close())
  expect(stderr).toContain("the file has changed while it was read")
})

it("refuses a file whose document is past the limit of --at before it parses any of it", async () => {
  const file = fileOf(`{"features":[`)
  // The rest is a hole, which takes no space and is not JSON.
  truncateSync(file, 2 ** 30 + 1)
  const { stderr } = await runCli(["publish", newUrl(), file, "--at", "features"])
  expect(stderr).toMatch(/^InvalidInput: this document is larger than the 1073741824 bytes that --at can hold/)
})

it("--entities copies a feed or a snapshot exactly, and a repeat adds nothing", async () => {
  const source = newUrl()
  const [fromFeed, fromSnapshot] = [newUrl(), newUrl()]
  const changes = [
    put("a", `{"n":1}`),
    { key: "b", body: Body.fromBytes(Uint8Array.of(255, 0)), extraHeaders: { "x-own": "1" } },
    put("c"),
    patch("a", `{"m":2}`),
    remove("c")
  ]
  await Effect.runPromise(
    Effect.provide(
      Effect.all([StreamClient.create(source), StreamClient.publish(source, changes), StreamClient.compact(source)]),
      fetchClients()
    )
  )
  const [feed, snapshot] = await Promise.all(
    ["feed", "snapshot"].map(async (command) => (await runCli([command, source])).stdout)
  )
  const copy = async (url: string, lines: string) =>
    JSON.parse((await runCli(["publish", url, "--entities"], lines)).stdout).published
  expect([
    await copy(fromFeed, feed!),
    await copy(fromFeed, feed!),
    await copy(fromSnapshot, snapshot!),
    await copy(fromSnapshot, snapshot!)
  ]).toEqual([5, 0, 2, 0])
  await runCli(["compact", fromSnapshot])
  expect([(await runCli(["feed", fromFeed])).stdout, (await runCli(["snapshot", fromSnapshot])).stdout]).toEqual([
    feed,
    snapshot
  ])
  expect((await runCli(["publish", newUrl()], feed)).stderr).toMatch(/^Warning: .*--entities/)
})

it("warns of repeated keys, of one large object, and of records without a key", async () => {
  const url = newUrl()
  const features = JSON.stringify({ type: "x", features: numbers(20).map((id) => ({ id })) })
  expect(await runCli(["publish", url, fileOf(`{"id":1}\n{"id":2}\n{"id":1}`), "--key", "id"])).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/^Warning: 1 of 3 .*"1" on line 3.*leaves 2/)
  })
  const results = await Promise.all([
    runCli(["publish", newUrl()], features),
    runCli(["publish", url], "{}"),
    runCli(["publish", newUrl()], `{"a":[1]}`)
  ])
  expect(results.map(({ stderr }) => stderr)).toEqual([
    expect.stringMatching(/--at features\n/),
    expect.stringMatching(/have no key/),
    ""
  ])
})

it("compresses and unpacks on a Node that has only the web's streams for that", async () => {
  const env = { NODE_OPTIONS: "--import data:text/javascript,process.getBuiltinModule=undefined" }
  const { child, url } = await listening(startCli(["serve", "--port", "0", "--store", "memory"], env))
  owned(child)
  await runCli(["publish", `${url}/a/b`], gzipSync(numbers(5000).join("\n")), env)
  const { stdout } = await runCli(["feed", `${url}/a/b`], "", env)
  expect(stdout.trim().split("\n").map((line) => JSON.parse(line).body)).toEqual(numbers(5000))
})

import Sqlite from "better-sqlite3"
import { writeFileSync } from "node:fs"
import { afterAll, beforeAll, expect, it } from "vitest"
import { owned, scratchFile, serveInTest } from "../support/cleanup.js"
import { runCli, serve, type Served, startCli } from "../support/processes.js"

let server: Served
beforeAll(async () => {
  server = await serve("--store", "memory", "--max-page-entities", "2")
})
afterAll(() => server.child.stop())

const linesOf = ({ stdout }: { stdout: string }) => stdout.trim().split("\n").map((line) => JSON.parse(line))
const withIds = (...ids: Array<string | number>) => ids.map((id) => `{"id":${id}}`).join("\n")

it("publishes, compacts, prints, replicates and verifies", async () => {
  const url = `${server.url}/cli/all`
  const replica = scratchFile("replica.db")
  expect(linesOf(await runCli(["publish", url, "--key", "id"], withIds(1, 2, '"ü"')))).toEqual([{
    published: 3,
    nextOffset: "3".padStart(20, "0")
  }])
  await runCli(["publish", "--delete", "--key=id", url], withIds(2))
  await runCli(["compact", url, "--trim"])
  const [feed, snapshot, verified] = await Promise.all([
    runCli(["feed", `${url}/feed`]),
    runCli(["snapshot", `${url}/snapshot`, "--concurrency", "1"]),
    runCli(["verify", `${url}/feed`]),
    runCli(["replicate", url, "--into", replica])
  ])
  const common = { lastModified: expect.stringMatching(/^\d{4}-.*Z$/), contentType: "application/json" }
  expect(linesOf(feed)).toEqual([
    { ...common, contentId: expect.any(String), operation: "PUT", key: "ü", body: `{"id":"ü"}` },
    { ...common, contentId: expect.any(String), operation: "DELETE", key: "2", body: `{"id":2}` }
  ])
  expect(linesOf(snapshot)).toEqual([
    { ...common, key: "1", body: `{"id":1}` },
    { ...common, key: "ü", body: `{"id":"ü"}` }
  ])
  expect(verified).toEqual({ code: 0, stdout: "", stderr: "" })
  expect(new Sqlite(replica).prepare("SELECT key, content_type, body ->> 'id' FROM replica").raw().all())
    .toEqual([["1", "application/json", 1], ["ü", "application/json", "ü"]])
})

it("follows, and prints binary bodies, extra headers and control characters harmlessly", async () => {
  const url = `${server.url}/cli/follow`
  await fetch(url, { method: "PUT" })
  const follower = owned(startCli(["feed", `${url}/feed`, "--follow"]))
  const part = (id: string) => `--e\r\nContent-ID: ${id}\r\nOperation-Type: PUT\r\nX-Own: 1\r\n\r\n`
  const body = Buffer.from(`${part("a")}\xff\r\n${part("b")}\x1b\xc2\x9b\r\n--e--`, "latin1")
  await fetch(`${url}/feed`, { method: "POST", headers: { "content-type": "multipart/mixed; boundary=e" }, body })
  await follower.printed(/"contentId":"b"/)
  await fetch(url, { method: "POST", headers: { "stream-closed": "true" } })
  const finished = await follower.finished
  expect(linesOf(finished)).toMatchObject([{ bodyBase64: "/w==", headers: { "x-own": "1" } }, { body: "\u001b\u009b" }])
  expect([finished.code, finished.stdout]).toEqual([0, expect.stringMatching(/^[ -~\n]*$/)])
})

it("says what was published: nothing of a bad file, and standard input up to the bad line", async () => {
  const url = `${server.url}/cli/bad`
  const file = scratchFile("bad.jsonl")
  const input = `${withIds(1, 2)}\n{"id":\n`
  writeFileSync(file, input)
  const problem = "InvalidInput: line 3: the input ends inside this record\n"
  expect(await runCli(["publish", url, file])).toEqual({
    code: 1,
    stdout: "",
    stderr: `${problem}Nothing was published.\n`
  })
  expect((await fetch(url)).status).toBe(404)
  expect((await runCli(["publish", url], input)).stderr)
    .toBe(`${problem}The first 2 records, up to the one on line 2, were published; the rest were not.\n`)
  expect(await (await fetch(url)).json()).toEqual([{ id: 1 }, { id: 2 }])
})

it("--since takes ISO dates with or without time or zone, and HTTP dates", async () => {
  const url = `${server.url}/cli/since`
  await fetch(url, { method: "PUT" })
  const body = [1, 2, 3, 4].map((day) =>
    `--e\r\nContent-ID: ${day}\r\nOperation-Type: PUT\r\nLast-Modified: ${
      new Date(Date.UTC(2025, 0, day)).toUTCString()
    }\r\n\r\n\r\n`
  ).join("")
  await fetch(`${url}/feed`, {
    method: "POST",
    headers: { "content-type": "multipart/mixed; boundary=e" },
    body: `${body}--e--`
  })
  const dates = ["2025-01-04", "2025-01-04T00:00", "2025-01-04T02:00:00+02:00", "Sat, 04 Jan 2025 00:00:00 GMT"]
  const results = await Promise.all(
    dates.map((date) => runCli(["feed", `${url}/feed`, "--since", date], "", { TZ: "America/Denver" }))
  )
  expect(results.map((result) => linesOf(result).map(({ contentId }) => contentId))).toEqual(dates.map(() => ["4"]))
})

it("fails with one line of tag and message, and no secret", async () => {
  const failures = await Promise.all([
    runCli(["feed", `${server.url}/cli/none/feed`, "--token", "sesame"]),
    runCli(["feed", `${server.url}/cli/none/feed`, "--since", "yesterday"]),
    runCli(["feed", server.url, "--tokn=sesame"]),
    runCli(["serve", "--store", "mysql://me:sesame@127.0.0.1/x"]),
    runCli(["serve", "--store", "memory", "--port", new URL(server.url).port])
  ])
  expect(failures.map(({ code, stderr }) => [code, /^(\w+): .+\n$/.exec(stderr)?.[1], stderr.includes("sesame")]))
    .toEqual(["HttpError", "UsageError", "UsageError", "InvalidInput", "IoError"].map((tag) => [1, tag, false]))
})

it("has help for every command", async () => {
  const commands = [
    "serve",
    "capture",
    "publish",
    "ls",
    "info",
    "delete",
    "feed",
    "snapshot",
    "compact",
    "replicate",
    "watch",
    "verify"
  ]
  const [overview, ...helps] = await Promise.all(
    [[], ...commands.map((command) => [command])].map((args) => runCli([...args, "--help"]))
  )
  for (const [index, command] of commands.entries()) {
    expect(overview!.stdout).toMatch(new RegExp(`^  ${command} .{10,100}$`, "m"))
    expect(helps[index]).toMatchObject({
      code: 0,
      stdout: expect.stringContaining(`Usage: datareplication ${command}`)
    })
  }
})

it("takes tokens from the environment, and stops gracefully", async () => {
  const { child, url } = await serveInTest(
    "--store",
    scratchFile("store.db"),
    "--write-token",
    "sesame",
    "--prefix",
    "v1/"
  )
  expect((await runCli(["publish", `${url}/v1/a/b`], "1")).stderr).toMatch(/^HttpError: .*401/)
  expect(await runCli(["publish", `${url}/v1/a/b`], "1", { DATAREPLICATION_TOKEN: "sesame" })).toMatchObject({
    code: 0
  })
  const events = await fetch(`${url}/v1/a/b?offset=-1&live=sse`)
  expect(await child.stop("SIGTERM")).toMatchObject({ code: 0, stderr: expect.not.stringContaining("sesame") })
  expect(await events.text()).toMatch(/data:\[1\]/)
})

it("refuses writes without a token once it listens off loopback", async () => {
  const { url } = await serveInTest("--store", "memory", "--host", "0.0.0.0")
  expect((await fetch(`${url}/a/b`, { method: "PUT" })).status).toBe(403)
})

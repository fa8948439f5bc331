import { existsSync } from "node:fs"
import { afterAll, beforeAll, expect, it } from "vitest"
import { owned, scratchFile, serveInTest } from "../support/cleanup.js"
import { freePort, runCli, serve, type Served, startCli, until } from "../support/processes.js"

let server: Served
beforeAll(async () => {
  server = await serve("--store", "memory")
})
afterAll(() => server.child.stop())

it("every command takes the URL of a stream, its feed or its snapshot, with or without the scheme", async () => {
  const host = server.url.slice("http://".length)
  const forms = [`${host}/forms/a`, `${server.url}/forms/a/feed`, `${host}/forms/a/snapshot`]
  for (const url of forms.toReversed()) await runCli(["publish", url, "--key", "id"], `{"id":1}`)
  for (const url of forms) {
    expect((await runCli(["compact", url])).code).toBe(0)
    const results = await Promise.all(
      [["feed"], ["snapshot"], ["info"], ["ls"], ["verify"], ["replicate", "--into", scratchFile("copy.db")]].map((
        [name, ...flags]
      ) => runCli([name!, url, ...flags]))
    )
    expect(results.map(({ code, stderr, stdout }) => [code, stderr, stdout.split("\n").length - 1])).toEqual(
      [3, 1, 1, 1, 0, 0].map((lines) => [0, "", lines])
    )
  }
})

it("under a prefix, a stream may be called feed", async () => {
  const { url } = await serveInTest("--store", "memory", "--prefix", "v1")
  await runCli(["publish", `${url}/v1/a/feed`], "1")
  expect(JSON.parse((await runCli(["ls", `${url}/v1`])).stdout).name).toBe("a/feed")
})

it("says what is mistyped, missing or down", async () => {
  const copy = scratchFile("copy.db")
  const missing = `${server.url}/no/such`
  const results = await Promise.all(
    [
      ["publish", missing, "--sinc"],
      ["replicat"],
      ["replicate", missing, "--into", copy],
      ["feed", missing],
      ["info", missing],
      ["delete", missing, "--yes"]
    ].map((args) => runCli(args))
  )
  expect(results.map(({ stderr }) => /did you mean \S+|no such stream/.exec(stderr)?.[0])).toEqual([
    "did you mean --sync?",
    "did you mean replicate?",
    ...Array(4).fill("no such stream")
  ])
  expect(existsSync(copy)).toBe(false)
  const waiting = owned(startCli(["feed", `127.0.0.1:${await freePort()}/a/b`, "--follow"]))
  await until(() => waiting.stderr)
  expect(waiting.stderr).toMatch(/^\S+ WARN Cannot reach .*ECONNREFUSED.*\n$/)
})

it("serve says who may do what, and logs refusals and compactions", async () => {
  const [loud, quiet] = await Promise.all(
    [["--log-format", "json"], ["--log-level", "error"]].map((flags) =>
      serveInTest("--store", "memory", "--write-token", "sesame", ...flags)
    )
  )
  for (const { url } of [loud!, quiet!]) {
    await fetch(`${url}/a/b?secret`, { method: "PUT" })
    for (const command of ["publish", "compact"]) {
      await runCli(
        [command, `${url}/a/b`, "--token", "sesame", ...command === "publish" ? ["--key", "id"] : []],
        `{"id":1}`
      )
    }
  }
  expect((await loud!.child.stop("SIGTERM")).stderr.trim().split("\n").map((line) => JSON.parse(line))).toMatchObject([
    {
      level: "INFO",
      message: "Store: memory, which is lost at exit. Reads: any program on this machine. Writes: the write token."
    },
    { method: "PUT", path: "/a/b", status: 401 },
    { stream: "a/b", offset: 1 }
  ])
  expect((await quiet!.child.stop("SIGTERM")).stderr).toBe("")
})

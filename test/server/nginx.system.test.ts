import { randomBytes } from "node:crypto"
import { readFileSync, writeFileSync } from "node:fs"
import { expect, it, onTestFinished } from "vitest"
import { owned, scratchFile, serveInTest } from "../support/cleanup.js"
import { startManualNginx } from "../support/daemons.js"
import { numbers } from "../support/data.js"
import { freePort, runCli, startCli } from "../support/processes.js"
import { bearer, JWT_SECRET, signToken } from "../support/tokens.js"

it("every command works through nginx, configured as the manual says", async () => {
  const origin = await freePort()
  const { folder, port } = await startManualNginx(origin, false, onTestFinished)
  const base = `http://127.0.0.1:${port}`
  const url = `${base}/shop/items`
  await serveInTest(
    "--store",
    scratchFile("store.db"),
    "--port",
    `${origin}`,
    "--base-url",
    base,
    "--write-token",
    "t",
    "--max-page-entities",
    "1000"
  )
  const succeeds = async (args: Array<string>, input?: string) =>
    expect(await runCli([...args, "--token", "t"], input)).toMatchObject({ code: 0, stderr: "" })

  // Even compressed, its requests are larger than nginx takes by default.
  const file = scratchFile("items.jsonl")
  const [early, late] = [scratchFile("early.db"), scratchFile("late.db")]
  writeFileSync(
    file,
    numbers(12_000).map((id) => `{"id":${id},"note":"${randomBytes(Number(id) < 3 ? 600_000 : 3).toString("base64")}"}`)
      .join("\n")
  )
  await succeeds(["publish", url, file, "--key", "id"])
  await succeeds(["replicate", url, "--into", early])
  const followers = [["feed", `${url}/feed`], ["replicate", url, "--into", late]].map((args) =>
    owned(startCli([...args, "--follow"]))
  )
  await followers[0]!.printed(/"key":"11999"/)
  await succeeds(["verify", `${url}/feed`])
  await succeeds(["publish", url, "--key", "id"], `{"id":"live"}`)
  await followers[0]!.printed(/"key":"live"/)
  await succeeds(["compact", url, "--trim"])
  await fetch(url, { method: "POST", headers: { "stream-closed": "true", authorization: "Bearer t" } })

  const [feed, replicated] = await Promise.all(followers.map(({ finished }) => finished))
  expect([feed!.code, feed!.stdout.trim().split("\n").length, replicated!.code]).toEqual([0, 12_001, 0])
  await Promise.all([succeeds(["verify", url, "--replica", late]), succeeds(["verify", `${url}/feed`])])
  const log = readFileSync(`${folder}/access.log`, "utf8")
  expect([/^\S+ 413 POST/m.test(log), /^HIT 200 GET \S+\/feed\//m.test(log)]).toEqual([true, true])
})

it("nginx gives nobody what a tenant has read through it", async () => {
  const origin = await freePort()
  const { port } = await startManualNginx(origin, true, onTestFinished)
  const base = `http://127.0.0.1:${port}`
  const url = `${base}/docs/1`
  const access = ["--jwt-secret", JWT_SECRET, "--write-token", "t", "--cache-live", "--base-url", base]
  await serveInTest("--store", "memory", "--port", `${origin}`, "--max-page-entities", "1", ...access)
  expect(await runCli(["publish", url, "--key", "id", "--token", "t"], `{"id":1}\n{"id":2}`)).toMatchObject({ code: 0 })
  const owner = bearer(await signToken({ streams: ["docs/1"] }))
  const other = bearer(await signToken({ streams: ["docs/2"] }))
  const links = (await fetch(`${url}/feed`, { headers: owner })).headers.get("link")!
  const sealedPage = /<([^>]*)>; rel=prev/.exec(links)![1]!
  for (const each of [sealedPage, `${url}?offset=-1&live=long-poll&cursor=1`]) {
    const statuses: Array<number> = []
    for (const headers of [owner, other, {}, owner]) statuses.push((await fetch(each, { headers })).status)
    expect(statuses).toEqual([200, 403, 401, 200])
  }
})

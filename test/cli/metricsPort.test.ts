import Sqlite from "better-sqlite3"
import { existsSync, mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { expect, it, onTestFinished } from "vitest"
import { type Child, freePort, runCli, serve, startCli, until } from "../support/processes.js"

const makeFolder = () => {
  const folder = mkdtempSync(join(tmpdir(), "datareplication-"))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  return folder
}
const stopLater = (child: Child) =>
  onTestFinished(async () => {
    await child.stop()
  })

it("the lag rises before the first load, while the copy refuses writes, and in an outage", async () => {
  const folder = makeFolder()
  const [store, into] = [join(folder, "app.db"), join(folder, "copy.db")]
  const source = new Sqlite(store, { timeout: 30_000 }).exec("CREATE TABLE users (id INTEGER PRIMARY KEY)")
  onTestFinished(() => {
    source.close()
  })
  await runCli(["capture", store, "users"])
  const port = await freePort()
  const url = `http://127.0.0.1:${port}/main/users`
  const follower = startCli(["replicate", `${url}?key=secret`, "--into", into, "--follow", "--metrics-port", "0"])
  stopLater(follower)
  const [base] = await until(() => /http:\/\/127\.0\.0\.1:\d+(?=\n)/.exec(follower.stderr))
  const metrics = async () => (await fetch(`${base}/metrics`)).text()
  const lag = async () => Number(/^datareplication_lag_seconds\S+ (\S+)$/m.exec(await metrics())![1])
  const health = async () => {
    const response = await fetch(`${base}/health`)
    return [response.status, await response.json()] as const
  }
  const expectLagging = async (state: string) => {
    await until(async () => await lag() > 0.2)
    expect(await health()).toMatchObject([503, { state }])
  }
  const expectLive = async () => {
    await until(async () => (await health())[0] === 200)
    expect(await lag()).toBe(0)
  }

  await expectLagging("loading")
  const server = await serve("--store", store, "--port", String(port))
  stopLater(server.child)
  await expectLive()
  const text = await metrics()
  expect(text.match(/^datareplication_lag.*/gm)).toEqual([`datareplication_lag_seconds{source="${url}"} 0`])
  expect(text).toContain("datareplication_bytes_read_total")
  expect(text).not.toContain("secret")

  const copy = new Sqlite(into, { timeout: 30_000 }).exec("BEGIN IMMEDIATE")
  source.exec("INSERT INTO users VALUES (1)")
  await expectLagging("loading")
  copy.exec("ROLLBACK").close()
  await expectLive()

  await server.child.stop()
  await expectLagging("disconnected")
  expect((await fetch(`${base}/other`)).status).toBe(404)
  expect((await fetch(`${base}/health`, { method: "POST" })).status).toBe(405)
})

it("a port in use and flags that do not fit are refused before the copy is made", async () => {
  const into = join(makeFolder(), "copy.db")
  const { child, url } = await serve("--store", "memory")
  stopLater(child)
  const refusals = [
    [["--follow", "--metrics-port", new URL(url).port], "the port is in use"],
    [["--follow", "--metrics-port", "65536"], "a port from 0 to 65535"],
    [["--metrics-port", "0"], "--metrics-port needs --follow"],
    [["--follow", "--metrics-host", "127.0.0.1"], "--metrics-host needs --metrics-port"]
  ] as const
  await Promise.all(refusals.map(async ([flags, message]) => {
    const { code, stderr } = await runCli(["replicate", `${url}/a/b`, "--into", into, ...flags])
    expect(stderr).toContain(message)
    expect(code).not.toBe(0)
  }))
  expect(existsSync(into)).toBe(false)
})

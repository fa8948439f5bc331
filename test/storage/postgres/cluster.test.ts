import { expect, it, onTestFinished } from "vitest"
import { byWriter, contentIdsIn, startWriters } from "../../faults/writers.js"
import { owned, serveInTest } from "../../support/cleanup.js"
import { Cluster, query } from "../../support/postgres.js"
import { freePort, runCli, startCli, until } from "../../support/processes.js"

// These stop and copy the database, so each has a cluster of its own even when DATABASE_URL is set.
const ownCluster = async (starting = Cluster.create()) => {
  const cluster = await starting
  onTestFinished(() => cluster.destroy())
  return cluster
}

const ask = (url: string, init: RequestInit = {}) => fetch(url, { redirect: "manual", ...init })

it("three nodes lose, double and reorder nothing while they are killed and PostgreSQL crashes", async () => {
  const cluster = await ownCluster()
  const ports = [await freePort(), await freePort(), await freePort()]
  const startNode = (port: number) =>
    serveInTest("--store", cluster.url, "--port", `${port}`, "--max-page-entities", "25", "--compact-every", "500ms")
  const nodes = await Promise.all(ports.map(startNode))
  const urls = nodes.map(({ url }) => `${url}/a/b`)
  await ask(urls[0]!, { method: "PUT" })
  const followers = urls.map((url) => owned(startCli(["feed", `${url}/feed`, "--follow"])))
  const writers = startWriters(urls, 6)
  const progress = (before = writers.total()) => until(() => writers.total() > before + 40)

  for (const index of [0, 1]) {
    await progress()
    await nodes[index]!.child.stop()
    await progress()
    await startNode(ports[index]!)
  }
  cluster.stop("immediate")
  for (const url of [`${nodes[2]!.url}/health`, `${urls[2]}/feed`]) {
    const { headers, status } = await ask(url)
    expect([status, headers.get("retry-after")]).toEqual([503, "1"])
  }
  cluster.start()
  await progress()
  const acknowledged = await writers.stop()
  await until(async () => (await ask(urls[2]!, { method: "POST", headers: { "stream-closed": "true" } })).ok)

  const [first = [], ...others] = (await Promise.all(followers.map(({ finished }) => finished))).map(({ stdout }) =>
    contentIdsIn(stdout)
  )
  expect(byWriter(first, 6)).toEqual(acknowledged)
  expect(others).toEqual([first, first])
  await runCli(["compact", urls[0]!])
  const records = (await runCli(["snapshot", `${urls[1]}/snapshot`])).stdout.trim().split("\n")
  expect(records.flatMap((line) => Object.keys(JSON.parse(JSON.parse(line).body))).toSorted()).toEqual(first.toSorted())
})

it("a standby never returns an old snapshot", async () => {
  const primary = await ownCluster()
  const token = ["--read-token", "secret", "--write-token", "secret"]
  const headers = { authorization: "Bearer secret" }
  const leader = await serveInTest("--store", primary.url, "--max-page-entities", "1", ...token)
  const copy = await ownCluster(primary.standby())
  const standby = await serveInTest("--store", copy.url, "--leader", leader.url, ...token)
  const [atLeader, atStandby] = [`${leader.url}/a/b`, `${standby.url}/a/b`]
  const client = (args: Array<string>, input?: string) =>
    runCli([...args, "--token", "secret", "--trust-origin", leader.url], input)
  const locationOf = async (path: string, method = "GET") =>
    (await ask(atStandby + path, { method, headers })).headers.get("location")
  const keysInSnapshot = async () =>
    (await client(["snapshot", `${atStandby}/snapshot`])).stdout.match(/(?<="key":")\d/g)?.toSorted()

  expect(await client(["publish", atStandby, "--key", "id"], `{"id":1}\n{"id":2}`)).toMatchObject({ code: 0 })
  await client(["compact", atStandby])
  await until(async () => (await locationOf("/snapshot"))?.startsWith(`${atStandby}/snapshot/`))
  expect([await locationOf("/feed?a=b", "POST"), await keysInSnapshot()]).toEqual([`${atLeader}/feed?a=b`, ["1", "2"]])
  const sealed = /<([^>]*)>; rel=prev/.exec((await ask(`${atStandby}/feed`, { headers })).headers.get("link")!)![1]!

  await query(copy.url, "SELECT pg_wal_replay_pause()")
  await until(async () =>
    (await query(copy.url, "SELECT 1 WHERE pg_get_wal_replay_pause_state() = 'paused'")).length > 0
  )
  await client(["publish", atLeader, "--key", "id"], `{"id":3}`)
  await client(["compact", atLeader])
  await ask(`${atLeader}-new`, { method: "PUT", headers })
  for (const path of ["/snapshot", `/snapshot/${"3".padStart(20, "0")}`, "/feed", "-new/snapshot"]) {
    expect(await locationOf(path)).toBe(atLeader + path)
  }
  expect(await keysInSnapshot()).toEqual(["1", "2", "3"])

  await leader.child.stop()
  expect(
    await Promise.all(
      [`${atStandby}/snapshot`, `${atStandby}/feed`, sealed].map(async (url) => (await ask(url, { headers })).status)
    )
  )
    .toEqual([503, 503, 200])
})

it("a reader is still woken when its node has lost the listening connection", async () => {
  const cluster = await ownCluster()
  const [one, other] = await Promise.all([serveInTest("--store", cluster.url), serveInTest("--store", cluster.url)])
  const headers = { "content-type": "text/plain" }
  const listeners = "FROM pg_stat_activity WHERE application_name = 'effect-datareplication listener'"
  await ask(`${one.url}/a/b`, { method: "PUT", headers })
  const waiting = ask(`${other.url}/a/b?offset=-1&live=long-poll&timeout=60`)
  await until(async () => /live_readers 1/.test(await (await ask(`${other.url}/metrics`)).text()))
  await until(async () => (await query(cluster.url, `SELECT 1 ${listeners}`)).length === 2)
  await query(cluster.url, `SELECT pg_terminate_backend(pid, 5000) ${listeners}`)
  await ask(`${one.url}/a/b`, { method: "POST", headers, body: "news" })
  expect(await (await waiting).text()).toBe("news")
  await until(async () => (await query(cluster.url, `SELECT 1 ${listeners}`)).length === 2)
})

// What `serve` costs while none of its many captured tables changes. It reads CPU times from Linux's /proc.
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { setTimeout as sleep } from "node:timers/promises"
import { type Child, listening, ROOT, startCli } from "../support/processes.js"
import { withServers } from "./fixtures.js"
import { createTable, type Host, withPostgres, withSqlite } from "./guestDatabases.js"
import { table } from "./report.js"

const CAPTURES = 200
const FOLLOWED = 20
const SETTLE_MILLIS = 4000
const MEASURED_MILLIS = 10_000
const BETWEEN_WRITES_MILLIS = 10

/** The CPU microseconds of each of the server's PostgreSQL connections. */
const backendTimes = async (host: Host) => {
  const pids = host.name === "SQLite" ? [] : await host.run(
    "SELECT pid FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"
  )
  return new Map(pids.map((pid) => [pid, parseInt(readFileSync(`/proc/${pid}/schedstat`, "utf8")) / 1000]))
}

const counters = async (host: Host, server: Child) => {
  server.stdout = ""
  server.process.kill("SIGUSR2")
  const [, statements, micros] = await server.printed(/counted (\d+) (\d+)\n/)
  const backends = await backendTimes(host)
  return { at: performance.now(), statements: Number(statements), micros: Number(micros), backends }
}

const cost = async (host: Host, server: Child, meanwhile: () => unknown = () => {}) => {
  const pass = async (millis: number) => {
    for (const end = Date.now() + millis; Date.now() < end; await sleep(BETWEEN_WRITES_MILLIS)) await meanwhile()
  }
  await pass(SETTLE_MILLIS)
  const before = await counters(host, server)
  await pass(MEASURED_MILLIS)
  const after = await counters(host, server)
  const seconds = (after.at - before.at) / 1000
  const share = (micros: number) => `${(micros / seconds / 10_000).toFixed(1)}%`
  const inBackends = [...after.backends].reduce((sum, [pid, time]) => sum + time - (before.backends.get(pid) ?? 0), 0)
  return [
    share(after.micros - before.micros),
    host.name === "SQLite" ? "" : share(inBackends),
    ((after.statements - before.statements) / seconds).toFixed(0)
  ]
}

const measure = async (host: Host) => {
  const tables = Array.from({ length: CAPTURES }, (_, index) => `items_${index}`)
  for (const name of [...tables, "other"]) await createTable(host, name, 1)
  await host.capture(tables)
  const preload = { NODE_OPTIONS: `--require ${JSON.stringify(join(ROOT, "test/bench/countStatements.cjs"))}` }
  const starting = listening(startCli(["serve", "--port", "0", "--store", host.store], preload))
  return withServers([starting], async ({ child, url }) => {
    const lines: Array<Array<string>> = []
    const add = async (state: string, meanwhile?: () => unknown) => {
      lines.push([host.name, state, ...await cost(host, child, meanwhile)])
      console.log(lines.at(-1)!.join("  "))
    }
    await add("Idle")
    const followers = await Promise.all(
      tables.slice(0, FOLLOWED).map((name) => fetch(`${url}/shop/${name}?offset=now&live=sse`))
    )
    if (!followers.every(({ ok }) => ok)) throw new Error("a follower was refused")
    await add(`${FOLLOWED} followers wait`)
    const update = host.updater("other")
    await add("Another table is busy too", () => update(1))
    await Promise.all(followers.map(({ body }) => body?.cancel()))
    return lines
  })
}

export const benchIdle = async () =>
  table([
    ["Database", "State", "`serve`, of a core", "PostgreSQL, of a core", "Statements/s"],
    ...await withSqlite(measure),
    ...await withPostgres(measure)
  ])

// The three commands on one table and on many, from PostgreSQL to PostgreSQL. It reads memory from Linux's /proc.
import { readFileSync } from "node:fs"
import { setTimeout as sleep } from "node:timers/promises"
import { Client } from "pg"
import { type Child, runCli, serve, startCli } from "../support/processes.js"
import { withServers } from "./fixtures.js"
import { createTable, type Host, withPostgres } from "./guestDatabases.js"
import { table } from "./report.js"

const ROWS = Number(process.env["BENCH_ROWS"] ?? 200_000)
const TRANSACTIONS = 50
const UPDATES_EACH = 1000
const SINGLE_UPDATES = 40
/** Longer than the server's pause after a small move, so that each single update finds it waiting. */
const BETWEEN_SINGLES_MILLIS = 37

const peakMegabytes = ({ process: { pid } }: Child) =>
  (Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))![1]) / 1024).toFixed(0)

const secondsFor = async (work: () => Promise<unknown>) => {
  const start = performance.now()
  await work()
  return (performance.now() - start) / 1000
}

const measure = (tables: number, rows: number) => async (host: Host) => {
  const names = Array.from({ length: tables }, (_, index) => `items_${index}`)
  for (const name of names) await createTable(host, name, rows / tables)
  await host.run("CREATE DATABASE copy")
  const into = host.store.replace(/postgres$/, "copy")
  const copy = new Client(into)
  await copy.connect()
  const stockOf = (name: string) => `SELECT stock FROM ${name} WHERE id = 1`
  /** A transaction arrives whole, so one row of it says when it has. */
  const arrival = async (name: string, pollMillis: number) => {
    const [stock] = await host.run(stockOf(name))
    while ((await copy.query(stockOf(name)).catch(() => undefined))?.rows[0]?.stock !== stock) await sleep(pollMillis)
  }
  const update = (name: string, count: number) => host.run(`UPDATE ${name} SET stock = stock + 1 WHERE id <= ${count}`)
  const bulkRate = async (tablesOf: (transaction: number) => ReadonlyArray<string>) => {
    const seconds = await secondsFor(async () => {
      for (let transaction = 0; transaction < TRANSACTIONS; transaction++) {
        const touched = tablesOf(transaction)
        await host.run("BEGIN")
        for (const name of touched) await update(name, UPDATES_EACH / touched.length)
        await host.run("COMMIT")
      }
      await arrival(tablesOf(TRANSACTIONS - 1)[0]!, 10)
    })
    return `${(TRANSACTIONS * UPDATES_EACH / seconds / 1000).toFixed(1)}K`
  }

  const seeding = await secondsFor(async () => {
    const { code, stderr } = await runCli(["capture", host.store, "--tables", "*", "--stream", "shop/all"])
    if (code !== 0) throw new Error(stderr)
  })
  return withServers([serve("--store", host.store)], async ({ child, url }) => {
    const follower = startCli(["replicate", `${url}/shop/all`, "--into", into, "--follow"])
    const stopped = follower.finished.then(({ stderr }) => Promise.reject(new Error(stderr)))
    const figures = async () => {
      const loading = await secondsFor(() => arrival(names[0]!, 50))
      const inTurn = await bulkRate((transaction) => [names[transaction % tables]!])
      const spread = await bulkRate(() => names)
      const delays: Array<number> = []
      for (let index = 0; index < SINGLE_UPDATES; index++) {
        await sleep(BETWEEN_SINGLES_MILLIS)
        await update(names[index % tables]!, 1)
        delays.push(await secondsFor(() => arrival(names[index % tables]!, 2)))
      }
      const median = (delays.toSorted((a, b) => a - b)[SINGLE_UPDATES / 2]! * 1000).toFixed(0)
      const times = [seeding.toFixed(1), loading.toFixed(1), inTurn, spread, median]
      return [String(tables), rows.toLocaleString("en"), ...times, peakMegabytes(child), peakMegabytes(follower)]
    }
    try {
      return await Promise.race([figures(), stopped])
    } finally {
      await Promise.all([follower.stop(), copy.end()])
    }
  })
}

export const benchTables = async () => {
  const lines = [[
    "Tables",
    "Rows",
    "`capture`, s",
    "Load, s",
    "Updates/s, a table at a time",
    "Updates/s, all at once",
    "One update, ms",
    "`serve`, MB",
    "`replicate`, MB"
  ]]
  for (const [tables, rows] of [[1, ROWS], [200, ROWS], [200, 10 * ROWS]] as const) {
    lines.push(await withPostgres(measure(tables, rows)))
    console.log(lines.at(-1)!.join("  "))
  }
  return table(lines)
}

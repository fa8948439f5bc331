// How long a writer of the user's waits for SQLite's write lock while each command runs. This process is that writer.
import Sqlite from "better-sqlite3"
import { join } from "node:path"
import { setTimeout as sleep } from "node:timers/promises"
import { runCli, serve } from "../support/processes.js"
import { withFolder, withServers } from "./fixtures.js"
import { figure, table } from "./report.js"

const ROWS = Number(process.env["BENCH_ROWS"] ?? 1_000_000)
const BETWEEN_WRITES_MILLIS = 10

const command = async (...args: Array<string>) => {
  const { code, stderr } = await runCli(args)
  // A check that finds differences may exit with 1.
  if (code !== 0 && !(code === 1 && args.includes("--check"))) throw new Error(`${args.join(" ")}: ${stderr}`)
}

/** Writes to a table that is not captured until the work is done, and gives the waits in order. */
const waitsDuring = async (database: Sqlite.Database, work: () => Promise<unknown>) => {
  const waits: Array<number> = []
  const done = new AbortController()
  const working = work().finally(() => done.abort())
  const write = async () => {
    for (; !done.signal.aborted; await sleep(BETWEEN_WRITES_MILLIS)) {
      const askedAt = performance.now()
      database.exec("BEGIN IMMEDIATE")
      waits.push(performance.now() - askedAt)
      database.exec("UPDATE visits SET count = count + 1; COMMIT")
    }
  }
  await Promise.all([working, write()])
  return waits.toSorted((a, b) => a - b)
}

export const benchLocks = () =>
  withFolder(async (folder) => {
    const file = join(folder, "shop.db")
    const database = new Sqlite(file, { timeout: 60_000 })
    database.exec(`PRAGMA journal_mode = WAL;
      CREATE TABLE visits (count INTEGER); INSERT INTO visits VALUES (0);
      CREATE TABLE items (id INTEGER PRIMARY KEY, name TEXT, price REAL, stock INTEGER, changed TEXT);
      WITH RECURSIVE ids(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM ids WHERE n < ${ROWS})
      INSERT INTO items SELECT n, 'item ' || hex(randomblob(16)), n % 10000 / 100.0, n % 500, datetime() FROM ids`)
    const lines = [["While this runs", "Takes, s", "Writes", "Wait, p99, ms", "Longest wait, ms"]]
    const measure = async (name: string, work: () => Promise<unknown>) => {
      // Whoever commits next would otherwise copy what the preparation has written.
      database.pragma("wal_checkpoint(TRUNCATE)")
      const startedAt = performance.now()
      const waits = await waitsDuring(database, work)
      const taken = (performance.now() - startedAt) / 1000
      const p99 = waits[Math.floor(waits.length * 0.99)]!
      lines.push([name, ...[taken, waits.length, Math.round(p99), Math.round(waits.at(-1)!)].map(figure)])
      console.log(lines.at(-1)!.join("  "))
    }
    const capture = (...flags: Array<string>) => command("capture", file, "items", ...flags)
    const pending = () =>
      String(database.prepare("SELECT name FROM sqlite_master WHERE name GLOB '*_changes_*'").pluck().get())
    const emptied = async (name: string) => {
      while (database.prepare(`SELECT 1 FROM ${name} LIMIT 1`).get()) await sleep(100)
    }
    const makeBacklog = () => database.exec("UPDATE items SET stock = stock + 1")
    const served = (use: (stream: string) => Promise<unknown>) =>
      withServers([serve("--store", file)], ({ url }) => use(`${url}/main/items`))

    await measure("The first `capture`", () => capture())
    makeBacklog()
    await measure("`capture` again, over a backlog", () => capture())
    makeBacklog()
    await measure("`serve`, over a backlog", () => served(() => emptied(pending())))
    makeBacklog()
    await measure("Both at once", () => served(() => capture()))
    await measure("`compact --trim`", () => served((stream) => command("compact", stream, "--trim")))
    database.exec(`UPDATE items SET stock = -1 WHERE id % 5 = 0; DELETE FROM ${pending()}`)
    await measure("`--check --repair`, where a fifth differs", () => capture("--check", "--repair"))
    makeBacklog()
    await measure("A new seed, over a backlog", () => capture("--columns", "name,price,stock"))
    makeBacklog()
    await measure("`--drop`, over a backlog", () => capture("--drop"))
    // Another table stays captured, without which the store would not pace itself.
    database.exec("CREATE TABLE others (id INTEGER PRIMARY KEY)")
    await command("capture", file, "others")
    await measure("Removing all pages and snapshots", () =>
      served(async (stream) => {
        await fetch(stream, { method: "DELETE" })
        await emptied("datareplication_entity")
        await emptied("datareplication_run")
        await emptied("(SELECT 1 FROM datareplication_snapshot_part WHERE length(bytes) > 1000)")
      }))
    database.close()
    return table(lines)
  })

import { spawnSync } from "node:child_process"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { createInterface } from "node:readline"
import { setTimeout as sleep } from "node:timers/promises"
import { Client } from "pg"
import { Cluster, query } from "../support/postgres.js"
import { Child, ROOT, serve, until } from "../support/processes.js"
import { createItems, ITEMS, startScript } from "./fixtures.js"
import { rate, type Row, rowOf, runsOr } from "./measure.js"

const PER_TRANSACTION = 1000
const UPDATED = 150_000
const TIMED_COMMITS = 400
const SINGLE_UPDATES = 5000
const PEER = join(ROOT, "test/bench/debezium")

/** A counting process, and when it printed each of its totals. */
const counting = (child: Child) => {
  const marks: Array<readonly [total: number, time: number]> = []
  createInterface(child.process.stdout).on(
    "line",
    (line) => /^\d+$/.test(line) && marks.push([Number(line), performance.now()])
  )
  return (total: number) =>
    until(() => {
      if (!child.isRunning) throw new Error(child.stderr)
      return marks.find(([reached]) => reached >= total)?.[1]
    }, 300)
}

const singleUpdates = (client: Client, first: number) =>
  rate(SINGLE_UPDATES, SINGLE_UPDATES, async () => {
    let updated = 0
    for (let id = first + 1; id <= first + SINGLE_UPDATES; id++) {
      updated += (await client.query("UPDATE items SET stock = stock + 1 WHERE id = $1", [id])).rowCount!
    }
    return updated
  })()

/** One life of a table under a capture. */
const measure = async (cluster: Cluster, start: (database: string, name: string) => Promise<ReadonlyArray<Child>>) => {
  const name = `run_${Date.now()}`
  const database = cluster.url.replace(/postgres$/, name)
  const client = new Client(database)
  await query(cluster.url, `CREATE DATABASE ${name}`)
  await client.connect()
  await createItems(database)
  const uncaptured = await singleUpdates(client, UPDATED)
  const children = await start(database, name)
  const timeAt = counting(children[0]!)
  try {
    const seed = ITEMS * 1000 / (await timeAt(ITEMS) - await timeAt(0))
    await sleep(2000)
    const startedAt = performance.now()
    for (let id = 0; id < UPDATED; id += PER_TRANSACTION) {
      await client.query("UPDATE items SET stock = stock + 1 WHERE id > $1 AND id <= $2", [id, id + PER_TRANSACTION])
    }
    const updates = UPDATED * 1000 / (await timeAt(ITEMS + UPDATED) - startedAt)
    const commits: Array<number> = []
    for (
      const first = performance.now();
      commits.length < TIMED_COMMITS;
      await sleep(first + commits.length * 10 - performance.now())
    ) {
      await client.query("UPDATE items SET stock = stock + 1 WHERE id = $1", [commits.length + 1])
      commits.push(performance.now())
    }
    const delays = await Promise.all(
      commits.map(async (time, index) => await timeAt(ITEMS + UPDATED + index + 1) - time)
    )
    const p99 = delays.toSorted((a, b) => a - b)[Math.floor(TIMED_COMMITS * 0.99)]!
    return { seed, updates, p99, uncaptured, captured: await singleUpdates(client, UPDATED + SINGLE_UPDATES) }
  } finally {
    await Promise.all([...children.map((child) => child.stop()), client.end()])
    await until(() =>
      query(cluster.url, "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots").catch(() => undefined)
    )
    await query(cluster.url, `DROP DATABASE ${name} WITH (FORCE)`)
  }
}

/** Undefined if Maven cannot provide it. */
const debeziumClassPath = () => {
  const listing = join(PEER, "target/classpath")
  const goal = ["-B", "-q", "dependency:build-classpath", `-Dmdep.outputFile=${listing}`]
  const { status } = spawnSync("mvn", goal, { cwd: PEER, stdio: "inherit" })
  return status === 0 ? readFileSync(listing, "utf8").trim() : undefined
}

export const benchCapture = async (): Promise<Array<Row>> => {
  const classPath = debeziumClassPath()
  if (classPath === undefined) console.log("Maven cannot provide Debezium. Its rows stay as they are.")
  const cluster = await Cluster.create()
  cluster.stop("fast")
  cluster.configure("wal_level = logical")
  cluster.start()
  type Measured = Awaited<ReturnType<typeof measure>>
  const ours: Array<Measured> = []
  const theirs: Array<Measured> = []
  try {
    for (let round = 0; round < runsOr(3); round++) {
      ours.push(
        await measure(cluster, async (database) => {
          const { child, url } = await serve("--store", database)
          return [startScript("captureCounter.ts", database, url), child]
        })
      )
      if (classPath === undefined) continue
      theirs.push(
        await measure(cluster, async (_, name) => [
          new Child("java", ["-cp", classPath, join(PEER, "Counter.java"), String(cluster.port), name])
        ])
      )
    }
  } finally {
    cluster.destroy()
  }
  const beside = (work: string, unit: string, field: keyof Measured, target: number) =>
    rowOf(work, unit, ours.map((each) => each[field]), {
      name: "Debezium",
      target,
      values: theirs.map((each) => each[field])
    }, unit === "ms" ? "lower" : "higher")
  const besideDebezium = classPath === undefined ? [] : [
    beside("Capture 300k existing rows", "rows/s", "seed", 2.2),
    beside("Capture updates, 1,000 a transaction", "rows/s", "updates", 1.5),
    beside("Commit to consumer at 100/s, p99", "ms", "p99", 2)
  ]
  return [
    ...besideDebezium,
    rowOf("Single-row updates of a captured table", "updates/s", ours.map(({ captured }) => captured), {
      name: "not captured",
      target: 0.8,
      values: ours.map(({ uncaptured }) => uncaptured)
    })
  ]
}

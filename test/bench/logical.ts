// A table goes from one PostgreSQL to another: by `capture`, `serve` and `replicate`, and by a subscription.
//
// BENCH_QUICK=1 runs ours once, and prints where the time went. BENCH_PROFILE=FOLDER does so too, and has each command
// leave a CPU profile there. Both need Linux.
import { deepStrictEqual } from "node:assert/strict"
import { setTimeout as sleep } from "node:timers/promises"
import { Client, DatabaseError } from "pg"
import { Cluster } from "../support/postgres.js"
import { Child, CLI, listening, until } from "../support/processes.js"
import { cpuOfEndedChildren, cpuOfFamily, cpuOfProcess, parentOf } from "./cpuTime.js"
import { createItems, ITEMS, ITEMS_TABLE } from "./fixtures.js"
import { type Row, rowOf, runsOr } from "./measure.js"
import { figure, table } from "./report.js"

const UPDATED = 100_000
const PER_TRANSACTION = 1000
const POLL_MILLIS = 10
const GIVE_UP_MILLIS = 300_000
const SETTLE_MILLIS = 1000
const UNDEFINED_TABLE = "42P01"

const { BENCH_PROFILE, BENCH_QUICK } = process.env

export const wantsLogicalStages = BENCH_QUICK !== undefined || BENCH_PROFILE !== undefined

/** A question that costs a lookup by key, and a full one that is asked only once the first says yes. */
interface Arrival {
  readonly probe: string
  readonly proof: string
}

const LOADED: Arrival = {
  // The last keys as a number and as a text.
  probe: `SELECT count(*) = 2 FROM items WHERE id IN (${ITEMS}, 99999)`,
  proof: `SELECT count(*) = ${ITEMS} FROM items`
}

const CAUGHT_UP: Arrival = {
  probe: `SELECT stock > id % 500 FROM items WHERE id = ${UPDATED}`,
  proof: `SELECT count(*) = ${UPDATED} FROM items WHERE stock > id % 500`
}

const DIGEST = `SELECT count(*) || ' ' || md5(string_agg(ROW(id, name, price, stock, changed)::text, '' ORDER BY id))
  FROM items`

const OUR_BYTES = `SELECT sum(pg_total_relation_size(oid)) FROM pg_class
  WHERE relkind = 'r' AND oid <> 'items'::regclass
    AND relnamespace::regnamespace::text NOT IN ('pg_catalog', 'information_schema')`

interface Database {
  readonly url: string
  readonly port: number
  /** Runs a statement, and gives the first value of its answer. */
  readonly ask: (statement: string) => Promise<unknown>
}

const withDatabase = async <A>(settings: ReadonlyArray<string>, use: (database: Database) => Promise<A>) => {
  const cluster = await Cluster.create()
  const client = new Client(cluster.url)
  try {
    cluster.stop("fast")
    cluster.configure(...settings)
    cluster.start()
    await client.connect()
    const ask = async (text: string) => (await client.query({ text, rowMode: "array" })).rows[0]?.[0]
    return await use({ url: cluster.url, port: cluster.port, ask })
  } finally {
    await client.end()
    cluster.destroy()
  }
}

/** Gives the time at which the copy was first seen complete. The proof is outside that time. */
const timeOf = async ({ probe, proof }: Arrival, copy: Database, checkRunning: () => void) => {
  const noTableYet = (error: unknown) => {
    if (error instanceof DatabaseError && error.code === UNDEFINED_TABLE) return false
    throw error
  }
  const deadline = performance.now() + GIVE_UP_MILLIS
  while (performance.now() < deadline) {
    checkRunning()
    if (await copy.ask(probe).catch(noTableYet)) {
      const seenAt = performance.now()
      if (await copy.ask(proof)) return seenAt
    }
    await sleep(POLL_MILLIS)
  }
  throw new Error(`gave up waiting for ${proof}`)
}

/** Is told the name and the end of each stage. */
type StageEnded = (name: string, at?: number) => void

/** One way to keep a copy. */
interface Side {
  readonly start: (source: Database, copy: Database, stageEnded: StageEnded) => Promise<void>
  /** Waits until nothing of the first load is left to do. */
  readonly settle: (copy: Database) => Promise<unknown>
  readonly checkRunning: () => void
  readonly stop: () => Promise<unknown>
  readonly sourceSettings: ReadonlyArray<string>
}

const commands = () => {
  const running = new Map<string, Child>()
  const startCommand = (name: string, ...args: Array<string>) => {
    const profiling = BENCH_PROFILE === undefined
      ? []
      : ["--cpu-prof", `--cpu-prof-dir=${BENCH_PROFILE}`, `--cpu-prof-name=${name}.cpuprofile`]
    return new Child(process.execPath, [...profiling, CLI, name, ...args])
  }
  const keepRunning = (name: string, ...args: Array<string>) => {
    const child = startCommand(name, ...args)
    running.set(name, child)
    return child
  }
  const side: Side = {
    sourceSettings: [],
    start: async (source, copy, stageEnded) => {
      const { code, stderr } = await startCommand("capture", source.url, "items").finished
      if (code !== 0) throw new Error(stderr)
      stageEnded("`capture`")
      const { url } = await listening(keepRunning("serve", "--port", "0", "--store", source.url))
      stageEnded("`serve` starts")
      keepRunning("replicate", `${url}/public/items`, "--into", copy.url, "--table", "items", "--columns", "--follow")
    },
    settle: () => Promise.resolve(),
    checkRunning: () => {
      for (const [name, child] of running) if (!child.isRunning) throw new Error(`${name} ended: ${child.stderr}`)
    },
    stop: async () => {
      // A profile is written only at an orderly exit.
      for (const child of [...running.values()].toReversed()) await child.stop(BENCH_PROFILE ? "SIGTERM" : "SIGKILL")
    }
  }
  return { side, running }
}

const subscription: Side = {
  sourceSettings: ["wal_level = logical"],
  start: async (source, copy) => {
    await source.ask("CREATE PUBLICATION items FOR TABLE items")
    await copy.ask(ITEMS_TABLE)
    await copy.ask(
      `CREATE SUBSCRIPTION items CONNECTION 'host=127.0.0.1 port=${source.port} user=postgres' PUBLICATION items`
    )
  },
  settle: (copy) => until(() => copy.ask("SELECT srsubstate = 'r' FROM pg_subscription_rel")),
  checkRunning: () => {},
  stop: () => Promise.resolve()
}

/** The launcher would otherwise wait up to five seconds before it starts a subscription's worker. */
const COPY_SETTINGS = ["wal_retrieve_retry_interval = 10ms"]

/** One life of a copy, between two new clusters. */
const measure = (side: Side, watch?: (source: Database, copy: Database) => Promise<StageEnded>) =>
  withDatabase(side.sourceSettings, (source) =>
    withDatabase(COPY_SETTINGS, async (copy) => {
      await createItems(source.url)
      const tableMegabytes = Number(await source.ask("SELECT pg_total_relation_size('items')")) / 1e6
      const stageEnded = await watch?.(source, copy) ?? (() => {})
      try {
        const startedAt = performance.now()
        await side.start(source, copy, stageEnded)
        const loadedAt = await timeOf(LOADED, copy, side.checkRunning)
        stageEnded("`replicate` loads", loadedAt)
        await side.settle(copy)
        await sleep(SETTLE_MILLIS)
        stageEnded("Pause, not counted")

        const updatingAt = performance.now()
        for (let id = 0; id < UPDATED; id += PER_TRANSACTION) {
          await source.ask(`UPDATE items SET stock = stock + 1 WHERE id > ${id} AND id <= ${id + PER_TRANSACTION}`)
        }
        stageEnded("Updates are written")
        const caughtUpAt = await timeOf(CAUGHT_UP, copy, side.checkRunning)
        stageEnded("The copy catches up", caughtUpAt)

        const ourMegabytes = Number(await source.ask(OUR_BYTES)) / 1e6
        deepStrictEqual(await copy.ask(DIGEST), await source.ask(DIGEST), "the copy differs from the table")
        return {
          load: ITEMS * 1000 / (loadedAt - startedAt),
          updates: UPDATED * 1000 / (caughtUpAt - updatingAt),
          ourMegabytes,
          tableMegabytes
        }
      } finally {
        await side.stop()
      }
    }))

type Measured = Awaited<ReturnType<typeof measure>>

/** Runs ours once, and gives each stage's wall time and each process's CPU time in it. */
export const logicalStages = async (): Promise<string> => {
  const { running, side } = commands()
  const lines = [["Stage", "Wall, s", "capture", "serve", "replicate", "Source", "Copy", "All CPU, s"]]
  const postmasterOf = async ({ ask }: Database) => parentOf(Number(await ask("SELECT pg_backend_pid()")))
  const cpuOfCommand = (name: string) => {
    const pid = running.get(name)?.process.pid
    return pid === undefined ? 0 : cpuOfProcess(pid)
  }
  const { load, ourMegabytes, tableMegabytes, updates } = await measure(side, async (source, copy) => {
    const postmasters = [await postmasterOf(source), await postmasterOf(copy)]
    const cpuNow = () => [
      cpuOfEndedChildren(),
      cpuOfCommand("serve"),
      cpuOfCommand("replicate"),
      ...postmasters.map(cpuOfFamily)
    ]
    let cpuBefore = cpuNow()
    let startedAt = performance.now()
    return (name, endedAt = performance.now()) => {
      const cpu = cpuNow()
      const used = cpu.map((total, index) => total - cpuBefore[index]!)
      const times = [(endedAt - startedAt) / 1000, ...used, used.reduce((sum, each) => sum + each)]
      lines.push([name, ...times.map((time) => time.toFixed(2))])
      cpuBefore = cpu
      startedAt = endedAt
    }
  })
  const widths = lines[0]!.map((_, column) => Math.max(...lines.map((cells) => cells[column]!.length)))
  return `${table(lines.map((cells) => cells.map((cell, column) => cell.padEnd(widths[column]!))))}\n\n`
    + `First load ${figure(load)} rows/s, updates ${figure(updates)} rows/s, `
    + `our tables ${figure(ourMegabytes)} MB beside the table's ${figure(tableMegabytes)} MB.`
}

export const benchLogical = async (): Promise<Array<Row>> => {
  const ours: Array<Measured> = []
  const theirs: Array<Measured> = []
  for (let round = 0; round < runsOr(5); round++) {
    ours.push(await measure(commands().side))
    theirs.push(await measure(subscription))
  }
  const beside = (work: string, field: keyof Measured, target: number) =>
    rowOf(work, "rows/s", ours.map((each) => each[field]), {
      name: "logical replication",
      target,
      values: theirs.map((each) => each[field])
    })
  return [
    beside("Table to table, first load of 300k rows", "load", 0.2),
    beside("Table to table, updates, 1,000 a transaction", "updates", 0.35),
    rowOf("Our tables after that load and 100k updates", "MB", ours.map(({ ourMegabytes }) => ourMegabytes), {
      name: "the table",
      target: 1.17,
      values: ours.map(({ tableMegabytes }) => tableMegabytes)
    }, "lower")
  ]
}

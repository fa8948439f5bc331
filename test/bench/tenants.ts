// What a partitioned capture costs, beside the same table captured into one stream.
//
// For profiling, BENCH_ROW=write|spread|latency|idle and BENCH_DATABASE=sqlite|postgres pick a part, and
// BENCH_PROFILE=FOLDER has each `serve` leave a CPU profile there.
import { deepStrictEqual, ok } from "node:assert/strict"
import { join } from "node:path"
import { setTimeout as sleep } from "node:timers/promises"
import { Child, CLI, listening, ROOT, runCli, type Served, until } from "../support/processes.js"
import { startScript } from "./fixtures.js"
import { type Host, withPostgres, withSqlite } from "./guestDatabases.js"
import { median, runsOr, seconds } from "./measure.js"
import { figure, table } from "./report.js"
import type { HeldRow } from "./tenantFollowers.js"

const TENANTS = 10_000
const FOLLOWED = 1000
const ROWS = 2 * TENANTS
const PER_TRANSACTION = 1000
const WRITES_PER_RUN = 100
const TIMED_COMMITS = 500
const SETTLE_MILLIS = 2000
const IDLE_MILLIS = 4000

const { BENCH_DATABASE, BENCH_PROFILE, BENCH_ROW } = process.env

const picked = <Name extends string>(variable: string | undefined, all: ReadonlyArray<Name>): ReadonlyArray<Name> => {
  const some = all.filter((name) => variable === undefined || name === variable)
  ok(some.length > 0, `${variable} is none of ${all.join(", ")}`)
  return some
}

/** Whether a run of this section measures all that its table has. */
export const measuresAllTenantRows = [BENCH_DATABASE, BENCH_PROFILE, BENCH_ROW].every((value) => value === undefined)

const now = () => Number(process.hrtime.bigint()) / 1e6

/** One way to capture the table. The row `id` belongs to the tenant `id % TENANTS`. */
interface Side {
  readonly table: string
  readonly flags: ReadonlyArray<string>
  /** The stream of a row, if someone follows it. */
  readonly followedStreamOf: (id: number) => string | undefined
}

const BY_TENANT: Side = {
  table: "by_tenant",
  flags: ["--partition-by", "tenant", "--bucket", "tenants"],
  followedStreamOf: (id) => id % (TENANTS / FOLLOWED) === 0 ? `tenants/${id % TENANTS}` : undefined
}
const ONE_STREAM: Side = { table: "one_stream", flags: ["--stream", "shop/all"], followedStreamOf: () => "shop/all" }

const ALL_IDS = Array.from({ length: ROWS }, (_, index) => index + 1)

const capture = async ({ run, store }: Host, { flags, table: name }: Side) => {
  await run(`CREATE TABLE ${name} (id INTEGER PRIMARY KEY, tenant INTEGER, name TEXT, version INTEGER, stock INTEGER)`)
  await run(`WITH RECURSIVE ids(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM ids WHERE n < ${ROWS})
    INSERT INTO ${name} SELECT n, n % ${TENANTS}, 'an item of the shop with the number ' || n, 1, 0 FROM ids`)
  const { code, stderr } = await runCli(["capture", store, name, ...flags])
  ok(code === 0, stderr)
}

/** The microseconds of one update in a transaction of its own. No server runs, and the sides take short turns. */
const measureWrites = async (host: Host) => {
  const sides = [BY_TENANT, ONE_STREAM].map((side) => ({ side, micros: new Array<number>() }))
  for (const { side } of sides) await capture(host, side)
  for (let round = 0; round < runsOr(81); round++) {
    for (const { micros, side } of round % 2 === 0 ? sides : sides.toReversed()) {
      const update = host.updater(side.table)
      const taken = await seconds(async () => {
        for (let index = 1; index <= WRITES_PER_RUN; index++) await update(round * WRITES_PER_RUN + index)
      })
      micros.push(taken / WRITES_PER_RUN * 1e6)
    }
  }
  return sides.map(({ micros }) => median(micros))
}

const startServe = (host: Host, side: Side) => {
  const preloads = ["countStatements.cjs", "heapSize.cjs"].map((name) => `--require=${join(ROOT, "test/bench", name)}`)
  const profiling = BENCH_PROFILE === undefined
    ? []
    : ["--cpu-prof", `--cpu-prof-dir=${BENCH_PROFILE}`, `--cpu-prof-name=${host.name}-${side.table}.cpuprofile`]
  return new Child(process.execPath, [...preloads, ...profiling, CLI, "serve", "--port", "0", "--store", host.store])
}

/** Sends a signal, and gives the number that a preloaded script prints for it. */
const ask = async (server: Child, signal: NodeJS.Signals, word: string) => {
  server.stdout = ""
  server.process.kill(signal)
  return Number((await server.printed(new RegExp(`${word} (\\d+).*\\n`)))[1])
}

const measureIdle = async (server: Child) => {
  await sleep(SETTLE_MILLIS)
  const before = await ask(server, "SIGUSR2", "counted")
  const taken = await seconds(() => sleep(IDLE_MILLIS))
  const statements = (await ask(server, "SIGUSR2", "counted") - before) / taken
  return { statements, megabytes: await ask(server, "SIGWINCH", "holds") / 1e6 }
}

const startFollowers = (host: Host, side: Side, { url }: Served) => {
  const child = startScript(
    "tenantFollowers.ts",
    url,
    ...new Set(ALL_IDS.flatMap((id) => side.followedStreamOf(id) ?? []))
  )
  const versions = new Map(ALL_IDS.map((id) => [id, 1]))
  const described = (rows: ReadonlyArray<Omit<HeldRow, "arrivedAt">>) =>
    rows.toSorted((a, b) => a.id - b.id).map(({ id, stream, version }) => `${stream} ${id} ${version}`)
  return {
    child,
    /** Updates the rows from `first` to `last` in one transaction. */
    update: async (first: number, last: number) => {
      await host.run(`UPDATE ${side.table} SET version = version + 1 WHERE id BETWEEN ${first} AND ${last}`)
      for (let id = first; id <= last; id++) versions.set(id, versions.get(id)! + 1)
    },
    /** Waits until each follower has all of its rows as they are now, and no others. It gives when each row arrived. */
    arrivals: async () => {
      const expected = [...versions].flatMap(([id, version]) => {
        const stream = side.followedStreamOf(id)
        return stream === undefined ? [] : [{ stream, id, version }]
      })
      child.stdout = ""
      child.process.stdin.write(`${expected.reduce((sum, { version }) => sum + version, 0)}\n`)
      await until(() => !child.isRunning || child.stdout.endsWith("]\n"), 300)
      ok(child.isRunning, child.stderr)
      const held: Array<HeldRow> = JSON.parse(child.stdout.slice(child.stdout.lastIndexOf("rows [") + "rows ".length))
      deepStrictEqual(described(held), described(expected))
      return new Map(held.map(({ arrivedAt, id }) => [id, arrivedAt]))
    }
  }
}

type Followers = ReturnType<typeof startFollowers>

/** Changes a second. Each row of a transaction is another tenant's, and the last row of all is a followed one. */
const measureSpread = async ({ arrivals, update }: Followers) => {
  const rates: Array<number> = []
  for (let round = 0; round < runsOr(3); round++) {
    const startedAt = now()
    for (let id = 1; id <= ROWS; id += PER_TRANSACTION) await update(id, id + PER_TRANSACTION - 1)
    const endedAt = Math.max(...(await arrivals()).values())
    rates.push(ROWS * 1000 / (endedAt - startedAt))
  }
  return median(rates)
}

/** The 99th percentile in milliseconds. Each commit is for another followed tenant. */
const measureLatency = async ({ arrivals, update }: Followers) => {
  await sleep(SETTLE_MILLIS)
  const ids = ALL_IDS.filter((id) => BY_TENANT.followedStreamOf(id) !== undefined).slice(0, TIMED_COMMITS)
  const commits: Array<number> = []
  const startedAt = now()
  for (const id of ids) {
    await update(id, id)
    commits.push(now())
    await sleep(startedAt + commits.length * 10 - now())
  }
  // The followers' report would delay the last commits.
  await sleep(500)
  const arrived = await arrivals()
  const delays = ids.map((id, index) => arrived.get(id)! - commits[index]!)
  return delays.toSorted((a, b) => a - b)[Math.floor(TIMED_COMMITS * 0.99)]!
}

/** The figures of one side with a server, by the names of their lines. */
const measureServed = async (host: Host, side: Side, rows: ReadonlyArray<string>) => {
  const figures = new Map<string, number>()
  await capture(host, side)
  const server = startServe(host, side)
  const noteIdle = async (state: string) => {
    if (!rows.includes("idle")) return
    const { megabytes, statements } = await measureIdle(server)
    figures.set(`Idle, ${state}, statements/s`, statements)
    figures.set(`Idle, ${state}, MB in \`serve\``, megabytes)
  }
  let followers: Followers | undefined
  try {
    const served = await listening(server)
    await noteIdle("not followed")
    followers = startFollowers(host, side, served)
    await followers.arrivals()
    await noteIdle("followed")
    if (rows.includes("spread")) figures.set("Spread over all tenants, changes/s", await measureSpread(followers))
    if (rows.includes("latency")) figures.set("Commit to follower, p99 in ms", await measureLatency(followers))
    return figures
  } finally {
    await followers?.child.stop()
    await server.stop(BENCH_PROFILE === undefined ? "SIGKILL" : "SIGTERM")
  }
}

export const benchTenants = async (): Promise<string> => {
  const rows = picked(BENCH_ROW, ["write", "spread", "latency", "idle"])
  const lines = [["Database", "Work", "10,000 tenants", "One stream", "Ratio"]]
  for (const database of picked(BENCH_DATABASE, ["sqlite", "postgres"])) {
    const withHost = database === "sqlite" ? withSqlite : withPostgres
    const add = (work: string, byTenant: number, oneStream: number) => {
      const name = database === "sqlite" ? "SQLite" : "PostgreSQL"
      lines.push([name, work, figure(byTenant), figure(oneStream), `${(byTenant / oneStream).toFixed(2)}×`])
      console.log(lines.at(-1)!.join("  "))
    }
    if (rows.includes("write")) {
      const [byTenant, oneStream] = await withHost(measureWrites)
      add("The user's write, µs", byTenant!, oneStream!)
    }
    if (rows.every((row) => row === "write")) continue
    const byTenant = await withHost((host) => measureServed(host, BY_TENANT, rows))
    const oneStream = await withHost((host) => measureServed(host, ONE_STREAM, rows))
    for (const [work, value] of byTenant) add(work, value, oneStream.get(work)!)
  }
  return table(lines)
}

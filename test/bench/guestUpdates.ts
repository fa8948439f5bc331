// Single-row updates of a captured table, beside those of its twin that is not captured. The two take short turns, so that
// a noisy moment hits both alike.
import { setTimeout as sleep } from "node:timers/promises"
import { serve, startCli } from "../support/processes.js"
import { withServers } from "./fixtures.js"
import { createTable, type Host, withPostgres, withSqlite } from "./guestDatabases.js"
import { median, runsOr } from "./measure.js"
import { figure, table } from "./report.js"

const ROWS = 10_000
const TURNS = 9
/** Long enough for several of the carrier's moves. */
const CARRIED_TURN_MILLIS = 800
const BARE_TURN_MILLIS = 100
/** Lets the carrier finish, so that its work does not slow the twin. */
const SETTLE_MILLIS = 400

const rateOf = async (update: (id: number) => unknown, millis: number) => {
  const startedAt = performance.now()
  let count = 0
  for (; performance.now() - startedAt < millis; count++) await update(count % ROWS + 1)
  return count * 1000 / (performance.now() - startedAt)
}

const takeTurns = async (host: Host, millis: number, settleMillis: number) => {
  const turns: Array<readonly [plain: number, captured: number]> = []
  for (let turn = 0; turn <= runsOr(TURNS); turn++) {
    const plain = await rateOf(host.updater("twin"), millis / 2)
    const captured = await rateOf(host.updater("items"), millis)
    if (turn > 0) turns.push([plain, captured])
    await sleep(settleMillis)
  }
  const ratios = turns.map(([plain, captured]) => captured / plain)
  const [middle, least, most] = [median(ratios), Math.min(...ratios), Math.max(...ratios)].map((x) => x.toFixed(2))
  return { plain: median(turns.map(([plain]) => plain)), kept: `${middle} (${least}–${most})` }
}

const measure = (name: string, setting: string) => async (host: Host) => {
  await createTable(host, "items", ROWS)
  await createTable(host, "twin", ROWS)
  await host.capture(["items"])
  await host.run(setting)
  const bare = await takeTurns(host, BARE_TURN_MILLIS, 0)
  await host.capture(["items"])
  const carried = await withServers([serve("--store", host.store)], ({ url }) => {
    const follower = startCli(["replicate", `${url}/shop/items`, "--into", ":memory:", "--follow"])
    return sleep(2000).then(() => takeTurns(host, CARRIED_TURN_MILLIS, SETTLE_MILLIS)).then((result) => {
      if (!follower.isRunning) throw new Error(follower.stderr)
      return result
    }).finally(() => follower.stop())
  })
  const line = [name, figure(bare.plain), bare.kept, carried.kept]
  console.log(line.join("  "))
  return line
}

export const benchUpdates = async () =>
  table([
    ["Database", "Not captured, updates/s", "Share kept with the triggers", "With `serve` and a follower too"],
    await withPostgres(measure("PostgreSQL", "SET synchronous_commit = on")),
    await withSqlite(measure("SQLite, `synchronous = FULL`", "PRAGMA synchronous = FULL")),
    await withSqlite(measure("SQLite, `synchronous = NORMAL`", "PRAGMA synchronous = NORMAL"))
  ])

// The three commands under transfers between tables, with kills and a new table. A reader of the copy always finds the
// same total, which it would not if it saw a part of a transaction.
import { setTimeout as sleep } from "node:timers/promises"
import { expect, it } from "vitest"
import { owned, serveInTest } from "../support/cleanup.js"
import { seededRandom } from "../support/data.js"
import { freePort, runCli, startCli, until } from "../support/processes.js"
import { onDatabase } from "../support/stores.js"
import { scratchPlace } from "./captured.js"

const SEED = Number(process.env["FUZZ_SEED"] ?? 1)
const KILLS = Number(process.env["CAPTURE_KILLS"] ?? 2)
const ACCOUNTS = 3000
const TOTAL = 2 * ACCOUNTS * 100

const create = (
  table: string,
  cents: number
) => `CREATE TABLE ${table} (id INTEGER PRIMARY KEY, cents INTEGER NOT NULL);
   WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${ACCOUNTS}) INSERT INTO ${table} SELECT i, ${cents} FROM n`

const totalOf = async (place: string, tables: ReadonlyArray<string>) => {
  const [row] = await onDatabase(
    place,
    `SELECT ${tables.map((table) => `(SELECT sum(cents) FROM ${table})`).join(" + ")} AS total`
  )
  return Number(row!["total"])
}

/** The total at one instant, or undefined before the first load. */
const readCopy = async (copy: string): Promise<number | undefined> => {
  const withAll = () => totalOf(copy, ["checking", "savings", "bonds"]).catch(() => undefined)
  const total = await withAll() ?? await totalOf(copy, ["checking", "savings"]).catch(() => undefined)
  // The new table may have come between the two statements.
  return total === TOTAL ? total : await withAll() ?? total
}

it.for([["PostgreSQL", "SQLite"], ["SQLite", "PostgreSQL"]] as const)(
  "a reader of a copy from %s in %s never sees a broken total",
  {
    timeout: 300_000
  },
  async ([from, to]) => {
    const [place, copy] = [await scratchPlace(from), await scratchPlace(to)]
    const port = String(await freePort())
    const random = seededRandom(SEED)
    const tables = ["checking", "savings"]
    await onDatabase(place, `${create("checking", 100)}; ${create("savings", 100)}`)

    const running = new AbortController()
    const transfer = (own: (bound: number) => number) => {
      // Now and then it is of more rows than the carrier takes at a time.
      const rows = own(40) === 0 ? "true" : `id = ${1 + own(ACCOUNTS)}`
      const cents = 1 + own(9)
      const move = (sign: string) =>
        `UPDATE ${tables[own(tables.length)]} SET cents = cents ${sign} ${cents} WHERE ${rows}`
      return `BEGIN; ${move("-")}; ${move("+")}; COMMIT`
    }
    const writers = [1, 2].map(async (writer) => {
      for (const own = seededRandom(SEED * 10 + writer); !running.signal.aborted; await sleep(50)) {
        await onDatabase(place, transfer(own)).catch((error: Error) => {
          if (!/deadlock/.test(error.message)) throw error
        })
      }
    })
    const totals: Array<number> = []
    const reader = (async () => {
      for (; !running.signal.aborted; await sleep(30)) {
        const total = await readCopy(copy)
        if (total !== undefined) totals.push(total)
      }
    })()

    try {
      expect(await runCli(["capture", place, "--tables", "*", "--stream", "bank/all"])).toMatchObject({ code: 0 })
      const startServer = () => serveInTest("--store", place, "--port", port, "--audit-every", "off")
      const follow = () =>
        owned(startCli(["replicate", `http://127.0.0.1:${port}/bank/all`, "--into", copy, "--follow"]))
      let server = await startServer()
      let follower = follow()
      await until(() => totals.length > 0)
      await onDatabase(place, `BEGIN; ${create("bonds", 1)}; UPDATE savings SET cents = cents - 1; COMMIT`)
      tables.push("bonds")
      for (let kill = 0; kill < KILLS; kill++) {
        await sleep(500 + random(1500))
        await server.child.stop()
        server = await startServer()
        await sleep(random(1500))
        expect(await follower.stop()).toMatchObject({ code: null })
        follower = follow()
      }
      await until(() => totalOf(copy, tables).catch(() => undefined))
      const readsSoFar = totals.length
      await until(() => totals.length > readsSoFar + 20)
    } finally {
      running.abort()
      await Promise.all([...writers, reader])
    }
    expect(new Set(totals)).toEqual(new Set([TOTAL]))
    const rowsOf = (database: string) =>
      Promise.all(
        tables.map((table) =>
          onDatabase(database, `SELECT id, CAST(cents AS INTEGER) AS cents FROM ${table} ORDER BY id`)
        )
      )
    const balances = (rows: Awaited<ReturnType<typeof rowsOf>>) => rows.flat().map(({ cents }) => Number(cents)).join()
    const expected = balances(await rowsOf(place))
    await until(async () => balances(await rowsOf(copy)) === expected)
  }
)

import Sqlite from "better-sqlite3"
import { Client } from "pg"
import { expect, it, onTestFinished } from "vitest"
import { owned, scratchFile, serveInTest } from "../support/cleanup.js"
import { query } from "../support/postgres.js"
import { Child, listening, ROOT, startCli, until } from "../support/processes.js"
import { startReleased } from "../support/released.js"
import { scratchDatabase } from "../support/stores.js"

const ENTITIES = 1_000_000
const PER_PAGE = 10_000
const LAST_PAGE = ENTITIES / PER_PAGE - 1

/** Has the first release make a stream, and then fills it in SQL as that release would have, only sooner. */
const makeVersion1 = async (
  store: string,
  prefix: string,
  run: (statement: string) => Promise<Array<Record<string, unknown>>>
) => {
  const { child, url } = await listening(owned(await startReleased(["serve", "--port", "0", "--store", store])))
  await fetch(`${url}/a/b`, { method: "PUT" })
  await child.stop()
  const stream = JSON.parse(String((await run(`SELECT record FROM ${prefix}stream`))[0]!["record"]))
  const upTo = (count: number) =>
    `WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < ${count})`
  const boundary = "f".repeat(32)
  const body = prefix.includes(".") ? "'x'::bytea" : "x'78'"
  await run(`${upTo(ENTITIES)} INSERT INTO ${prefix}entity
    SELECT ${stream.id}, i / ${PER_PAGE}, 'id-' || (i + ${ENTITIES}), i, NULL, 1, 'PUT', 'a/b', NULL, NULL, ${body} FROM n`)
  await run(`${upTo(LAST_PAGE)} INSERT INTO ${prefix}page
    SELECT ${stream.id}, i, i * ${PER_PAGE}, ${PER_PAGE}, ${PER_PAGE}, (i + 1) * ${PER_PAGE} - 1, '${boundary}' FROM n`)
  const lastModified = ENTITIES - 1
  const newestPage = {
    id: LAST_PAGE,
    firstOffset: ENTITIES - PER_PAGE,
    count: PER_PAGE,
    bytes: PER_PAGE,
    lastModified,
    boundary
  }
  await run(
    `UPDATE ${prefix}stream SET record = '${JSON.stringify({ ...stream, newestPage, timeFloor: lastModified })}'`
  )
}

const expectWhole = async (store: string, count: () => Promise<unknown>) => {
  const { url } = await serveInTest("--store", store)
  const appended = await fetch(`${url}/a/b`, {
    method: "POST",
    headers: { "content-type": "application/octet-stream" },
    body: "y"
  })
  const middle = await (await fetch(`${url}/a/b?offset=${String(ENTITIES / 2).padStart(20, "0")}`)).text()
  expect([Number(appended.headers.get("stream-next-offset")), middle, Number(await count())]).toEqual([
    ENTITIES + 1,
    "x".repeat(PER_PAGE),
    ENTITIES + 1
  ])
}

it("a SQLite store of a million entities survives a kill in the middle of its migration", async () => {
  const file = scratchFile("store.db")
  const run = async (statement: string) => {
    const database = new Sqlite(file)
    const prepared = database.prepare<[], Record<string, unknown>>(statement)
    const rows = prepared.reader ? prepared.all() : (prepared.run(), [])
    return database.close() && rows
  }
  await makeVersion1(file, "datareplication_", run)
  const dieAtTrigger = `import Sqlite from "better-sqlite3"
    const { prepare } = Sqlite.prototype
    Sqlite.prototype.prepare = function(text) {
      if (text.startsWith("CREATE TRIGGER")) process.kill(process.pid, "SIGKILL")
      return prepare.call(this, text)
    }
    process.argv = ["node", "cli", "serve", "--port", "0", "--store", ${JSON.stringify(file)}]
    await import("${ROOT}dist/cli/main.js")`
  expect((await owned(new Child(process.execPath, ["--input-type=module", "-e", dieAtTrigger])).finished).code).toBe(
    null
  )
  expect(await run("SELECT version FROM datareplication_format")).toEqual([{ version: 1 }])
  await expectWhole(file, async () => (await run("SELECT count(*) AS n FROM datareplication_entity"))[0]!["n"])
})

it("a PostgreSQL store of a million entities survives a kill in the middle of its migration", async () => {
  const url = await scratchDatabase()
  const prefix = "datareplication.datareplication_"
  await makeVersion1(url, prefix, (statement) => query(url, statement))
  // The migration gets as far as altering this table.
  const holder = new Client(url).on("error", () => {})
  onTestFinished(() => holder.end())
  await holder.connect()
  await holder.query(`BEGIN; SELECT * FROM ${prefix}stream`)
  const migrating = owned(startCli(["serve", "--port", "0", "--store", url]))
  const waiting = "SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()"
  await until(async () => (await query(url, waiting)).length > 0)
  await migrating.stop()
  await holder.query("COMMIT")
  expect(await query(url, `SELECT version FROM ${prefix}format`)).toEqual([{ version: 1 }])
  await expectWhole(url, async () => (await query(url, `SELECT count(*) FROM ${prefix}entity`))[0]!["count"])
})

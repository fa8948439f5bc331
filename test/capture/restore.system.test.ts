// pg_restore under a running server with a follower. The user's rows arrive, and the copy ends equal to them.
import { join } from "node:path"
import { expect, it } from "vitest"
import { owned, scratchFile, serveInTest } from "../support/cleanup.js"
import { findPostgresTools, query } from "../support/postgres.js"
import { Child, runCli, startCli, until } from "../support/processes.js"
import { directly, onDatabase, scratchDatabase } from "../support/stores.js"

const ROWS = "SELECT id, name FROM item ORDER BY id"
const SUCCEEDED = { code: 0, stderr: "" }

const runTool = (name: string, ...args: Array<string>) => {
  const folder = process.env["TEST_POSTGRES_BIN"] || findPostgresTools()
  if (folder === undefined) throw new Error("this test needs pg_dump and pg_restore; see test/system/needs.ts")
  return owned(new Child(join(folder, name), args)).finished
}

const errorsIn = (stderr: string) => stderr.split("\n").filter((line) => line.startsWith("pg_restore: error"))

/** A captured table that is served and followed, and a dump from before its latest changes. */
const setUp = async () => {
  const place = await scratchDatabase()
  const dump = scratchFile("dump")
  const copy = scratchFile("copy.db")
  await query(
    place,
    "CREATE TABLE item (id integer PRIMARY KEY, name text); INSERT INTO item VALUES (1, 'a'), (2, 'b')"
  )
  expect(await runCli(["capture", place, "item"])).toMatchObject({ code: 0 })
  await query(place, "INSERT INTO item VALUES (3, 'c')")
  const server = await serveInTest("--audit-every", "off", "--store", place)
  const url = `${server.url}/public/item`
  const follower = owned(startCli(["replicate", url, "--into", copy, "--table", "item", "--columns", "--follow"]))

  const expectCopied = async () => {
    const table = await query(place, ROWS)
    const copied = () => onDatabase(copy, ROWS).catch(() => [])
    await until(async () => JSON.stringify(await copied()) === JSON.stringify(table), 20).catch(() => {})
    expect(await copied(), server.child.stdout + server.child.stderr + follower.stderr).toEqual(table)
  }
  /** The copy has the restored rows, and goes on following. */
  const expectFollowing = async () => {
    await expectCopied()
    await query(place, "INSERT INTO item VALUES (100, 'after')")
    await expectCopied()
    expect(await runCli(["capture", place, "item", "--check"])).toMatchObject({ code: 0, stdout: "" })
  }

  await expectCopied()
  expect(await runTool("pg_dump", "--format=custom", "--file", dump, directly(place))).toMatchObject(SUCCEEDED)
  await query(place, "DELETE FROM item WHERE id = 1; UPDATE item SET name = 'x'; INSERT INTO item VALUES (4, 'd')")
  await expectCopied()
  const restore = (...options: Array<string>) => runTool("pg_restore", "--dbname", directly(place), ...options, dump)
  return { dump, expectFollowing, place, restore, url }
}

it.for(["--clean", "--clean --if-exists --single-transaction"])(
  "a whole database is restored with %s",
  async (options) => {
    const { expectFollowing, restore } = await setUp()
    expect(await restore(...options.split(" "))).toMatchObject(SUCCEEDED)
    await expectFollowing()
  }
)

it("the user's schema alone is restored with --clean", async () => {
  const { expectFollowing, restore } = await setUp()
  expect(await restore("--clean", "--schema=public")).toMatchObject(SUCCEEDED)
  await expectFollowing()
})

it("a table that is restored with --clean, and so without its key, is stopped until it has one", async () => {
  const { expectFollowing, place, restore, url } = await setUp()
  expect(await restore("--clean", "--table=item")).toMatchObject(SUCCEEDED)
  await until(async () => /primary key/.test(await (await fetch(`${url}/position`)).text()), 20)
  await query(place, "ALTER TABLE item ADD PRIMARY KEY (id)")
  await expectFollowing()
})

it.for(["--data-only", "--data-only --disable-triggers"])("an emptied table is restored with %s", async (options) => {
  const { expectFollowing, place, restore } = await setUp()
  await query(place, "TRUNCATE item")
  expect(await restore("--table=item", ...options.split(" "))).toMatchObject(SUCCEEDED)
  await expectFollowing()
})

it("all data but the store's is restored", async () => {
  const { expectFollowing, place, restore } = await setUp()
  await query(place, "TRUNCATE item")
  const restored = await restore("--data-only", "--exclude-schema=datareplication", "--single-transaction")
  expect(restored).toMatchObject(SUCCEEDED)
  await expectFollowing()
})

// As with any table that has not been emptied, PostgreSQL refuses the rows that the store has already.
it.for(["--data-only", "--data-only --disable-triggers"])(
  "the store's own data does no harm with %s",
  async (options) => {
    const { expectFollowing, place, restore } = await setUp()
    await query(place, "TRUNCATE item")
    const { stderr } = await restore(...options.split(" "))
    expect(errorsIn(stderr).filter((line) => !/COPY failed for table "datareplication_.*duplicate key/.test(line)))
      .toEqual([])
    await expectFollowing()
  }
)

it("a whole dump's data that is restored into another database with an empty store is captured there", async () => {
  const { dump } = await setUp()
  const place = await scratchDatabase()
  const copy = scratchFile("copy.db")
  await query(place, "CREATE TABLE item (id integer PRIMARY KEY, name text)")
  const url = `${(await serveInTest("--audit-every", "off", "--store", place)).url}/public/item`
  const { stderr } = await runTool("pg_restore", "--dbname", directly(place), "--data-only", dump)
  // This database has no pending table yet.
  expect(errorsIn(stderr).filter((line) => !/datareplication_changes_.* does not exist/.test(line))).toEqual([])
  await query(place, "INSERT INTO item VALUES (100, 'after')")
  await until(async () => (await fetch(`${url}/position`)).ok, 20)
  const replicated = await runCli(["replicate", url, "--into", copy, "--table", "item", "--columns"])
  expect(replicated).toMatchObject({ code: 0 })
  expect(await onDatabase(copy, ROWS)).toEqual(await query(place, ROWS))
  await query(place, "INSERT INTO item VALUES (101, 'later')")
  await until(async () => /later/.test(await (await fetch(`${url}?offset=-1`)).text()), 20)
})

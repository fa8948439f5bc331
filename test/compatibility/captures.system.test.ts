// Captures that the second release has installed go on with their whole backlog, and their replicas without a reload.
import { expect, it } from "vitest"
import { KINDS, scratchPlace } from "../capture/captured.js"
import { owned, scratchFile, serveInTest } from "../support/cleanup.js"
import { numbers } from "../support/data.js"
import { listening, runCli, until } from "../support/processes.js"
import { runReleased, startReleased } from "../support/released.js"
import { onDatabase } from "../support/stores.js"

/** More than the carrier takes at a time. */
const BACKLOG = 5200
const TABLES = ["big", "some", "stopped"]

const succeeds = async (run: Promise<{ code: number | null; stderr: string }>) => {
  const { code, stderr } = await run
  expect(code, stderr).toBe(0)
}

/** A stream's whole feed, as `id:name` for a row and `-id` for a deletion. */
const feedOf = async (url: string) => {
  const entities: Array<string> = []
  for (let isWhole = false; !isWhole;) {
    const response = await fetch(`${url}?offset=${String(entities.length).padStart(20, "0")}`)
    const rows = await response.json() as Array<{ id: number; name?: string }>
    entities.push(...rows.map(({ id, name }) => name === undefined ? `-${id}` : `${id}:${name}`))
    isWhole = response.headers.has("stream-up-to-date")
  }
  return entities
}

const positionOf = async (url: string) => {
  const response = await fetch(`${url}/position`)
  return response.ok ? "ok" : response.text()
}

const snapshotOf = async (url: string) => (await (await fetch(`${url}/snapshot`)).json() as { id: string }).id

/** Three captures of the second release, and its server. */
const installOlder = async (kind: string) => {
  const place = await scratchPlace(kind)
  const run = (statements: string) => onDatabase(place, statements)
  if (kind === "PostgreSQL") await run("CREATE EXTENSION citext")
  const caseless = kind === "SQLite" ? "TEXT COLLATE NOCASE" : "citext"
  for (const table of TABLES) {
    await run(
      `CREATE TABLE t_${table} (id INTEGER PRIMARY KEY, name ${caseless}); INSERT INTO t_${table} VALUES (0, 'tea')`
    )
    const filter = table === "some" ? ["--where", "name = 'TEA'"] : []
    await succeeds(runReleased(["capture", place, `t_${table}`, "--stream", `a/${table}`, ...filter], "", "second"))
  }
  const old = await listening(owned(await startReleased(["serve", "--port", "0", "--store", place], "", "second")))
  return { old, place, run }
}

const removeOneTrigger = async (kind: string, run: (statement: string) => ReturnType<typeof onDatabase>) => {
  if (kind === "PostgreSQL") return run("ALTER TABLE t_stopped DISABLE TRIGGER USER")
  const [trigger] = await run(
    "SELECT name FROM sqlite_master WHERE tbl_name = 't_stopped' AND name LIKE '%after_insert'"
  )
  return run(`DROP TRIGGER ${trigger!["name"]}`)
}

const OLDER_OBJECTS = {
  SQLite:
    "SELECT name FROM sqlite_master WHERE name GLOB 'datareplication_pending_*' OR name GLOB 'datareplication_notes_*'",
  PostgreSQL: `SELECT proname FROM pg_proc WHERE proname ~ '^datareplication_capture_'
      OR (proname ~ '^datareplication_' AND prosecdef AND has_function_privilege('public', oid, 'EXECUTE'))
    UNION ALL SELECT tablename FROM pg_tables WHERE tablename ~ '^datareplication_pending_'`
}

for (const kind of KINDS) {
  it.for(["serve", "capture"])(`captures on ${kind} go on from the second release under %s`, async (command) => {
    const { old, place, run } = await installOlder(kind)
    const replica = scratchFile("replica.db")
    await run("INSERT INTO t_big VALUES (-1, 'carried')")
    await succeeds(runReleased(["replicate", `${old.url}/a/big`, "--into", replica], "", "second"))
    // A reload would remove this.
    await onDatabase(replica, "INSERT INTO replica VALUES ('witness', 'a/b', x'00')")
    const snapshots = (url: string) => Promise.all(["big", "some"].map((name) => snapshotOf(`${url}/a/${name}`)))
    const snapshotsBefore = await snapshots(old.url)
    await removeOneTrigger(kind, run)
    await until(async () => await positionOf(`${old.url}/a/stopped`) !== "ok")
    await old.child.stop()
    await run(`WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${BACKLOG})
        INSERT INTO t_big SELECT i, 'new' FROM n;
      UPDATE t_big SET name = 'first' WHERE id = 1; UPDATE t_big SET name = 'second' WHERE id = 1;
      DELETE FROM t_big WHERE id = 2;
      INSERT INTO t_some VALUES (1, 'Tea'), (2, 'milk'); UPDATE t_some SET name = 'milk' WHERE id = 0;
      INSERT INTO t_stopped VALUES (1, 'unseen')`)

    const captureStopped = () => succeeds(runCli(["capture", place, "t_stopped", "--stream", "a/stopped"]))
    if (command === "capture") {
      await captureStopped()
      expect(await run(OLDER_OBJECTS[kind])).toEqual([])
    }
    const { url } = await serveInTest("--audit-every", "off", "--store", place)
    await run("INSERT INTO t_some VALUES (3, 'tEA'), (4, 'milk')")
    if (command === "serve") {
      await until(async () => /run capture again/.test(await positionOf(`${url}/a/stopped`)))
      await captureStopped()
    }
    await until(async () => (await run(OLDER_OBJECTS[kind])).length === 0)
    for (const table of TABLES) await until(async () => await positionOf(`${url}/a/${table}`) === "ok")
    await run("INSERT INTO t_some VALUES (5, 'teA'), (6, 'milk'); DELETE FROM t_big WHERE id = 3")
    await succeeds(runCli(["replicate", `${url}/a/big`, "--into", replica]))

    const backlog = [...numbers(BACKLOG, 1).map((id) => `${id}:new`), "1:first", "1:second", "-2"]
    expect(await feedOf(`${url}/a/big`)).toEqual(["-1:carried", ...backlog, "-3"])
    await until(async () => (await feedOf(`${url}/a/some`)).includes("5:teA"))
    expect(await feedOf(`${url}/a/some`)).toEqual(["1:Tea", "-0", "3:tEA", "5:teA"])
    expect(await snapshots(url)).toEqual(snapshotsBefore)
    expect(await onDatabase(replica, "SELECT count(*) AS n FROM replica")).toEqual([{ n: BACKLOG + 1 }])
    await succeeds(runCli(["capture", place, "t_stopped", "--stream", "a/stopped", "--check"]))
  })

  it(`a server of the second release that is still running on ${kind} is refused, and harms no capture`, async () => {
    const { old, place, run } = await installOlder(kind)
    const { url } = await serveInTest("--audit-every", "off", "--store", place)
    for (const id of numbers(20, 1)) {
      await run(`INSERT INTO t_big VALUES (${id}, 'new')`)
      await positionOf(`${old.url}/a/big`)
    }
    await until(async () => (await run(OLDER_OBJECTS[kind])).length === 0)
    await run("INSERT INTO t_big VALUES (21, 'new')")
    expect(await positionOf(`${old.url}/a/big`)).not.toBe("ok")
    expect((await fetch(`${old.url}/a/other`, { method: "PUT" })).status).toBe(500)
    await until(() => /newer format; upgrade/.test(old.child.stdout + old.child.stderr))
    await until(async () => await positionOf(`${url}/a/big`) === "ok")
    expect(await feedOf(`${url}/a/big`)).toEqual(numbers(21, 1).map((id) => `${id}:new`))
    expect(await runReleased(["capture", place, "t_big", "--stream", "a/big"], "", "second")).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/format version 3.*upgrade/)
    })
  })
}

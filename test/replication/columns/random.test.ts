// Changes types and columns at both ends, kills and restores, and compares the tables with SQL that owes nothing to `verify`.
import Sqlite from "better-sqlite3"
import { copyFileSync, rmSync } from "node:fs"
import { setTimeout as sleep } from "node:timers/promises"
import { expect, inject, it } from "vitest"
import { KINDS, scratchPlace } from "../../capture/captured.js"
import { owned, serveInTest } from "../../support/cleanup.js"
import { seededRandom } from "../../support/data.js"
import { query } from "../../support/postgres.js"
import { freePort, runCli, startCli, until } from "../../support/processes.js"
import { onDatabase } from "../../support/stores.js"

const SEED = Number(process.env["FUZZ_SEED"] ?? 1)
const ROUNDS = Number(process.env["COPY_ROUNDS"] ?? 1)
/** Rows up to this ID are never deleted, so what a user has added to them must survive. */
const LASTING = 5

const isPostgres = (place: string) => place.startsWith("postgres:")
const nameOf = (url: string) => new URL(url).pathname.slice(1)

/** Copies a whole database that nothing of ours is using. */
const copyDatabase = async (from: string, to: string) => {
  if (isPostgres(from)) {
    await query(
      inject("databaseUrl"),
      `SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = '${nameOf(from)}'`
    )
    await query(inject("databaseUrl"), `DROP DATABASE ${nameOf(to)} WITH (FORCE)`)
    await query(inject("databaseUrl"), `CREATE DATABASE ${nameOf(to)} TEMPLATE ${nameOf(from)}`)
    return
  }
  const database = new Sqlite(from)
  database.pragma("wal_checkpoint(TRUNCATE)")
  database.close()
  for (const ending of ["-wal", "-shm"]) rmSync(to + ending, { force: true })
  copyFileSync(from, to)
}

const columnsOf = async (place: string) => {
  const catalog = isPostgres(place)
    ? "SELECT column_name AS name, data_type AS type FROM information_schema.columns WHERE table_name = 'item' ORDER BY ordinal_position"
    : "SELECT name, type FROM pragma_table_info('item')"
  return (await onDatabase(place, catalog)).map(({ name, type }) => ({ name: String(name), type: String(type) }))
}

it.for(KINDS)(
  "random changes of types and columns at a %s source and at both kinds of copy",
  { timeout: 600_000 },
  async (kind) => {
    const random = seededRandom(SEED)
    const [source, sourceBackup] = [await scratchPlace(kind), await scratchPlace(kind)]
    const port = String(await freePort())
    const url = `http://127.0.0.1:${port}/a/b`
    const capture = async () =>
      expect(await runCli(["capture", source, "item", "--stream", "a/b"])).toMatchObject({ code: 0 })
    const follow = (place: string) =>
      owned(startCli(["replicate", url, "--into", place, "--table", "item", "--columns", "--strict", "--follow"]))
    await onDatabase(
      source,
      `CREATE TABLE item (id INTEGER PRIMARY KEY, place INTEGER, amount INTEGER);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 200) INSERT INTO item SELECT i, i, i FROM n`
    )
    await capture()
    let server = await serveInTest("--store", source, "--port", port)
    const copies = await Promise.all(KINDS.map(async (each) => {
      const place = await scratchPlace(each)
      return { place, backup: await scratchPlace(each), follower: follow(place) }
    }))

    let serial = 1000
    const write = async () => {
      const extra = (await columnsOf(source)).slice(3).map(({ name }) => `, ${name} = 'v' || (id + ${serial})`).join("")
      serial++
      await onDatabase(
        source,
        `BEGIN;
      DELETE FROM item WHERE id = ${LASTING + 1 + random(200)};
      INSERT INTO item (id, place) VALUES (${serial}, ${serial});
      UPDATE item SET place = 201 - place WHERE place <= 200;
      UPDATE item SET amount = '${random(1000)}'${extra} WHERE id % 7 = ${random(7)};
      COMMIT`
      )
    }
    const converge = async (after: string) => {
      await write()
      const columns = (await columnsOf(source)).map(({ name }) => `CAST(${name} AS TEXT) AS ${name}`)
      const rows = `SELECT ${columns} FROM item ORDER BY item.id`
      const wanted = await onDatabase(source, rows)
      for (const { follower, place } of copies) {
        const isEqual = async () =>
          JSON.stringify(await onDatabase(place, rows).catch(() => [])) === JSON.stringify(wanted)
        await until(async () => !follower.isRunning || await isEqual()).catch(() => {})
        expect(await onDatabase(place, rows), `after ${after}: ${follower.stderr}`).toEqual(wanted)
      }
    }
    const atCopies = (statements: string) => Promise.all(copies.map(({ place }) => onDatabase(place, statements)))
    const addOwnThings = () =>
      atCopies(
        `UPDATE item SET mine = 'kept'; DELETE FROM note; INSERT INTO note SELECT id FROM item WHERE id <= ${LASTING}`
      )
    const whileStopped = (work: (copy: typeof copies[number]) => Promise<unknown>) =>
      Promise.all(copies.map(async (copy) => {
        await sleep(random(100))
        await copy.follower.stop()
        await work(copy)
        copy.follower = follow(copy.place)
      }))
    const whileServerStopped = async (work: () => Promise<unknown>) => {
      await server.child.stop()
      await work()
      server = await serveInTest("--store", source, "--port", port)
    }
    const changeType = async (type: string, value: string) => {
      const columns = (await columnsOf(source)).map((column) =>
        `${column.name} ${column.name === "amount" ? type : column.type}`
      )
      await onDatabase(
        source,
        isPostgres(source)
          ? `ALTER TABLE item ALTER amount TYPE ${type} USING amount::numeric::${type}; UPDATE item SET amount = '${value}' WHERE id = 1`
          : `BEGIN; CREATE TABLE next (${columns}, PRIMARY KEY (id)); INSERT INTO next SELECT * FROM item; DROP TABLE item;
          ALTER TABLE next RENAME TO item; UPDATE item SET amount = '${value}' WHERE id = 1; COMMIT`
      )
      await capture()
    }

    await converge("the first load")
    await atCopies(`CREATE UNIQUE INDEX one_a_place ON item (place); ALTER TABLE item ADD mine TEXT;
    CREATE TABLE note (item BIGINT REFERENCES item ON DELETE CASCADE)`)
    await addOwnThings()
    await whileStopped(({ backup, place }) => copyDatabase(place, backup))
    await whileServerStopped(() => copyDatabase(source, sourceBackup))

    const steps: Record<string, () => Promise<unknown>> = {
      "a wider type at the source": () => changeType("BIGINT", "9007199254740993"),
      "text at the source": () => changeType("TEXT", "007"),
      "a new column at the source": () => onDatabase(source, `ALTER TABLE item ADD extra${serial} TEXT DEFAULT 'old'`),
      "a lost column at the copies": () => atCopies("ALTER TABLE item DROP COLUMN amount"),
      "another type at the copies": () =>
        atCopies("BEGIN; ALTER TABLE item DROP COLUMN amount; ALTER TABLE item ADD amount VARCHAR(40); COMMIT"),
      "lost rows and a kill": () =>
        whileStopped(({ place }) => onDatabase(place, `DELETE FROM item WHERE id > ${LASTING + random(100)}`)),
      "a restore of the copies": () => whileStopped(({ backup, place }) => copyDatabase(backup, place)),
      "a restore of the source": () => whileServerStopped(() => copyDatabase(sourceBackup, source))
    }
    for (let round = 0; round < ROUNDS; round++) {
      const shuffled = Object.entries(steps).map((step) => ({ step, place: random(1000) })).toSorted((a, b) =>
        a.place - b.place
      )
      for (const { step: [name, run] } of shuffled) {
        await write()
        await run()
        if (random(3) === 0) await whileStopped(async () => {})
        await converge(name)
      }
    }
    for (const { place } of copies) {
      const own = await onDatabase(place, "SELECT mine FROM item JOIN note ON note.item = item.id")
      expect(own).toEqual(Array.from({ length: LASTING }, () => ({ mine: "kept" })))
    }
  }
)

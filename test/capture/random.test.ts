import { setTimeout as sleep } from "node:timers/promises"
import { expect, it } from "vitest"
import { owned, serveInTest } from "../support/cleanup.js"
import { seededRandom } from "../support/data.js"
import { freePort, runCli, startCli, until } from "../support/processes.js"
import { onDatabase } from "../support/stores.js"
import { KINDS, scratchPlace } from "./captured.js"

const SEED = Number(process.env["FUZZ_SEED"] ?? 1)
const KILLS = Number(process.env["CAPTURE_KILLS"] ?? 2)
const WRITERS = 3
const LEVELS = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]
const ROWS = "SELECT CAST(id AS TEXT) AS key, tag, CAST(n AS TEXT) AS n FROM products ORDER BY id"

/** A transaction of a few statements, which may well break a constraint or deadlock. */
const transactionOf = (random: (bound: number) => number, isSqlite: boolean) => {
  const id = () => random(300)
  const row = () => `(${id()}, 't${random(600)}', ${random(1000)}000000000000001)`
  const kinds = [
    () => `INSERT INTO products VALUES ${row()} ON CONFLICT (id) DO UPDATE SET n = excluded.n`,
    () => `INSERT INTO products VALUES ${row()}, ${row()} ON CONFLICT DO NOTHING`,
    () => `UPDATE products SET n = n + 1 WHERE id % 50 = ${random(50)} AND id < 1000`,
    () => `UPDATE products SET id = ${id()} WHERE id = ${id()}`,
    () => `DELETE FROM products WHERE id = ${id()}`,
    () => `SAVEPOINT s; DELETE FROM products WHERE id < ${id()}; ROLLBACK TO s`,
    () => isSqlite ? `REPLACE INTO products VALUES ${row()}` : `UPDATE products SET tag = NULL WHERE id = ${id()}`
  ]
  const begin = isSqlite ? "BEGIN" : `BEGIN ISOLATION LEVEL ${LEVELS[random(LEVELS.length)]}`
  return `${begin}; ${Array.from({ length: 1 + random(4) }, () => kinds[random(kinds.length)]!()).join("; ")}; ${
    random(8) ? "COMMIT" : "ROLLBACK"
  }`
}

it.for(KINDS)("random SQL on %s, with kills of every command, ends in equal copies on both databases", {
  timeout: 600_000
}, async (kind) => {
  const place = await scratchPlace(kind)
  const copies = await Promise.all(KINDS.map(scratchPlace))
  const port = String(await freePort())
  const url = `http://127.0.0.1:${port}/${kind === "SQLite" ? "main" : "public"}/products`
  const random = seededRandom(SEED)
  await onDatabase(
    place,
    `CREATE TABLE products (id INTEGER PRIMARY KEY, tag TEXT UNIQUE, n BIGINT);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 20000) INSERT INTO products SELECT i, NULL, i FROM n`
  )
  let commits = 0
  const writing = new AbortController()
  const writers = Array.from({ length: WRITERS }, async (_, writer) => {
    for (const own = seededRandom(SEED * 10 + writer); !writing.signal.aborted; await sleep(60)) {
      await onDatabase(place, transactionOf(own, kind === "SQLite")).then(() => commits++, (error: Error) => {
        if (!/unique|deadlock|could not serialize/i.test(error.message)) throw error
      })
    }
  })
  const streams = `${kind === "SQLite" ? "" : "datareplication."}datareplication_stream`
  const streamIs = (pattern: string) =>
    until(() =>
      onDatabase(place, `SELECT 1 FROM ${streams} WHERE record LIKE '%${pattern}%'`).then(
        (rows) => rows.length,
        () => 0
      )
    )
  const replicate = (into: string) => ["replicate", url, "--into", into, "--table", "products", "--columns"]

  const killed = owned(startCli(["capture", place, "products"]))
  await streamIs("isCaptured")
  await sleep(random(150))
  await killed.stop()
  expect(await runCli(["capture", place, "products"])).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/keeps all history/)
  })
  let server = await serveInTest("--audit-every", "off", "--store", place, "--port", port)
  const follow = (into: string) => owned(startCli([...replicate(into), "--follow"]))
  const followers = copies.map(follow)
  for (let kill = 0; kill < KILLS; kill++) {
    await sleep(1000 + random(1500))
    await server.child.stop()
    server = await serveInTest("--audit-every", "off", "--store", place, "--port", port)
    await sleep(random(1500))
    expect(await followers[kill % 2]!.stop()).toMatchObject({ code: null })
    followers[kill % 2] = follow(copies[kill % 2]!)
  }
  writing.abort()
  await Promise.all(writers)
  const table = await onDatabase(place, ROWS)
  for (const copy of copies) {
    await until(async () => JSON.stringify(await onDatabase(copy, ROWS).catch(() => [])) === JSON.stringify(table))
      .catch(() => {})
    expect(await onDatabase(copy, ROWS)).toEqual(table)
  }
  expect([commits > 50, (await runCli(["capture", place, "products", "--drop"])).stdout]).toEqual([
    true,
    `{"dropped":true}\n`
  ])
})

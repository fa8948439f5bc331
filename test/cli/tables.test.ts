import { expect, it } from "vitest"
import { scratchFile, serveInTest } from "../support/cleanup.js"
import { runCli } from "../support/processes.js"
import { onDatabase } from "../support/stores.js"

it("replicate copies the tables that are picked, strictly unless told otherwise, and verify names a difference's table", async () => {
  const [source, copy] = [scratchFile("shop.db"), scratchFile("copy.db")]
  await onDatabase(
    source,
    `CREATE TABLE orders (id INTEGER PRIMARY KEY, code TEXT); INSERT INTO orders VALUES (1, '007');
     CREATE TABLE order_lines (id INTEGER PRIMARY KEY); INSERT INTO order_lines VALUES (1); CREATE TABLE users (id INTEGER PRIMARY KEY)`
  )
  await onDatabase(copy, "CREATE TABLE orders (id INTEGER PRIMARY KEY, code INTEGER)")
  await runCli(["capture", source, "--tables", "*", "--stream", "shop/all"])
  const url = `${(await serveInTest("--store", source)).url}/shop/all`
  const replicate = (...flags: Array<string>) =>
    runCli(["replicate", url, "--into", copy, "--tables", "order*", ...flags])

  expect(await replicate()).toMatchObject({ code: 1, stderr: expect.stringContaining("code") })
  expect(await replicate("--lenient")).toMatchObject({ code: 0, stderr: expect.stringContaining("code") })
  const tables = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT GLOB 'datareplication_*' ORDER BY 1"
  expect(await onDatabase(copy, tables)).toEqual([{ name: "order_lines" }, { name: "orders" }])

  await onDatabase(copy, "INSERT INTO order_lines VALUES (2)")
  const { code, stdout } = await runCli(["verify", url, "--replica", copy])
  const differences = stdout.trim().split("\n").map((line): unknown => JSON.parse(line))
  expect(code).toBe(1)
  expect(differences).toContainEqual(expect.objectContaining({ table: "order_lines", key: "2", problem: "extra" }))
})

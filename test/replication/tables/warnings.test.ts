import { expect, it } from "vitest"
import { scratchPlace } from "../../capture/captured.js"
import { serveInTest } from "../../support/cleanup.js"
import { runCli } from "../../support/processes.js"
import { onDatabase } from "../../support/stores.js"

it.for(
  [
    ["SQLite", `mail TEXT CHECK (mail <> 'x' COLLATE RTRIM) COLLATE "nocase", note TEXT COLLATE BINARY`, ["mail"]],
    ["PostgreSQL", "mail CHAR(5), note TEXT, ip INET, born DATE", ["mail", "ip"]]
  ] as const
)("a copy from %s names the columns that compare otherwise, and one that has gone", async ([kind, columns, named]) => {
  const [source, copy] = [await scratchPlace(kind), await scratchPlace("SQLite")]
  await onDatabase(
    source,
    `CREATE TABLE t (id INTEGER PRIMARY KEY, ${columns}); INSERT INTO t (id, note) VALUES (1, 'a')`
  )
  await runCli(["capture", source, "--tables", "t", "--stream", "a/b"])
  const url = `${(await serveInTest("--store", source)).url}/a/b`
  const warnings = async () => (await runCli(["replicate", url, "--into", copy])).stderr
  expect(Array.from((await warnings()).matchAll(/The column "(\w+)"/g), ([, name]) => name)).toEqual(named)
  await onDatabase(source, "ALTER TABLE t RENAME COLUMN note TO remark")
  expect(await warnings()).toMatch(/dropped or renamed its column "note"/)
})

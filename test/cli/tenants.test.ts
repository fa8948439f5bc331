import { expect, it } from "vitest"
import { scratchFile, serveInTest } from "../support/cleanup.js"
import { runCli } from "../support/processes.js"
import { onDatabase } from "../support/stores.js"

it("captures a bucket, copies one tenant's tables, and checks and drops the capture by its bucket", async () => {
  const [source, copy] = [scratchFile("app.db"), scratchFile("copy.db")]
  await onDatabase(
    source,
    `CREATE TABLE docs (id INTEGER PRIMARY KEY, org INTEGER); INSERT INTO docs VALUES (1, 7), (2, 8);
     CREATE TABLE plans (id INTEGER PRIMARY KEY)`
  )
  const capture = (...flags: Array<string>) => runCli(["capture", source, "--bucket", "app", ...flags])
  const all = ["--tables", "*", "--partition-by", "org"]
  expect(await capture(...all)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`"plans" has no column "org"`)
  })
  expect(JSON.parse((await capture(...all, "--except", "plans")).stdout)).toMatchObject({
    stream: "app/*",
    seededRows: 2
  })
  expect(JSON.parse((await capture("--retain", "1h")).stdout)).toMatchObject({ retainSeconds: 3600 })

  const url = `${(await serveInTest("--store", source)).url}/app/7`
  await runCli(["replicate", url, "--into", copy])
  await onDatabase(source, "UPDATE docs SET org = 15 - org")
  expect(await capture("--check")).toMatchObject({ code: 0, stdout: "" })
  await runCli(["replicate", url, "--into", copy])
  expect(await onDatabase(copy, "SELECT * FROM docs")).toEqual([{ id: 2, org: 7 }])
  expect(JSON.parse((await capture("--drop")).stdout)).toEqual({ dropped: true })
})

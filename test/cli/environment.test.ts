import { expect, it } from "vitest"
import { owned, scratchFile } from "../support/cleanup.js"
import { listening, runCli, startCli } from "../support/processes.js"
import { onDatabase } from "../support/stores.js"

it("takes every database from the environment", async () => {
  const env = { SOURCE: scratchFile("source.db"), COPY: scratchFile("copy.db") }
  await onDatabase(env.SOURCE, "CREATE TABLE items (id INTEGER PRIMARY KEY)")
  await onDatabase(env.SOURCE, "INSERT INTO items VALUES (7)")
  expect(await runCli(["capture", "env:SOURCE", "items", "--stream", "a/b"], "", env)).toMatchObject({ code: 0 })
  const { child, url } = await listening(owned(startCli(["serve", "--port", "0", "--store", "env:SOURCE"], env)))
  expect(await runCli(["replicate", `${url}/a/b`, "--into", "env:COPY"], "", env)).toMatchObject({ code: 0 })
  expect(await onDatabase(env.COPY, "SELECT key FROM replica")).toEqual([{ key: "7" }])
  expect(await runCli(["verify", `${url}/a/b`, "--replica", "env:COPY"], "", env)).toMatchObject({ code: 0 })
  expect(child.stderr).toContain(env.SOURCE)
})

it.each([
  ["env:NOT_THERE", "the environment variable NOT_THERE is not set"],
  ["env:BLANK", "the environment variable BLANK is empty"],
  ["env:postgres://me:hunter2@127.0.0.1/db", "env: takes the name of a variable"],
  ["env:PASSWORD", "env:PASSWORD holds neither"]
])("refuses %s, and prints no secret", async (place, message) => {
  const { code, stderr, stdout } = await runCli(["capture", place, "items"], "", { BLANK: " ", PASSWORD: "hunter2" })
  expect(code).not.toBe(0)
  expect(stderr).toContain(message)
  expect(stdout + stderr).not.toContain("hunter2")
})

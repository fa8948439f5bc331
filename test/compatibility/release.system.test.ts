import Sqlite from "better-sqlite3"
import { Offset } from "effect-datareplication"
import { expect, it } from "vitest"
import { owned, scratchFile, serveInTest } from "../support/cleanup.js"
import { JSON_TYPE, numbers } from "../support/data.js"
import { listening, runCli } from "../support/processes.js"
import { runReleased, startReleased } from "../support/released.js"
import { scratchDatabase } from "../support/stores.js"

const records = (from: number, count: number) =>
  Array.from({ length: count }, (_, index) => JSON.stringify({ id: from + index })).join("\n")

const ask = (file: string, statement: string) => {
  const database = new Sqlite(file)
  try {
    return database.prepare(statement).pluck().get()
  } finally {
    database.close()
  }
}

/** A row that the source lacks, which only a reload would remove. */
const plantWitness = (file: string) => ask(file, "INSERT INTO replica VALUES ('witness', 'a/b', x'00') RETURNING key")
const rowsIn = (file: string) => ask(file, "SELECT count(*) FROM replica")

it.for(["SQLite", "PostgreSQL"])(
  "a %s store and its replicas go on from the first release, whose running node can no longer change it",
  async (kind) => {
    const store = [
      "--store",
      kind === "SQLite" ? scratchFile("store.db") : await scratchDatabase(),
      "--max-page-entities",
      "2"
    ]
    // The replicas that the first release hands to this one, that it keeps, and that it never touches.
    const [upgraded, kept, recent] = [scratchFile("upgraded.db"), scratchFile("kept.db"), scratchFile("recent.db")]
    const old = `${(await listening(owned(await startReleased(["serve", "--port", "0", ...store])))).url}/a/b`
    const succeeds = async (run: Promise<{ code: number | null; stderr: string }>) =>
      expect(await run).toMatchObject({ code: 0, stderr: "" })

    await succeeds(runCli(["publish", old, "--key", "id"], records(0, 5)))
    await succeeds(runCli(["compact", old, "--trim"]))
    await succeeds(runReleased(["publish", old, "--key", "id"], records(5, 2)))
    // Each client against the released server.
    await Promise.all([
      succeeds(runReleased(["replicate", old, "--into", upgraded])),
      succeeds(runReleased(["replicate", old, "--into", kept])),
      succeeds(runCli(["replicate", old, "--into", recent]))
    ])
    for (const file of [upgraded, kept, recent]) plantWitness(file)

    const url = `${(await serveInTest(...store)).url}/a/b`
    const append = { method: "POST", headers: { "content-type": "application/json" }, body: "1" }
    const refused = [
      await fetch(old, append),
      await fetch(old, { method: "DELETE" }),
      await fetch(`${old}/snapshot`, { method: "POST" })
    ]
    expect([...refused, await fetch(`${old}/feed`)].map(({ status }) => status)).toEqual([500, 500, 500, 200])

    await succeeds(runCli(["publish", url, "--key", "id"], records(7, 70)))
    await Promise.all([
      succeeds(runCli(["replicate", url, "--into", upgraded])),
      succeeds(runReleased(["replicate", url, "--into", kept])),
      succeeds(runCli(["replicate", url, "--into", recent])),
      succeeds(runReleased(["verify", `${url}/feed`]))
    ])
    expect([upgraded, kept, recent].map(rowsIn)).toEqual([78, 78, 78])
    const { code, stdout } = await runCli(["verify", url, "--replica", upgraded])
    expect([code, JSON.parse(stdout)]).toMatchObject([1, { key: "witness", problem: "extra" }])
    expect(await runReleased(["serve", "--port", "0", ...store])).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/format version 3.*upgrade/)
    })
  }
)

it.for(["memory", "SQLite", "PostgreSQL"])(
  "each release reads a snapshot of compressed pages from %s",
  async (kind) => {
    const stores: Record<string, () => string | Promise<string>> = {
      memory: () => "memory",
      SQLite: () => scratchFile("store.db"),
      PostgreSQL: scratchDatabase
    }
    const server = await serveInTest("--store", await stores[kind]!(), "--max-page-entities", "20")
    const url = `${server.url}/a/b`
    const input = numbers(400).map((id) => JSON.stringify({ id, note: "text ".repeat(20) })).join("\n")
    await runCli(["publish", url, "--key", "id"], input)
    await runCli(["compact", url])
    const { pages } = await (await fetch(`${url}/snapshot`)).json() as { pages: [string] }
    expect(
      (await fetch(pages[0], { method: "HEAD", headers: { "accept-encoding": "gzip" } })).headers.get(
        "content-encoding"
      )
    ).toBe("gzip")
    for (const release of ["first", "second"] as const) {
      const { stdout } = await runReleased(["snapshot", `${url}/snapshot`], "", release)
      expect(stdout.trim().split("\n")).toHaveLength(400)
    }
  }
)

it.for(["SQLite", "PostgreSQL"])("a running server of the second release skips no run in a %s store", async (kind) => {
  const store = kind === "SQLite" ? scratchFile("store.db") : await scratchDatabase()
  const old = await listening(owned(await startReleased(["serve", "--port", "0", "--store", store], "", "second")))
  await runReleased(["publish", `${old.url}/a/b`], records(0, 2), "second")
  const url = `${(await serveInTest("--store", store)).url}/a/b`
  const append = (ids: Array<string>) => fetch(url, { method: "POST", headers: JSON_TYPE, body: `[${ids.join(",")}]` })
  await append(numbers(8, 2))
  for (const id of numbers(12, 10)) await append([id])

  // The older server checks a position by reading one entity, which it must not take from the rows after the run.
  const entities = (await runCli(["feed", `${url}/feed`])).stdout.trim().split("\n").map((line) => JSON.parse(line))
  expect(entities).toHaveLength(22)
  const position = `feed?offset=${Offset.fromCount(4)}&after=${entities[3].contentId}`
  const answers = await Promise.all([fetch(`${old.url}/a/b/${position}`), fetch(`${url}/${position}`)])
  expect(answers.map(({ status }) => status)).toEqual([500, 200])
})

it.for(["SQLite", "PostgreSQL"])("a %s store and its replica go on from the second release", async (kind) => {
  const store = kind === "SQLite" ? scratchFile("store.db") : await scratchDatabase()
  const replica = scratchFile("replica.db")
  const old = await listening(owned(await startReleased(["serve", "--port", "0", "--store", store], "", "second")))
  await runReleased(["publish", `${old.url}/a/b`, "--key", "id"], records(0, 5), "second")
  await runReleased(["replicate", `${old.url}/a/b`, "--into", replica], "", "second")
  await old.child.stop()
  plantWitness(replica)

  const url = `${(await serveInTest("--store", store)).url}/a/b`
  await runCli(["publish", url, "--key", "id"], records(5, 2))
  expect(await runCli(["replicate", url, "--into", replica])).toMatchObject({ code: 0, stderr: "" })
  expect(rowsIn(replica)).toBe(8)
})

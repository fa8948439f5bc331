import { expect, it } from "@effect/vitest"
import Sqlite from "better-sqlite3"
import { Compaction } from "effect-datareplication"
import { layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { setTimeout as sleep } from "node:timers/promises"
import { clients } from "../support/app.js"
import { owned, scratchFile, serveInTest } from "../support/cleanup.js"
import { numbers, readSnapshot, seededRandom } from "../support/data.js"
import { Child, CLI, freePort, listening, runCli, startCli, until } from "../support/processes.js"
import { sqliteStore } from "../support/stores.js"
import { contentIdsIn, startWriters } from "./writers.js"

it.live.each(
  [
    ["publish", "FeedEntityRepository.append", 2, 1],
    ["assignment", "FeedEntityRepository.savePageAssignments", 2, 2],
    ["a snapshot", "SnapshotRepository.savePart", 2, 1],
    ["compaction", "SnapshotRepository.savePart", 6, 2],
    ["trimming", "FeedEntityIndex.remove", 2, 2]
  ] as const
)("SIGKILL during %s loses nothing that was acknowledged", ([, operation, nth, batches]) =>
  Effect.gen(function*() {
    const file = scratchFile("store.db")
    const victim = owned(new Child(process.execPath, ["test/faults/victim.mjs", file, operation, String(nth)]))
    expect(yield* Effect.promise(() => victim.finished)).toEqual({
      code: null,
      stdout: numbers(batches).map((n) => `${n}\n`).join(""),
      stderr: ""
    })
    const records = yield* Effect.zipRight(Compaction.run("a/b"), readSnapshot("http://test/a/b/snapshot")).pipe(
      Effect.provide(Layer.provideMerge(Layer.provide(clients(), layerInProcess()), sqliteStore(file)))
    )
    expect(Object.keys(records)).toEqual(numbers(batches * 10))
  }))

it("a replica ends equal to its source while both sides are killed, compacted and trimmed", async () => {
  const [store, replica, port, random] = [
    scratchFile("store.db"),
    scratchFile("replica.db"),
    await freePort(),
    seededRandom(9)
  ]
  const startServer = () =>
    serveInTest(
      "--store",
      store,
      "--port",
      `${port}`,
      "--max-page-entities",
      "20",
      "--compact-every",
      "300ms",
      "--trim",
      "--snapshot-grace",
      "1s"
    )
  let server = await startServer()
  const url = `${server.url}/a/b`
  const startReplica = () => owned(startCli(["replicate", url, "--into", replica, "--follow"]))
  await fetch(url, { method: "PUT" })
  let follower = startReplica()
  const writers = startWriters([url], 4)
  for (let round = 0; round < 6; round++) {
    const before = writers.total()
    await until(() => writers.total() > before + 50)
    await sleep(random(1200))
    if (round % 2 === 0) server = await server.child.stop().then(startServer)
    else follower = await follower.stop().then(startReplica)
  }
  const written = (await writers.stop()).flat()
  await fetch(url, { method: "POST", headers: { "stream-closed": "true" } })
  expect(await follower.finished).toMatchObject({ code: 0 })

  const database = new Sqlite(replica)
  const copied = database.prepare<[], Buffer>("SELECT body FROM replica").pluck().all().flatMap((body) =>
    Object.keys(JSON.parse(`${body}`))
  )
  database.close()
  expect(copied.toSorted()).toEqual(written.toSorted())
})

it("a disk that fills up loses nothing that was acknowledged, and leaves a store that opens", async () => {
  const store = scratchFile("store.db")
  const limited = await listening(
    owned(
      new Child("sh", [
        "-c",
        `ulimit -f 6000; exec "$@"`,
        "sh",
        process.execPath,
        CLI,
        "serve",
        "--store",
        store,
        "--port",
        "0"
      ])
    )
  )
  const url = `${limited.url}/a/b`
  const headers = { "content-type": "text/plain" }
  await fetch(url, { method: "PUT", headers })
  let acknowledged = 0
  let response: Response
  while ((response = await fetch(url, { method: "POST", headers, body: "x".repeat(100_000) })).ok) acknowledged++
  expect([response.status >= 500, await response.text(), (await fetch(url)).status]).toEqual([
    true,
    expect.stringMatching(/^RepositoryError/),
    200
  ])
  await limited.child.stop()

  const { stdout } = await runCli(["feed", `${(await serveInTest("--store", store)).url}/a/b/feed`])
  expect(acknowledged).toBeGreaterThan(5)
  expect(contentIdsIn(stdout)).toHaveLength(acknowledged)
})

import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import Sqlite from "better-sqlite3"
import { Collection } from "effect-datareplication"
import { SqlCollection } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schema from "effect/Schema"
import { expect, it } from "vitest"
import { sqliteClientLayer } from "../../src/database/sqlite/sqliteClient.js"
import { scratchFile, serveInTest } from "../support/cleanup.js"
import { runCli } from "../support/processes.js"

const bodies = ({ stdout }: { stdout: string }) => stdout.trim().split("\n").map((line) => JSON.parse(line).body)

it("a captured stream: feed names its snapshot, --whole copies it, and another key is refused", async () => {
  const file = scratchFile("source.db")
  const source = new Sqlite(file)
  source.exec("CREATE TABLE item (id INTEGER PRIMARY KEY, n INTEGER); INSERT INTO item VALUES (1, 1), (2, 2)")
  await runCli(["capture", file, "item", "--stream", "a/item"])
  const { url } = await serveInTest("--store", file)
  expect((await runCli(["feed", `${url}/a/item/feed`])).stderr).toMatch(/starts from a snapshot.*--whole/)

  // Each record has the same value in both fields, so only the stream's description shows the mistake.
  const Items = Collection.make({ stream: "a/item", schema: Schema.Struct({ n: Schema.Int }), key: "n" })
  source.exec("CREATE TABLE copy (n INTEGER PRIMARY KEY)")
  for (const replica of [Items.layerReplica(url), SqlCollection.layerReplica(Items, url, { table: "copy" })]) {
    const layer = Layer.provide(replica, [FetchHttpClient.layer, sqliteClientLayer(file)])
    await expect(Effect.runPromise(Effect.scoped(Layer.build(layer)))).rejects.toThrow(
      /its stream has the key \("id"\)/
    )
  }

  source.exec("UPDATE item SET n = 3 WHERE id = 1").close()
  const whole = () => runCli(["feed", `${url}/a/item`, "--whole"])
  await expect.poll(async () => bodies(await whole()), { timeout: 20_000 }).toHaveLength(3)
  const { stdout } = await whole()
  const publish = () => runCli(["publish", `${url}/a/copy`, "--entities"], stdout)
  expect([(await publish()).code, (await publish()).code]).toEqual([0, 0])
  const copy = await runCli(["feed", `${url}/a/copy`])
  expect([bodies(copy), copy.stderr]).toEqual([[`{"id":1,"n":1}`, `{"id":2,"n":2}`, `{"id":1,"n":3}`], ""])
})

it("a compacted stream is whole in its feed until it is trimmed", async () => {
  const url = `${(await serveInTest("--store", "memory", "--max-page-entities", "1")).url}/a/b`
  const records = [`{"id":1}`, `{"id":2}`, `{"id":2,"n":1}`]
  await runCli(["publish", url, "--key", "id"], records.join("\n"))
  await runCli(["compact", url])
  const both = () => Promise.all([runCli(["feed", url]), runCli(["feed", url, "--whole"])])
  expect((await both()).map((printed) => [bodies(printed), printed.stderr])).toEqual([[records, ""], [records, ""]])
  await runCli(["compact", url, "--trim"])
  const [feed, whole] = await both()
  expect([feed.stderr, bodies(whole)]).toEqual([expect.stringMatching(/snapshot/), [records[0], records[2]]])
})

// Replicas that the real older releases have written go on without a reload, and those releases then refuse them.
import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import { StreamClient } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { join } from "node:path"
import { expect, it } from "vitest"
import { KINDS, scratchPlace } from "../capture/captured.js"
import { item } from "../replication/columns/copies.js"
import { owned, serveInTest } from "../support/cleanup.js"
import { Child, ROOT, runCli, until } from "../support/processes.js"
import { released, runReleased, startReleased } from "../support/released.js"
import { onDatabase } from "../support/stores.js"

const REFUSED = { code: 1, stderr: expect.stringMatching(/was written by a newer release; upgrade/) }
const SUCCEEDED = { code: 0, stderr: "" }
const ITEMS = "CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT)"

/** A stream with the record 1, and an empty database. */
const setUp = async (kind: string) => {
  const [server, place] = await Promise.all([serveInTest("--store", "memory"), scratchPlace(kind)])
  const url = `${server.url}/a/b`
  const publish = (id: number) =>
    Effect.runPromise(
      Effect.provide(
        StreamClient.publish(url, [item({ id, name: "tea" })]),
        Layer.provide(StreamClient.layer(), FetchHttpClient.layer)
      )
    )
  const column = async (query: string) => (await onDatabase(place, query)).flatMap((row) => Object.values(row))
  await fetch(url, { method: "PUT", headers: { "content-type": "application/json" } })
  await publish(1)
  return { column, place, publish, server, url }
}

/** Programs that bring a replica up to date. The first release's command line could not copy into PostgreSQL. */
const PROGRAMS = {
  records: `Effect.flatMap(sql.SqlSink.make(), (sink) => root.Replicator.run(server + "/a/b", sink)).pipe(
    Effect.provide(root.Replicator.layer()))`,
  collection: `Effect.provide(Effect.void, sql.SqlCollection.layerReplica(
    root.Collection.make({ stream: "a/b", schema: Schema.Struct({ id: Schema.Number, name: Schema.String }), key: "id" }),
    server,
    { table: "item" }))`
}

/** Runs a program with the package in this folder. */
const runProgram = (program: string, home: string, server: string, place: string) => {
  const client = place.startsWith("postgres:")
    ? `(await import("@effect/sql-pg/PgClient")).layer({ url: Redacted.make(place) })`
    : `(await import("@effect/sql-sqlite-node/SqliteClient")).layer({ filename: place })`
  const module = `
    import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
    import { Effect, Redacted, Schema } from "effect"
    const [home, server, place] = process.argv.slice(1)
    const root = await import(home + "/index.js")
    const sql = await import(home + "/sql.js")
    await Effect.runPromise(Effect.provide(${program}, [FetchHttpClient.layer, ${client}]))`
  const args = ["--input-type=module", "--eval", module, join(home, "dist"), server, place]
  return new Child(process.execPath, args, { cwd: ROOT }).finished
}

for (const kind of KINDS) {
  it.for(["first", "second"] as const)(`records in ${kind} go on from the %s release`, async (release) => {
    const { column, place, publish, server, url } = await setUp(kind)
    const replicate = ["replicate", url, "--into", place]
    expect(await runProgram(PROGRAMS.records, await released(release), server.url, place)).toMatchObject(SUCCEEDED)
    // A reload would undo this.
    await onDatabase(place, "UPDATE replica SET content_type = 'a/witness'")
    expect(await runCli(replicate)).toMatchObject(SUCCEEDED)
    expect(await runProgram(PROGRAMS.records, await released(release), server.url, place)).toMatchObject(REFUSED)
    await publish(2)
    expect(await runCli(replicate)).toMatchObject(SUCCEEDED)
    expect(await column("SELECT content_type FROM replica ORDER BY key"))
      .toEqual(["a/witness", "application/json"])
  })

  it(`real columns in ${kind} go on from the second release, whose follower stops`, async () => {
    const { column, place, publish, url } = await setUp(kind)
    const replicate = ["replicate", url, "--into", place, "--table", "item", "--columns"]
    const names = () => column("SELECT name FROM item ORDER BY id")
    await onDatabase(place, ITEMS)
    const follower = owned(await startReleased([...replicate, "--follow"], "", "second"))
    await until(async () => (await names()).length > 0)
    await onDatabase(place, "UPDATE item SET name = 'witness'")
    expect(await runCli(replicate)).toMatchObject(SUCCEEDED)
    await publish(2)
    expect(await follower.finished).toMatchObject({ code: 1, stderr: expect.stringMatching(/taken over/) })
    expect(await runReleased(replicate, "", "second")).toMatchObject(REFUSED)
    expect(await runCli(replicate)).toMatchObject(SUCCEEDED)
    expect(await names()).toEqual(["witness", "tea"])
  })

  it(`a load into ${kind} that the second release has left unfinished starts again`, async () => {
    const { column, place, url } = await setUp(kind)
    const replicate = ["replicate", url, "--into", place, "--table", "item", "--columns"]
    await runCli(["compact", url])
    // This column stops the load after its records have been staged.
    await onDatabase(place, "CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT, obstacle TEXT NOT NULL)")
    expect(await runReleased(replicate, "", "second")).toMatchObject({ code: 1 })
    expect(await column("SELECT key FROM item_staging")).toEqual(["1"])
    await onDatabase(place, "ALTER TABLE item DROP COLUMN obstacle")
    expect(await runCli(replicate)).toMatchObject(SUCCEEDED)
    expect(await column("SELECT * FROM item")).toEqual([1, "tea"])
  })

  it(`a collection's table in ${kind} goes on from the second release`, async () => {
    const { column, place, publish, server } = await setUp(kind)
    const older = await released("second")
    await onDatabase(place, ITEMS)
    expect(await runProgram(PROGRAMS.collection, older, server.url, place)).toMatchObject(SUCCEEDED)
    await onDatabase(place, "UPDATE item SET name = 'witness'")
    await publish(2)
    expect(await runProgram(PROGRAMS.collection, ROOT, server.url, place)).toMatchObject(SUCCEEDED)
    expect(await runProgram(PROGRAMS.collection, older, server.url, place)).toMatchObject(REFUSED)
    expect(await column("SELECT name FROM item ORDER BY id")).toEqual(["witness", "tea"])
  })
}

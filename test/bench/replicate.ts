import Sqlite from "better-sqlite3"
import { FeedProducer } from "effect-datareplication"
import { SqliteStore } from "effect-datareplication/sqlite"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { join } from "node:path"
import { runCli, serve } from "../support/processes.js"
import { changesOf, keyOf, recordOf, withFolder, withServers } from "./fixtures.js"
import { compare, rate, type Row } from "./measure.js"

const RECORDS = 1_000_000
/** The replicator's own batch size. */
const BATCH = 5000

export const rowsIn = (file: string) => {
  const database = new Sqlite(file)
  const count = Number(database.prepare("SELECT count(*) FROM replica").pluck().get())
  database.close()
  return count
}

const plainUpserts = (records: ReadonlyArray<readonly [string, Buffer]>) => (folder: string) =>
  rate(RECORDS, RECORDS, async () => {
    const file = join(folder, "plain.db")
    const database = new Sqlite(file)
    // As the replica is opened.
    database.pragma("journal_mode = WAL")
    database.exec(
      "CREATE TABLE replica (key TEXT NOT NULL PRIMARY KEY, content_type TEXT NOT NULL, body BLOB NOT NULL)"
    )
    const upsert = database.prepare(
      `INSERT INTO replica VALUES (?, 'application/json', ?)
       ON CONFLICT (key) DO UPDATE SET content_type = excluded.content_type, body = excluded.body`
    )
    const upsertFrom = database.transaction((first: number) =>
      records.slice(first, first + BATCH).forEach((row) => upsert.run(row))
    )
    for (let first = 0; first < RECORDS; first += BATCH) upsertFrom(first)
    database.close()
    return rowsIn(file)
  })()

const replicate = (url: string) => (folder: string) =>
  rate(RECORDS, RECORDS, async () => {
    await runCli(["replicate", url, "--into", join(folder, "replica.db")])
    return rowsIn(join(folder, "replica.db"))
  })()

export const benchReplicate = (): Promise<Array<Row>> =>
  withFolder(async (folder) => {
    const filename = join(folder, "store.db")
    await Effect.runPromise(
      Effect.forEach(
        Array.from({ length: RECORDS / BATCH }),
        (_, batch) =>
          Effect.zipRight(FeedProducer.publishAll(changesOf(batch * BATCH, BATCH)), FeedProducer.assignPages)
      ).pipe(
        Effect.provide(Layer.provide(FeedProducer.layer({ stream: "bench/records" }), SqliteStore.layer({ filename })))
      )
    )
    const records = Array.from({ length: RECORDS }, (_, index) => [keyOf(index), recordOf(index)] as const)
    return withServers([serve("--store", filename)], async ({ url }) => {
      const stream = `${url}/bench/records`
      const from = (what: string) =>
        compare(`\`replicate\` 1M records from ${what}`, "records/s", () => withFolder(replicate(stream)), [
          { name: "plain upserts", target: 0.5, run: () => withFolder(plainUpserts(records)) }
        ], { warmUps: 0, runs: 3 })
      const fromFeed = await from("the feed")
      await runCli(["compact", stream])
      return [...fromFeed, ...await from("a snapshot")]
    })
  })

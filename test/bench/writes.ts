import Sqlite from "better-sqlite3"
import { FeedProducer, type RepositoryError, type Store } from "effect-datareplication"
import { PostgresStore } from "effect-datareplication/postgres"
import { SqliteStore } from "effect-datareplication/sqlite"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import { join } from "node:path"
import { Client } from "pg"
import { Cluster } from "../support/postgres.js"
import { changesOf, keyOf, recordOf, withFolder } from "./fixtures.js"
import { compare, rate, type Row } from "./measure.js"

const BATCH = 1000
const BATCHES = 100
const TOTAL = BATCH * BATCHES

/** A SQLite file that is as durable as ours. */
const durableSqlite = (file: string): Sqlite.Database => {
  const database = new Sqlite(file)
  database.pragma("journal_mode = WAL")
  database.pragma("synchronous = FULL")
  return database
}

const publishAndAssign = (store: Layer.Layer<Store, RepositoryError>) => {
  const batches = Array.from({ length: BATCHES }, (_, batch) => changesOf(batch * BATCH, BATCH))
  const work = Effect.reduce(
    batches,
    0,
    (total, batch) =>
      FeedProducer.publishAll(batch).pipe(
        Effect.zipRight(FeedProducer.assignPages),
        Effect.map((placed) => total + placed)
      )
  )
  return Effect.runPromise(
    Effect.flatMap(
      Effect.context<FeedProducer>(),
      (context) => Effect.promise(rate(TOTAL, TOTAL, () => Effect.runPromise(Effect.provide(work, context))))
    ).pipe(Effect.provide(Layer.provide(FeedProducer.layer({ stream: "bench/writes" }), store)))
  )
}

const plainBatches = () =>
  Array.from(
    { length: BATCHES },
    (_, batch) =>
      Array.from(
        { length: BATCH },
        (__, at) => [keyOf(batch * BATCH + at), "application/json", recordOf(batch * BATCH + at)]
      )
  )

const insertIntoSqlite = (folder: string) => {
  const database = durableSqlite(join(folder, "plain.db"))
  const batches = plainBatches()
  database.exec("CREATE TABLE plain (id INTEGER PRIMARY KEY, key TEXT, content_type TEXT, body BLOB)")
  const insert = database.prepare("INSERT INTO plain (key, content_type, body) VALUES (?, ?, ?)")
  const insertAll = database.transaction((rows: Array<Array<unknown>>) =>
    rows.reduce((sum, row) => sum + insert.run(row).changes, 0)
  )
  return rate(TOTAL, TOTAL, async () => batches.reduce((sum, rows) => sum + insertAll(rows), 0))().finally(() =>
    database.close()
  )
}

const insertIntoPostgres = async (url: string, table: string) => {
  const client = new Client(url)
  const batches = plainBatches()
  await client.connect()
  await client.query(`CREATE TABLE ${table} (id BIGSERIAL PRIMARY KEY, key TEXT, content_type TEXT, body BYTEA)`)
  const values = Array.from({ length: BATCH }, (_, row) => `($${row * 3 + 1}, $${row * 3 + 2}, $${row * 3 + 3})`).join(
    ","
  )
  return rate(TOTAL, TOTAL, async () => {
    let inserted = 0
    for (const rows of batches) {
      inserted += (await client.query(`INSERT INTO ${table} (key, content_type, body) VALUES ${values}`, rows.flat()))
        .rowCount!
    }
    return inserted
  })().finally(() => client.end())
}

export const benchSqliteWrites = (): Promise<Array<Row>> =>
  compare(
    "Publish and assign, SQLite",
    "entities/s",
    () => withFolder((folder) => publishAndAssign(SqliteStore.layer({ filename: join(folder, "store.db") }))),
    [{ name: "plain inserts", target: 0.4, run: () => withFolder(insertIntoSqlite) }]
  )

export const benchPostgresWrites = async (): Promise<Array<Row>> => {
  const cluster = await Cluster.create()
  let runs = 0
  return compare(
    "Publish and assign, PostgreSQL",
    "entities/s",
    () => publishAndAssign(PostgresStore.layer({ url: Redacted.make(cluster.url), schema: `run_${runs++}` })),
    [{ name: "plain multi-row inserts", target: 0.4, run: () => insertIntoPostgres(cluster.url, `run_${runs++}`) }]
  ).finally(() => cluster.destroy())
}

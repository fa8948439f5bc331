// A user's database of either kind, for the parts that measure what a capture costs it.
import Sqlite from "better-sqlite3"
import { PostgresStore } from "effect-datareplication/postgres"
import { TableCapture } from "effect-datareplication/sql"
import { SqliteStore } from "effect-datareplication/sqlite"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { join } from "node:path"
import { Client } from "pg"
import { Cluster } from "../support/postgres.js"
import { withFolder } from "./fixtures.js"

export interface Host {
  readonly name: "SQLite" | "PostgreSQL"
  /** What `--store` takes. */
  readonly store: string
  /** Runs one statement, and gives its rows. */
  readonly run: (statement: string) => Promise<ReadonlyArray<unknown>>
  /** A function that adds one to the stock of a table's row, in a transaction of its own. */
  readonly updater: (table: string) => (id: number) => unknown
  /** Captures each table into `shop/TABLE`. */
  readonly capture: (tables: ReadonlyArray<string>) => Promise<unknown>
}

const install = (tables: ReadonlyArray<string>) =>
  Effect.forEach(tables, (table) => TableCapture.install(table, { stream: `shop/${table}` }))

export const withSqlite = <A>(use: (host: Host) => Promise<A>): Promise<A> =>
  withFolder((folder) => {
    const filename = join(folder, "shop.db")
    const database = new Sqlite(filename, { timeout: 60_000 })
    database.pragma("journal_mode = WAL")
    return use({
      name: "SQLite",
      store: filename,
      run: async (text) => {
        const statement = database.prepare(text)
        if (statement.reader) return statement.pluck().all()
        statement.run()
        return []
      },
      updater: (table) => {
        const statement = database.prepare(`UPDATE ${table} SET stock = stock + 1 WHERE id = ?`)
        return (id) => statement.run(id)
      },
      capture: (tables) => Effect.runPromise(Effect.provide(install(tables), SqliteStore.layer({ filename })))
    }).finally(() => database.close())
  })

export const withPostgres = async <A>(use: (host: Host) => Promise<A>): Promise<A> => {
  const cluster = await Cluster.create()
  const client = new Client(cluster.url)
  try {
    await client.connect()
    return await use({
      name: "PostgreSQL",
      store: cluster.url,
      run: async (text) => (await client.query({ text, rowMode: "array" })).rows.flat(),
      updater: (table) => (id) => client.query(`UPDATE ${table} SET stock = stock + 1 WHERE id = $1`, [id]),
      capture: (tables) =>
        Effect.runPromise(Effect.provide(install(tables), PostgresStore.layer({ url: Redacted.make(cluster.url) })))
    })
  } finally {
    await client.end()
    cluster.destroy()
  }
}

/** Makes a table of five columns. */
export const createTable = async ({ run }: Host, name: string, rows: number): Promise<void> => {
  await run(
    `CREATE TABLE ${name} (id INTEGER PRIMARY KEY, name TEXT, price NUMERIC(10, 2), stock INTEGER, changed TIMESTAMPTZ)`
  )
  await run(`WITH RECURSIVE ids(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM ids WHERE n < ${rows})
    INSERT INTO ${name} SELECT n, 'an item of the shop with the number ' || n, n / 100.0, n % 500, CURRENT_TIMESTAMP FROM ids`)
}

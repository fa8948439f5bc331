// A captured table is copied into real columns. After each run, and outside its time, the copy is compared with the table.
import Sqlite from "better-sqlite3"
import { deepStrictEqual } from "node:assert"
import { join } from "node:path"
import { Cluster, query } from "../support/postgres.js"
import { Child, type Finished, runCli, serve } from "../support/processes.js"
import { createItems, ITEMS, withFolder, withServers } from "./fixtures.js"
import { compare, type Row, seconds } from "./measure.js"
import { rowsIn } from "./replicate.js"

const RUNS = { warmUps: 1, runs: 5 }

const PIPED_COPY = `psql -X "$1" -c 'COPY items TO STDOUT' | psql -X "$2" -c 'COPY items FROM STDIN'`

const POSTGRES_ROWS =
  `SELECT concat_ws('|', id, name, price, stock, to_char(changed AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"')) AS line
  FROM items ORDER BY id`
const SQLITE_ROWS = "SELECT concat_ws('|', id, name, price, stock, changed) FROM items ORDER BY id"

type Lines = ReadonlyArray<unknown>

const postgresLines = async (database: string): Promise<Lines> =>
  (await query(database, POSTGRES_ROWS)).map(({ line }) => line)

const sqliteLines = (file: string): Lines => {
  const database = new Sqlite(file)
  const lines = database.prepare(SQLITE_ROWS).pluck().all()
  database.close()
  return lines
}

const checkSame = (copy: Lines, source: Lines) => {
  deepStrictEqual(copy.length, ITEMS)
  source.forEach((line, index) => deepStrictEqual(copy[index], line))
}

const succeed = async (command: Promise<Finished>) => {
  const { code, stderr } = await command
  if (code !== 0) throw new Error(stderr)
}

const rowsPerSecond = async (start: () => Promise<Finished>) => ITEMS / await seconds(() => succeed(start()))

const replicateColumns = (stream: string, into: string) =>
  rowsPerSecond(() => runCli(["replicate", stream, "--into", into, "--table", "items", "--columns"]))

const intoPostgres = (cluster: Cluster, stream: string, source: Lines) => {
  const intoNewDatabase = (copy: (database: string) => Promise<number>) => async () => {
    const database = cluster.url.replace(/postgres$/, "copy")
    await query(cluster.url, "CREATE DATABASE copy")
    await query(cluster.url, "CHECKPOINT")
    const figure = await copy(database)
    checkSame(await postgresLines(database), source)
    await query(cluster.url, "DROP DATABASE copy WITH (FORCE)")
    return figure
  }
  const pipedCopy = async (database: string) => {
    await createItems(database, 0)
    return rowsPerSecond(() => new Child("sh", ["-c", PIPED_COPY, "sh", cluster.url, database]).finished)
  }
  return compare(
    "300k rows into PostgreSQL columns",
    "rows/s",
    intoNewDatabase((database) => replicateColumns(stream, database)),
    [{ name: "`COPY` between two `psql`s", target: 0.3, run: intoNewDatabase(pipedCopy) }],
    RUNS
  )
}

const intoSqlite = (stream: string, source: Lines) => {
  const intoNewFile = (copy: (file: string) => Promise<number>) => () =>
    withFolder((folder) => copy(join(folder, "copy.db")))
  const inColumns = async (file: string) => {
    const figure = await replicateColumns(stream, file)
    checkSame(sqliteLines(file), source)
    return figure
  }
  const asRecords = async (file: string) => {
    const figure = await rowsPerSecond(() => runCli(["replicate", stream, "--into", file]))
    deepStrictEqual(rowsIn(file), ITEMS)
    return figure
  }
  return compare("300k rows into SQLite columns", "rows/s", intoNewFile(inColumns), [
    { name: "without `--columns`", target: 1, run: intoNewFile(asRecords) }
  ], RUNS)
}

export const benchColumns = async (): Promise<Array<Row>> => {
  const cluster = await Cluster.create()
  try {
    await createItems(cluster.url)
    await succeed(runCli(["capture", cluster.url, "items"]))
    const source = await postgresLines(cluster.url)
    return await withServers([serve("--store", cluster.url)], async ({ url }) => {
      const stream = `${url}/public/items`
      return [...await intoPostgres(cluster, stream, source), ...await intoSqlite(stream, source)]
    })
  } finally {
    cluster.destroy()
  }
}

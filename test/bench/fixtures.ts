import { Body, type Change } from "effect-datareplication"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { query } from "../support/postgres.js"
import { Child, listening, ROOT, type Served } from "../support/processes.js"

const FILLER = "Quick zephyrs blow, vexing daft Jim; 0123456789 ".repeat(1400)

/** Keys arrive in no order, as they do in real use. */
export const keyOf = (index: number): string =>
  `key-${(Math.imul(index, 2654435761) >>> 0).toString(16).padStart(8, "0")}`

/** A JSON record of exactly `size` bytes. */
export const recordOf = (index: number, size = 256): Buffer => {
  const start = `{"id":"${keyOf(index)}","text":"`
  return Buffer.from(`${start}${FILLER.slice(index % 48, index % 48 + size - start.length - 2)}"}`)
}

export const changesOf = (first: number, count: number): Array<Change> =>
  Array.from({ length: count }, (_, at) => ({
    key: keyOf(first + at),
    body: Body.fromBytesUnsafe(recordOf(first + at), "application/json")
  }))

export const ITEMS = 300_000

export const ITEMS_TABLE =
  "CREATE TABLE items (id INTEGER PRIMARY KEY, name TEXT, price NUMERIC(10, 2), stock INTEGER, changed TIMESTAMPTZ)"

/** Makes the PostgreSQL table `items`, of five columns, and leaves the database no work to do later. */
export const createItems = async (database: string, rows = ITEMS): Promise<void> => {
  await query(
    database,
    `${ITEMS_TABLE};
    INSERT INTO items SELECT n, 'item ' || md5(n::text), n % 10000 / 100.0, n % 500, now() FROM generate_series(1, ${rows}) AS n`
  )
  await query(database, "VACUUM ANALYZE items")
  await query(database, "CHECKPOINT")
}

export const withFolder = async <A>(use: (folder: string) => Promise<A>): Promise<A> => {
  const folder = mkdtempSync(join(tmpdir(), "datareplication-bench-"))
  try {
    return await use(folder)
  } finally {
    rmSync(folder, { recursive: true, force: true })
  }
}

export const startScript = (name: string, ...args: Array<string>): Child =>
  new Child(process.execPath, ["--import", "tsx", join(ROOT, "test/bench", name), ...args])

export const servedBy = (name: string, ...args: Array<string>): Promise<Served> => listening(startScript(name, ...args))

/** Uses servers and kills them afterwards. */
export const withServers = async <A>(
  starting: ReadonlyArray<Promise<Served>>,
  use: (...servers: Array<Served>) => Promise<A>
): Promise<A> => {
  const servers = await Promise.all(starting)
  try {
    return await use(...servers)
  } finally {
    await Promise.all(servers.map(({ child }) => child.stop()))
  }
}

// Many short lives of a random table, in one process. No server runs, so no audit can hide a trigger's fault: the test
// carries the changes itself, and compares after every step. FUZZ_SEED and FUZZ_RUNS choose the seeds.
import { SqlClient } from "@effect/sql/SqlClient"
import Sqlite from "better-sqlite3"
import { type Store, tenantStream } from "effect-datareplication"
import { PostgresStore } from "effect-datareplication/postgres"
import { TableCapture } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as ManagedRuntime from "effect/ManagedRuntime"
import * as Redacted from "effect/Redacted"
import { setImmediate as nextTurn } from "node:timers/promises"
import { Client } from "pg"
import { expect, it, onTestFinished } from "vitest"
import { settle } from "../../src/capture/carry/settle.js"
import { capturesOf } from "../../src/capture/internal/TableSource.js"
import { catchUp } from "../../src/capture/reconcile/mendCapture.js"
import { assignPages } from "../../src/log/append/assignPages.js"
import { readSnapshotAndFeed } from "../../src/log/snapshots/compact.js"
import { requireStream } from "../../src/log/streams/streamRecords.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { isDescriptionKey } from "../../src/wire/tableKeys.js"
import { collect, seededRandom } from "../support/data.js"
import { directly, sqliteStore } from "../support/stores.js"
import { KINDS, scratchPlace } from "./captured.js"
import { postgresScenario } from "./randomPostgres.js"
import { type Attempt, Dice, type Scenario, transact } from "./randomSql.js"
import { sqliteScenario } from "./randomSqlite.js"
import { type Partitioning, partitioningOf, type Row } from "./randomTenants.js"

const FIRST_SEED = Number(process.env["FUZZ_SEED"] ?? 1)
const RUNS = { SQLite: 20, PostgreSQL: 6 }
const PARTITIONED_RUNS = { SQLite: 10, PostgreSQL: 3 }
const STEPS = 25
const CHECKS = 5

/** What the database may say to random SQL. Anything else is a fault of our triggers, or of this test. */
const REFUSALS = new RegExp([
  "constraint failed|^refused|no transaction is active|no such savepoint",
  "duplicate key|could not serialize|lock timeout|deadlock|deferrable unique|pending trigger events",
  "already modified|a second time|moved to another partition|invalid ON UPDATE|transaction is aborted"
].join("|"))

/** A session keeps its plans for a trigger of the user's, which fail once a column has another type. */
const isUsersStalePlan = ({ message, where = "" }: Error & { readonly where?: string }) =>
  message.includes("when preparing the plan") && /function (first|later)\d/.test(where)
  && !where.includes("datareplication")

interface Connection {
  readonly run: (statement: string) => Promise<unknown>
  readonly rows: (query: string) => Promise<Array<Row>>
}

const connect = async (place: string): Promise<Connection> => {
  if (place.startsWith("postgres:")) {
    const client = new Client(directly(place)).on("error", () => {})
    onTestFinished(() => client.end())
    await client.connect()
    await client.query("SET lock_timeout = '20ms'; SET synchronous_commit = off")
    return { run: (statement) => client.query(statement), rows: async (query) => (await client.query(query)).rows }
  }
  const database = new Sqlite(place, { timeout: 0 })
  onTestFinished(() => {
    database.close()
  })
  database.pragma("synchronous = off")
  return {
    run: async (statement) => database.exec(statement),
    rows: async (query) => database.prepare<[], Row>(query).all()
  }
}

const openDatabase = async (kind: typeof KINDS[number]) => {
  const place = await scratchPlace(kind)
  const layer: Layer.Layer<Store | SqlClient, unknown> = kind === "SQLite"
    ? sqliteStore(place)
    : PostgresStore.layer({ url: Redacted.make(place) })
  const runtime = ManagedRuntime.make(Layer.merge(layer, Logger.minimumLogLevel(LogLevel.None)))
  onTestFinished(() => runtime.dispose())
  const store = await runtime.runPromise(repositories)
  if (kind === "SQLite") await runtime.runPromise(Effect.flatMap(SqlClient, (sql) => sql`PRAGMA synchronous = off`))
  // SQLite has one writer at a time.
  const connections = await Promise.all(Array.from({ length: kind === "SQLite" ? 1 : 2 }, () => connect(place)))
  return { kind, connections, run: runtime.runPromise, source: capturesOf(store)!, store }
}

type Opened = Awaited<ReturnType<typeof openDatabase>>

const sorted = (rows: Iterable<Row>) =>
  Array.from(rows, (row) => JSON.stringify(row, Object.keys(row).toSorted())).toSorted()

/** The records that a reader of the stream has. `onRow` sees the earlier rows too. */
const streamRows = async ({ run, store }: Opened, name: string, onRow?: (row: Row) => void) => {
  const records = new Map<string | undefined, Row>()
  const stream = await run(requireStream(store, name))
  expect([stream.problem, stream.behind]).toEqual([undefined, undefined])
  await run(readSnapshotAndFeed(store, stream, Effect.die, (items) =>
    Effect.sync(() => {
      for (const { body, header } of items) {
        records.delete(header.key)
        if (header.operation === "DELETE" || isDescriptionKey(header.key)) continue
        const row: Row = JSON.parse(Buffer.from(body.bytes()).toString())
        onRow?.(row)
        records.set(header.key, row)
      }
    })))
  return sorted(records.values())
}

const tableRows = (
  { connections }: Opened,
  { columns, key, where = "true" }: Pick<Scenario, "columns" | "key" | "where">
) => connections[0]!.rows(`SELECT ${columns ? [...key, ...columns].join(", ") : "*"} FROM t WHERE ${where}`)

/** A way to capture the table. */
interface Target {
  /** What the capture is stored under. */
  readonly stream: string
  readonly place: { readonly stream: string } | { readonly bucket: string }
  readonly definition: object
  readonly install: ReturnType<typeof TableCapture.install>
  readonly compare: () => Promise<void>
}

const intoStream = (opened: Opened, seed: number, scenario: Scenario): Target => {
  const stream = `seed/${seed}`
  const definition = { columns: scenario.columns, where: scenario.where }
  return {
    stream,
    place: { stream },
    definition,
    install: TableCapture.install("t", { stream, ...definition }),
    compare: async () => expect(await streamRows(opened, stream)).toEqual(sorted(await tableRows(opened, scenario)))
  }
}

const intoBucket = (opened: Opened, seed: number, { key }: Scenario, partitioning: Partitioning): Target => {
  const { columns, except, ownerOf, partitionBy, where } = partitioning
  const bucket = `seed${seed}`
  const stream = `${bucket}/*`
  const compare = async () => {
    const hasTenant = `(${where ?? "true"}) AND ${partitionBy} IS NOT NULL`
    const inTable = new Map<string, Array<Row>>()
    for (const row of await tableRows(opened, { columns, key, where: hasTenant })) {
      const name = tenantStream(bucket, ownerOf(row))
      for (const column of except ?? []) delete row[column]
      inTable.set(name, [...inTable.get(name) ?? [], row])
    }
    for (const name of new Set([...inTable.keys(), ...await opened.run(opened.source.namesBeside(stream, 1000))])) {
      const expectOwn = (row: Row) => expect(tenantStream(bucket, ownerOf(row)), JSON.stringify(row)).toBe(name)
      expect(await streamRows(opened, name, expectOwn), name).toEqual(sorted(inTable.get(name) ?? []))
    }
  }
  const install = except
    ? TableCapture.install({ bucket, partitionBy, tables: ["t"], except: except.map((column) => `t.${column}`) })
    : TableCapture.install("t", { bucket, partitionBy, columns, where })
  return { stream, place: { bucket }, definition: partitioning, install, compare }
}

/** The keys whose last recorded change is not what the table has, so that the carrier would have to look them up. */
const untrueKeys = async ({ run, source }: Opened, name: string) => {
  const { gap, recorded } = await run(
    Effect.flatMap(source.get(name), (capture) => source.dialect.readPending(capture!, Infinity))
  )
  // The trigger has said itself that it cannot tell what a REPLACE removes.
  if (gap !== undefined) return []
  return Array.from(settle(recorded, true).isKeyTrue).filter(([, isTrue]) => !isTrue).map(([key]) => key)
}

const live = async (opened: Opened, seed: number, isPartitioned: boolean, log: Array<string>) => {
  const { connections, kind, run, source, store } = opened
  const dice = new Dice(seededRandom(seed))
  const scenario = kind === "SQLite" ? sqliteScenario(dice) : postgresScenario(dice)
  const { compare, definition, install, place, stream } = isPartitioned
    ? intoBucket(opened, seed, scenario, partitioningOf(dice, scenario))
    : intoStream(opened, seed, scenario)
  const attempts = connections.map((connection, index): Attempt => (statement) => {
    const line = log.push(`${statement}; -- ${index}`) - 1
    return connection.run(statement).then(() => true, (error: Error) => {
      log[line] += ` ${error.message}`
      if (!REFUSALS.test(error.message) && !isUsersStalePlan(error)) throw error
      return false
    })
  })
  const write = () =>
    Promise.all(
      attempts.map((attempt) => transact(new Dice(seededRandom(dice.below(1e9))), scenario, attempt, kind !== "SQLite"))
    )
  const expectEqual = async () => {
    await run(catchUp(store, source, stream))
    await compare()
    log.push("-- equal")
  }

  for (const statement of scenario.setUp) await attempts[0]!(statement)
  await write()
  log.push(`-- capture ${JSON.stringify(definition)}`)
  await run(install)
  for (let step = 0; step < STEPS; step++) {
    // On SQLite, a transaction that waited for the carrier in this thread would wait for ever.
    await Promise.all([write(), kind !== "SQLite" && dice.oneIn(2) && run(assignPages(store, {}, stream))])
    if (kind === "SQLite" && scenario.isOrdinary) expect(await untrueKeys(opened, stream), "unsettled").toEqual([])
    const migrates = dice.oneIn(10)
    // The reconcile after a migration would hide what the triggers have missed before it.
    if (migrates || !dice.oneIn(4)) await expectEqual()
    if (!migrates) continue
    if (dice.oneIn(2)) await write()
    for (const statement of scenario.migration(step)) await attempts[0]!(statement)
    if (dice.oneIn(2)) await write()
    await expectEqual()
  }
  await expectEqual()
  expect(await run(collect(TableCapture.check(place)))).toEqual([])
  await run(TableCapture.drop(place))
}

const liveAll = async (kind: typeof KINDS[number], isPartitioned: boolean) => {
  const opened = await openDatabase(kind)
  const runs = Number(process.env["FUZZ_RUNS"] ?? (isPartitioned ? PARTITIONED_RUNS : RUNS)[kind])
  for (let seed = FIRST_SEED; seed < FIRST_SEED + runs; seed++) {
    const log: Array<string> = []
    await live(opened, seed, isPartitioned, log).catch((error: Error) => {
      error.message += `\nFUZZ_SEED=${seed} ran:\n${log.join("\n")}`
      throw error
    })
    await opened.connections[0]!.run("DROP TABLE t")
  }
}

it.for(KINDS)(
  "a stream equals its table after every step of random SQL, on %s",
  { timeout: 3_600_000 },
  (kind) => liveAll(kind, false)
)

it.for(KINDS)(
  "each tenant has its rows after every step of random SQL, and has never had another's, on %s",
  { timeout: 3_600_000 },
  (kind) => liveAll(kind, true)
)

it.for(KINDS)("a check raises no false alarm while random SQL is written and carried, on %s", async (kind) => {
  const opened = await openDatabase(kind)
  const { connections, run, source, store } = opened
  const dice = new Dice(seededRandom(FIRST_SEED))
  const stream = "a/b"
  await connections[0]!.run("CREATE TABLE t (id INTEGER PRIMARY KEY, tag INTEGER UNIQUE, n INTEGER)")
  // Several batches, so that the writers get turns in the middle of each side's reading.
  await connections[0]!.run(`WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 11000)
    INSERT INTO t SELECT i, i, 1 FROM n`)
  await run(TableCapture.install("t", { stream, where: "n > 0" }))
  const id = () => 1 + 200 * dice.below(60)
  const writes = [
    () => `${kind === "SQLite" ? "REPLACE" : "INSERT"} INTO t VALUES (${id()}, ${id()}, 1)`,
    () => `UPDATE t SET n = ${dice.below(3)} WHERE id = ${id()}`,
    () => `UPDATE t SET id = ${id()} WHERE id = ${id()}`,
    () => `DELETE FROM t WHERE id = ${id()}`
  ]
  const checking = new AbortController()
  let steps = 0
  const writing = (async () => {
    for (; !checking.signal.aborted; steps++) {
      await connections[0]!.run(dice.pick(writes)()).catch((error: Error) =>
        expect(error.message).toMatch(/duplicate key|constraint failed|database is locked/)
      )
      await (dice.oneIn(5) ? run(catchUp(store, source, stream)) : nextTurn())
    }
  })()
  const alarms = []
  for (let round = 0; round < CHECKS; round++) alarms.push(...await run(collect(TableCapture.check("t", { stream }))))
  checking.abort()
  await writing
  expect([alarms, steps > CHECKS]).toEqual([[], true])
})

import Sqlite from "better-sqlite3"
import { MemoryStore, RepositoryError, type Store } from "effect-datareplication"
import { PostgresStore } from "effect-datareplication/postgres"
import { SqliteStore } from "effect-datareplication/sqlite"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import { randomUUID } from "node:crypto"
import { inject, onTestFinished } from "vitest"
import { type Repositories, storeContext } from "../../src/storage/internal/storeServices.js"
import { scratchFile } from "./cleanup.js"
import { query } from "./postgres.js"

/** A schema that goes when the test ends. */
export const scratchSchema = (): string => {
  const schema = `test_${randomUUID().replaceAll("-", "")}`
  onTestFinished(async () => {
    await query(inject("databaseUrl"), `DROP SCHEMA IF EXISTS ${schema} CASCADE`)
  })
  return schema
}

/** A database of its own, for a command that takes only a URL. It goes when the test ends. */
export const scratchDatabase = (): Promise<string> => scratchDatabaseWith("")

/** `options` are those of CREATE DATABASE. */
export const scratchDatabaseWith = async (options: string): Promise<string> => {
  const name = `test_${randomUUID().replaceAll("-", "")}`
  const url = new URL(inject("databaseUrl"))
  await query(inject("databaseUrl"), `CREATE DATABASE ${name} ${options}`)
  onTestFinished(async () => {
    await query(inject("superuserUrl"), `DROP DATABASE ${name} WITH (FORCE)`)
  })
  url.pathname = name
  return url.href
}

/** The same database with no pooler before it, for a test that changes its session or logs in as another role. */
export const directly = (place: string, role = new URL(place).username): string => {
  const url = new URL(place)
  url.port = new URL(inject("superuserUrl")).port
  url.username = role
  return url.href
}

/** The same database for a superuser, for the steps of a test that the product never takes. */
export const asSuperuser = (place: string): string => directly(place, new URL(inject("superuserUrl")).username)

export const postgresStore = (schema = scratchSchema()) =>
  PostgresStore.layer({ url: Redacted.make(inject("databaseUrl")), schema })

export const sqliteStore = (filename = scratchFile("store.db")) => SqliteStore.layer({ filename })

export const SQL_STORES = [["SQLite", sqliteStore], ["PostgreSQL", postgresStore]] as const

export const STORES: ReadonlyArray<readonly [string, () => Layer.Layer<Store, RepositoryError>]> = [
  ["memory", () => MemoryStore.layer],
  ...SQL_STORES
]

export type Intercept = (
  name: string,
  call: Effect.Effect<unknown, RepositoryError>
) => Effect.Effect<unknown, RepositoryError>

export const injectedFailure = () => new RepositoryError({ reason: "Unavailable", detail: "injected" })

const LIST_WRITES = new Set(["entities.append", "entities.savePageAssignments", "index.remove", "pages.save"])

/** The same store as a user's own that is atomic only per record: every call, and every record, passes `intercept`. */
export const perRecordStore = (store: Repositories, intercept: Intercept): Layer.Layer<Store> => {
  type Operation = (...args: Array<unknown>) => Effect.Effect<unknown, RepositoryError>
  const wrap = (name: string, operation: Operation): Operation => (...args) => {
    if (!LIST_WRITES.has(name)) return intercept(name, operation(...args))
    const records = args[1] as Array<unknown>
    // Only appends have to keep their order.
    const ordered = name === "entities.append" ? records : records.toReversed()
    return Effect.forEach(ordered, (record) => intercept(name, operation(args[0], [record])))
  }
  const wrapped = Object.entries(store).map(([tag, service]) => [
    tag,
    tag === "coordinator" ? service : Object.fromEntries(
      Object.entries(service).map(([name, operation]) => [
        name,
        Effect.isEffect(operation) ? operation : wrap(`${tag}.${name}`, operation as Operation)
      ])
    )
  ])
  return Layer.succeedContext(storeContext(Object.fromEntries(wrapped)))
}

/** Runs one statement on a SQLite file or at a postgres:// URL, as another program would. */
export const onDatabase = async (place: string, statement: string): Promise<Array<Record<string, unknown>>> => {
  if (place.startsWith("postgres:")) return query(place, statement)
  const database = new Sqlite(place, { timeout: 30_000 })
  try {
    if (statement.startsWith("SELECT")) return database.prepare<[], Record<string, unknown>>(statement).all()
    database.exec(statement)
    return []
  } finally {
    database.close()
  }
}

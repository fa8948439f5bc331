import { PgClient } from "@effect/sql-pg/PgClient"
import { PostgresStore } from "effect-datareplication/postgres"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { copyFileSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { rootCertificates } from "node:tls"
import { Client } from "pg"
import { afterAll, afterEach, beforeAll, expect, it, vi } from "vitest"
import { connectionOptions, postgresClientLayer } from "../../src/database/postgres/postgresClient.js"
import { owned } from "../support/cleanup.js"
import { query } from "../support/postgres.js"
import { PASSWORD, startTlsCluster } from "../support/postgresTls.js"
import { listening, runCli, startCli, until } from "../support/processes.js"

let server: Awaited<ReturnType<typeof startTlsCluster>>
beforeAll(async () => {
  server = await startTlsCluster()
  writeFileSync(inFolder("@/empty.pem"), "")
  writeFileSync(inFolder("@/bundle.pem"), `${readFileSync(inFolder("@/ca.pem"))}${rootCertificates[0]}\n`)
}, 120_000)
afterAll(() => server.destroy())
afterEach(() => vi.unstubAllEnvs())

/** `@/` stands for the folder of the certificates. */
const inFolder = (text: string) => text.replaceAll("@/", `${server.folder}/`)
const urlWith = (parameters: string, host = "127.0.0.1", user = "app") =>
  `postgres://${user}:${PASSWORD}@${host}:${server.cluster.port}/postgres?${inFolder(parameters)}`

const encryption = Effect.flatMap(
  PgClient,
  (sql) => sql<{ ssl: boolean }>`SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()`
).pipe(Effect.map(([row]) => row!.ssl ? "encrypted" : "plain"))

interface Setting {
  readonly host?: string
  readonly user?: string
  readonly env?: Record<string, string>
}

/** How the connection is made, or else why it is not. */
const outcome = (parameters: string, { env = {}, host, user }: Setting = {}) => {
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, inFolder(value))
  return encryption.pipe(
    Effect.provide(postgresClientLayer({ url: Redacted.make(urlWith(parameters, host, user)) })),
    Effect.catchTag("RepositoryError", ({ detail, reason }) => Effect.succeed(`${reason}: ${detail}`)),
    Effect.runPromise
  )
}

const host = "localhost"
const env = { PGSSLROOTCERT: "@/ca.pem" }

it.each<[string, Setting]>([
  ["sslmode=require&sslrootcert=@/ca.pem", {}],
  ["sslmode=verify-full&sslrootcert=@/ca.pem&sslnegotiation=direct", {}],
  ["sslrootcert=@/ca.pem", {}],
  ["sslmode=verify-ca&sslrootcert=@/ca.pem", { host }],
  ["sslmode=require", { env }],
  ["ssl=true", { env }],
  ["", { env: { ...env, PGSSLMODE: "require" } }],
  ["sslrootcert=@/ca.pem", { host, env: { PGSSLMODE: "verify-ca" } }],
  ["sslmode=verify-ca", { env }],
  ["sslmode=verify-ca&sslrootcert=@/bundle.pem", {}],
  ["sslmode=verify-ca&sslrootcert=@/bundle.pem&uselibpqcompat=true", { host }],
  ["sslrootcert=@/ca.pem", { env: { PGSSLROOTCERT: "@/other.pem", PGSSLMODE: "disable" } }],
  ["sslrootcert=@/ca.pem&sslcert=@/holder.pem&sslkey=@/holder.key", { user: "holder" }],
  ["sslrootcert=@/ca.pem&sslcert=@/empty.pem&sslkey=/dev/null", {}],
  ["sslmode=no-verify", { host }],
  ["ssl=no-verify", { host }],
  ["", { env: { PGSSLMODE: "no-verify" } }],
  ["sslmode=require&uselibpqcompat=true", { host }],
  ["sslmode=require&uselibpqcompat=true&sslrootcert=@/ca.pem", { host }]
])("connects with ?%s and %j", async (parameters, setting) => {
  expect(await outcome(parameters, setting)).toBe("encrypted")
})

it.each<[string, Setting, RegExp]>([
  ["sslmode=require", {}, /not trusted.*add sslrootcert=\/path\/to\/ca.pem/],
  ["sslmode=verify-ca", {}, /not trusted.*add sslrootcert=/],
  ["sslrootcert=system", { env }, /replace sslrootcert=system/],
  ["sslmode=verify-ca&sslrootcert=@/other.pem", { env }, /nothing in ".*other.pem" has signed it/],
  ["sslmode=require", { env: { PGSSLROOTCERT: "@/other.pem" } }, /file of PGSSLROOTCERT/],
  ["sslmode=require", { env: { PGSSLROOTCERT: "@/gone.pem" } }, /PGSSLROOTCERT names .* does not exist/],
  ["sslmode=require&sslrootcert=@/ca.pem", { host }, /another name.*db\.invalid.*sslmode=verify-ca in/],
  ["sslmode=verify-ca&sslrootcert=@/empty.pem", {}, /not trusted.*nothing in ".*empty.pem"/],
  ["sslmode=verify-ca", { host, env }, /another name.*sslmode=verify-ca&sslrootcert=/],
  ["sslmode=verify-ca&sslrootcert=@/bundle.pem", { host }, /another name.*no public authority/],
  ["sslrootcert=@/gone.pem", {}, /sslrootcert names ".*gone.pem", which does not exist/],
  ["sslrootcert=@/", {}, /is not a file/],
  ["sslrootcert=@/ca.pem/below", {}, /cannot read|does not exist/],
  ["sslmode=verify-ca&sslrootcert=@/hba.conf", {}, /not in PEM format/],
  [`sslkey=-----BEGIN+${PASSWORD}`, {}, /sslkey takes the path/],
  ["", {}, /without TLS.*set sslmode=require/],
  ["sslmode=disable", { env: { PGSSLMODE: "require" } }, /without TLS/],
  ["sslrootcert=@/ca.pem", { user: "holder" }, /add sslcert=/]
])("says what to change for ?%s and %j", async (parameters, setting, advice) => {
  const message = await outcome(parameters, setting)
  expect(message).toMatch(/^Failed: cannot open PostgreSQL: /)
  expect(message).toMatch(advice)
  expect(message).not.toContain(PASSWORD)
})

it("binds the password to the channel, and passes the other parameters on", async () => {
  const url = urlWith("application_name=a%26b&sslmode=require&channel_binding=require&sslrootcert=@/ca.pem")
  const client = new Client(connectionOptions({ url: Redacted.make(url) }))
  const sent = vi.spyOn(client.connection, "sendSASLInitialResponseMessage" as never)
  await client.connect()
  const { rows } = await client.query("SHOW application_name").finally(() => client.end())
  expect(rows).toEqual([{ application_name: "a&b" }])
  expect(sent).toHaveBeenCalledWith("SCRAM-SHA-256-PLUS", expect.anything())
})

it("gives a store that listens over TLS, and outlives its certificate's file", () => {
  copyFileSync(inFolder("@/ca.pem"), inFolder("@/brief.pem"))
  const url = urlWith("sslmode=verify-ca&sslrootcert=@/brief.pem", host)
  const listeners = `SELECT 1 FROM pg_stat_activity JOIN pg_stat_ssl USING (pid)
    WHERE ssl AND application_name = 'effect-datareplication listener' AND query <> ''`
  return Effect.gen(function*() {
    yield* Effect.promise(() => until(async () => (await query(server.cluster.url, listeners)).length))
    expect(Redacted.value((yield* PgClient).config.url!)).toBe(url)
    rmSync(inFolder("@/brief.pem"))
    expect(yield* Effect.replicateEffect(encryption, 8, { concurrency: 8 })).toEqual(Array(8).fill("encrypted"))
  }).pipe(Effect.provide(PostgresStore.layer({ url: Redacted.make(url), schema: "own" })), Effect.runPromise)
})

it("reads the certificate's file again for a new connection", () => {
  copyFileSync(inFolder("@/ca.pem"), inFolder("@/renewed.pem"))
  const url = Redacted.make(urlWith("sslrootcert=@/renewed.pem"))
  return Effect.gen(function*() {
    const sql = yield* PgClient
    yield* sql.reserve
    copyFileSync(inFolder("@/other.pem"), inFolder("@/renewed.pem"))
    expect(String((yield* Effect.flip(encryption)).cause)).toMatch(/certificate/)
  }).pipe(Effect.scoped, Effect.provide(postgresClientLayer({ url })), Effect.runPromise)
})

it("captures, serves, copies and verifies over TLS, without the driver's warning", async () => {
  await query(server.cluster.url, "CREATE TABLE items (id int PRIMARY KEY); INSERT INTO items VALUES (7)")
  const variables = {
    // An unrelated PGSSLROOTCERT takes nothing away from what Node trusts.
    NODE_EXTRA_CA_CERTS: inFolder("@/ca.pem"),
    PGSSLROOTCERT: inFolder("@/other.pem"),
    SOURCE: urlWith("sslmode=verify-ca"),
    COPY: urlWith("sslmode=require&sslrootcert=system")
  }
  const run = async (...args: Array<string>) => {
    const { code, stderr } = await runCli(args, "", variables)
    expect(code, stderr).toBe(0)
    expect(stderr).not.toMatch(/warning/i)
  }
  await run("capture", "env:SOURCE", "items")
  const { child, url } = await listening(owned(startCli(["serve", "--port", "0", "--store", "env:SOURCE"], variables)))
  await run("replicate", `${url}/public/items`, "--into", "env:COPY")
  await run("verify", `${url}/public/items`, "--replica", "env:COPY")
  expect(await query(server.cluster.url, "SELECT key FROM replica")).toEqual([{ key: "7" }])
  expect(child.stderr).not.toContain(PASSWORD)
})

it("says what to change for a server without TLS", async () => {
  server.cluster.stop("fast")
  server.cluster.configure("ssl = off")
  server.cluster.start()
  expect(await outcome("sslmode=require", { user: "postgres" })).toMatch(/does not offer TLS.*sslmode=disable/)
  expect(await outcome("sslmode=disable", { user: "postgres", env })).toBe("plain")
  expect(await outcome("", { user: "postgres", env })).toBe("plain")
})

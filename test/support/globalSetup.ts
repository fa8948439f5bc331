import type { TestProject } from "vitest/node"
import { startPgBouncer } from "./daemons.js"
import { Cluster, query } from "./postgres.js"

declare module "vitest" {
  interface ProvidedContext {
    /** What the product is given. */
    databaseUrl: string
    /** The same server for a superuser, with no pooler before it. */
    superuserUrl: string
    /** The server's major version, and whether it was built with ICU. */
    postgres: { readonly version: number; readonly hasIcu: boolean }
  }
}

/** Whether a variable is 1. Any other value is refused, so that no run is taken for what it was not. */
const isOn = (name: string): boolean => {
  const value = process.env[name]
  if (value && value !== "1") throw new Error(`${name} must be 1 or unset, and is ${JSON.stringify(value)}`)
  return value === "1"
}

/** A role that owns its databases and has no other right, as a hosted PostgreSQL gives. */
const createPlainRole = async (superuserUrl: string): Promise<string> => {
  await query(superuserUrl, "CREATE ROLE plain LOGIN CREATEDB")
  await query(superuserUrl, "CREATE DATABASE plain OWNER plain")
  const url = new URL(superuserUrl)
  url.username = "plain"
  url.pathname = "plain"
  return url.href
}

const featuresOf = async (url: string) => {
  const [found] = await query(
    url,
    `SELECT current_setting('server_version_num')::integer / 10000 AS version,
       EXISTS (SELECT FROM pg_collation WHERE collprovider = 'i') AS icu`
  )
  const version = Number(found!["version"])
  if (version < 15) console.warn("This PostgreSQL has no MERGE, so the random SQL is without it.")
  if (!found!["icu"]) {
    console.warn("This PostgreSQL has no ICU, so no tenant's name is tested under a collation that ignores case.")
  }
  return { version, hasIcu: found!["icu"] === true }
}

/** Gives all tests one PostgreSQL: the one at `DATABASE_URL`, or a throwaway one. */
export default async function setup(project: TestProject) {
  const given = process.env["DATABASE_URL"]
  const isPlain = isOn("TEST_PLAIN_ROLE")
  const isPooled = isOn("TEST_PGBOUNCER")
  if (given && (isPlain || isPooled || process.env["TEST_POSTGRES_BIN"])) {
    throw new Error("TEST_POSTGRES_BIN, TEST_PLAIN_ROLE and TEST_PGBOUNCER need a throwaway server: unset DATABASE_URL")
  }
  const cluster = given ? undefined : await Cluster.create()
  let stopPooler: (() => Promise<void>) | undefined
  const tearDown = async () => {
    await stopPooler?.()
    cluster?.destroy()
  }
  try {
    const superuserUrl = cluster?.url ?? given!
    const directUrl = isPlain ? await createPlainRole(superuserUrl) : superuserUrl
    const atEnd = (stop: () => Promise<void>) => {
      stopPooler = stop
    }
    // Some tests hold several transactions open while a node works.
    project.provide("databaseUrl", isPooled ? await startPgBouncer(directUrl, atEnd, 20) : directUrl)
    project.provide("superuserUrl", superuserUrl)
    project.provide("postgres", await featuresOf(superuserUrl))
  } catch (error) {
    await tearDown()
    throw error
  }
  return tearDown
}

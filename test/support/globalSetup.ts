import type { TestProject } from "vitest/node"
import { Cluster } from "./postgres.js"

declare module "vitest" {
  interface ProvidedContext {
    databaseUrl: string
  }
}

/** Gives all tests one PostgreSQL: the one at `DATABASE_URL`, or a throwaway one. */
export default async function setup(project: TestProject) {
  const cluster = process.env["DATABASE_URL"] ? undefined : await Cluster.create()
  project.provide("databaseUrl", cluster?.url ?? process.env["DATABASE_URL"]!)
  return () => cluster?.destroy()
}

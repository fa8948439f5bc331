import { mkdtempSync, readFileSync, rmSync } from "node:fs"
import { createRequire } from "node:module"
import { tmpdir } from "node:os"
import { dirname, join } from "node:path"
import { expect, inject, it } from "vitest"
import { Child, ROOT, serve } from "../support/processes.js"

const SUITE = join(ROOT, "node_modules/@durable-streams/server-conformance-tests")
const VITEST = join(dirname(createRequire(join(SUITE, "package.json")).resolve("vitest/package.json")), "vitest.mjs")

interface Report {
  readonly numPassedTests: number
  readonly testResults: Array<
    { assertionResults: Array<{ status: string; fullName: string; failureMessages: unknown }> }
  >
}

// Mostly waiting for time-outs and expiries, so the three run side by side.
it.concurrent.for(["memory", "SQLite", "PostgreSQL"] as const)(
  "passes the Durable Streams conformance suite on %s",
  async (kind, { onTestFinished }) => {
    const folder = mkdtempSync(join(tmpdir(), "datareplication-"))
    onTestFinished(() => rmSync(folder, { recursive: true }))
    const store = { memory: "memory", SQLite: join(folder, "store.db"), PostgreSQL: inject("databaseUrl") }[kind]
    const { child, url } = await serve("--store", store, "--prefix", "/v1")
    onTestFinished(async () => {
      await child.stop()
    })
    const output = join(folder, "report.json")
    const { stderr } = await (
      new Child(process.execPath, [
        VITEST,
        "run",
        `--root=${SUITE}`,
        `--config=${join(ROOT, "test/conformance/vitest.config.mjs")}`,
        "--testNamePattern=^(?!Fork - )",
        "--reporter=json",
        `--outputFile=${output}`
      ], { env: { CONFORMANCE_TEST_URL: url } })
    ).finished
    const report: Report = JSON.parse(readFileSync(output, "utf8"))
    const failed = report.testResults.flatMap((file) => file.assertionResults).filter(({ status }) =>
      status === "failed"
    )
    expect(failed.map(({ failureMessages, fullName }) => `${fullName}: ${failureMessages}`)).toEqual([])
    expect(report.numPassedTests, stderr).toBe(250)
  }
)

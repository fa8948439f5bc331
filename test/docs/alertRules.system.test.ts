import Sqlite from "better-sqlite3"
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { afterAll, expect, it, onTestFinished } from "vitest"
import { Child, ROOT, runCli, serve, startCli, until } from "../support/processes.js"
import { findProgram } from "../support/programs.js"

const RULES = "datareplication.rules.yml"
const manual = readFileSync(join(ROOT, "docs/monitoring.md"), "utf8")
const [config = "", rules = ""] = Array.from(manual.matchAll(/```yaml\n(.*?)```/gs), ([, text]) => text)
const folder = mkdtempSync(join(tmpdir(), "datareplication-"))
writeFileSync(join(folder, RULES), rules)
writeFileSync(join(folder, "prometheus.yml"), config)
afterAll(() => rmSync(folder, { recursive: true }))

const promtool = async (...args: Array<string>) => {
  const { code, stderr, stdout } = await new Child(findProgram("promtool") ?? "promtool", args, { cwd: folder })
    .finished
  expect(code, stdout + stderr).toBe(0)
}

/** A series with a value a minute, the minute at which to look, and the alert that has to fire then, if any. */
const CASES: ReadonlyArray<readonly [series: string, values: string, minute: number, alert?: string]> = [
  [`up{job="datareplication-copies"}`, "1 0x5", 5, "DatareplicationDown"],
  [`up{job="datareplication-server"}`, "1 0 1x5", 5],
  [`up{job="other"}`, "0x5", 5],
  ["datareplication_capture_stopped", "0 1x10", 10, "CaptureStopped"],
  ["datareplication_capture_stopped", "0x8 1 1", 10],
  ["datareplication_capture_backlog", "0+500x30", 30, "CaptureBacklogGrowing"],
  ["datareplication_capture_backlog", "1000000x30", 30, "CaptureBacklogGrowing"],
  ["datareplication_capture_backlog", "90000-500x30", 30],
  ["datareplication_capture_repairs_total", "0x90 1x10", 95, "CaptureRepaired"],
  ["datareplication_capture_repairs_total", "1x10", 5, "CaptureRepaired"],
  ["datareplication_capture_repairs_total", "0 1x90", 90],
  ["datareplication_capture_repairs_total", "0x10", 5],
  ["datareplication_lag_seconds", "0+60x10", 10, "CopyLagging"],
  ["datareplication_lag_seconds", "0x7 90 150 0", 10]
]

it("the manual's alert rules are valid, and fire when they should and only then", async () => {
  await promtool("check", "rules", RULES)
  await promtool("check", "config", "prometheus.yml")
  const tests = CASES.map(([series, values, minute, alert]) => ({
    interval: "1m",
    input_series: [{ series, values }],
    promql_expr_test: [{
      expr: `count by (alertname) (ALERTS{alertstate="firing"})`,
      eval_time: `${minute}m`,
      exp_samples: alert ? [{ labels: `{alertname="${alert}"}`, value: 1 }] : []
    }]
  }))
  writeFileSync(join(folder, "tests.yml"), JSON.stringify({ rule_files: [RULES], tests }))
  await promtool("test", "rules", "tests.yml")
  expect(new Set(rules.match(/(?<=alert: )\w+/g))).toEqual(new Set(CASES.flatMap(([, , , alert]) => alert ?? [])))
})

it("a sound server and copy serve every metric that the rules name, at 0", async () => {
  const store = join(folder, "app.db")
  new Sqlite(store).exec("CREATE TABLE users (id INTEGER PRIMARY KEY)").close()
  await runCli(["capture", store, "users"])
  const { child, url } = await serve("--store", store)
  const flags = ["--into", join(folder, "copy.db"), "--follow", "--metrics-port", "0"]
  const follower = startCli(["replicate", `${url}/main/users`, ...flags])
  onTestFinished(async () => {
    await Promise.all([follower.stop(), child.stop()])
  })
  const [copyUrl] = await until(() => /http:\S+(?=\n)/.exec(follower.stderr))
  const names = [...new Set(rules.match(/datareplication_\w+/g))]
  expect(names.length).toBeGreaterThan(0)
  const missing = async () => {
    const texts = await Promise.all([url, copyUrl].map(async (base) => (await fetch(`${base}/metrics`)).text()))
    return names.filter((name) => !new RegExp(`^${name}\\{.*\\} 0$`, "m").test(texts.join("")))
  }
  await expect.poll(missing, { timeout: 60_000 }).toEqual([])
})

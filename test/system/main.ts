// npm run test:system: every check that needs more than Node. With --no-build, it uses the build that is there.
//
// Exit codes: 0 if all passed; 1 if a check failed or a program is missing; 3 if all passed that could run, but the
// Java library could not be had.
import { spawn } from "node:child_process"
import { once } from "node:events"
import { parseArgs } from "node:util"
import { PEER_MISSING, peerClassPath } from "../interop/javaPeer.js"
import { ROOT } from "../support/processes.js"
import { describeMissing } from "./needs.js"

const { values: flags } = parseArgs({ options: { "no-build": { type: "boolean" } } })

const missing = describeMissing()
if (missing.length > 0) {
  console.error("No system test was run. This machine lacks (packages have their Debian names):")
  for (const line of missing) console.error(`  - ${line}`)
  process.exit(1)
}

const classPath = peerClassPath()
if (classPath === undefined) console.error(`WARNING: the Java interop checks will NOT RUN. ${PEER_MISSING}`)

const failed: Array<string> = []

/** Runs Node with these arguments, and notes a failure. */
const runStep = async (name: string, ...args: Array<string>): Promise<void> => {
  const env = { ...process.env, JAVA_PEER_CLASSPATH: classPath }
  const [code] = await once(spawn(process.execPath, args, { cwd: ROOT, env, stdio: "inherit" }), "close")
  if (code !== 0) failed.push(name)
}

const checkBrowserAndJava = async (): Promise<void> => {
  await runStep("browser", "--import", "tsx", "test/package/browser.ts")
  if (classPath !== undefined) await runStep("interop", "--import", "tsx", "test/interop/interop.ts")
}

if (!flags["no-build"]) await runStep("build", "scripts/build.mjs")
if (failed.length === 0) {
  await runStep("*.system.test.ts", "node_modules/vitest/vitest.mjs", "run", "--project", "system")
  // Installing the package keeps one core busy, so the other checks run beside it.
  await Promise.all([runStep("package", "--import", "tsx", "test/package/install.ts"), checkBrowserAndJava()])
}

if (classPath === undefined) {
  console.error(`WARNING: the Java interop checks were NOT RUN. ${PEER_MISSING}`)
  process.exitCode = 3
}
if (failed.length > 0) {
  console.error(`FAILED: ${failed.join(", ")}`)
  process.exitCode = 1
}

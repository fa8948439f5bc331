import { build } from "esbuild"
import { execFileSync } from "node:child_process"
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync } from "node:fs"
import { join } from "node:path"
import { Child, ROOT } from "./processes.js"

const RELEASE = "aa98109"
// Under node_modules, so that its imports resolve and no tool takes it for our source.
const CACHE = join(ROOT, "node_modules/.cache")
const HOME = join(CACHE, `release-${RELEASE}`)

/** Builds the first release from git, once, and gives its folder. */
export const released = async (): Promise<string> => {
  if (existsSync(HOME)) return HOME
  mkdirSync(CACHE, { recursive: true })
  const work = mkdtempSync(`${HOME}-`)
  const input = execFileSync("git", ["archive", RELEASE, "src", "package.json"], { cwd: ROOT, maxBuffer: 1e8 })
  execFileSync("tar", ["-x", "-C", work], { input })
  const entryPoints = readdirSync(join(work, "src"), { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith(".ts")).map((name) => join(work, "src", name))
  await build({ entryPoints, outdir: join(work, "dist"), format: "esm", target: "es2022" })
  // Another test file may have been quicker.
  if (existsSync(HOME)) rmSync(work, { recursive: true })
  else renameSync(work, HOME)
  return HOME
}

/** Starts a command of the first release. */
export const startReleased = async (args: ReadonlyArray<string>, input = ""): Promise<Child> => {
  const child = new Child(process.execPath, [join(await released(), "dist/cli/main.js"), ...args])
  child.process.stdin.end(input)
  return child
}

/** Runs a command of the first release. */
export const runReleased = async (args: ReadonlyArray<string>, input = "") =>
  (await startReleased(args, input)).finished

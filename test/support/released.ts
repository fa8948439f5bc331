// Older releases, built from the git history. Only system tests and benchmarks may use them.
import { build } from "esbuild"
import { execFileSync } from "node:child_process"
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync } from "node:fs"
import { join } from "node:path"
import { Child, ROOT } from "./processes.js"

/** The commit of each release. The first writes stores of format 1, and the second of format 2. */
export const RELEASES = { first: "aa98109", second: "1f7c9a4" } as const
export type Release = keyof typeof RELEASES

// Under node_modules, so that a release's imports resolve and no tool takes it for our source.
const CACHE = join(ROOT, "node_modules/.cache")

/** Builds a release, once, and gives its folder. Each file is transpiled alone, even where the release bundled it. */
export const released = async (release: Release = "first"): Promise<string> => {
  const commit = RELEASES[release]
  const home = join(CACHE, `release-${commit}`)
  if (existsSync(home)) return home
  mkdirSync(CACHE, { recursive: true })
  const work = mkdtempSync(`${home}-`)
  const input = execFileSync("git", ["archive", commit, "src", "package.json"], { cwd: ROOT, maxBuffer: 1e8 })
  execFileSync("tar", ["-x", "-C", work], { input })
  const entryPoints = readdirSync(join(work, "src"), { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith(".ts")).map((name) => join(work, "src", name))
  await build({ entryPoints, outdir: join(work, "dist"), format: "esm", target: "es2022" })
  // Another test file may have been quicker.
  if (existsSync(home)) rmSync(work, { recursive: true })
  else renameSync(work, home)
  return home
}

/** Starts a command of a release. */
export const startReleased = async (args: ReadonlyArray<string>, input = "", release?: Release): Promise<Child> => {
  const child = new Child(process.execPath, [join(await released(release), "dist/cli/main.js"), ...args])
  child.process.stdin.end(input)
  return child
}

/** Runs a command of a release. */
export const runReleased = async (args: ReadonlyArray<string>, input = "", release?: Release) =>
  (await startReleased(args, input, release)).finished

// Scratch projects outside the checkout, and the ways to install into them.
import { strictEqual } from "node:assert/strict"
import { mkdirSync, mkdtempSync, readFileSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { Child, listening, ROOT } from "../support/processes.js"

export const scratch = mkdtempSync(join(tmpdir(), "datareplication-package-"))

const env = {
  npm_config_loglevel: "error",
  npm_config_better_sqlite3_local_prebuilds: scratch,
  pnpm_config_store_dir: join(scratch, "pnpm-store"),
  pnpm_config_update_notifier: "false",
  DENO_NO_UPDATE_CHECK: "1",
  DO_NOT_TRACK: "1"
}

/** A program that a project has installed. */
export const binOf = (project: string, name: string) => join(project, "node_modules/.bin", name)
export const cliOf = (project: string) => binOf(project, "datareplication")

/** Runs a program to its end, however that is. */
export const attempt = (cwd: string, program: string, ...args: Array<string>) => {
  const child = new Child(program, args, { cwd, env })
  child.process.stdin.end()
  return child.finished
}

/** Runs a program that must succeed, and gives its output. */
export const run = async (cwd: string, program: string, ...args: Array<string>) => {
  const { code, stderr, stdout } = await attempt(cwd, program, ...args)
  strictEqual(code, 0, `in ${cwd}: ${program} ${args.join(" ")}\n${stdout}${stderr}`)
  return stdout
}

const versionIn = (folder: string): string => JSON.parse(readFileSync(join(folder, "package.json"), "utf8")).version

const driver = join(ROOT, "node_modules/better-sqlite3")
const driverVersion = versionIn(driver)

/** Compiling the SQLite driver takes minutes, so its installer is offered the checkout's build as a prebuilt one. */
export const offerPrebuiltDriver = () => {
  const { arch, platform, versions } = process
  const file = `better-sqlite3-v${driverVersion}-node-v${versions.modules}-${platform}-${arch}.tar.gz`
  return run(driver, "tar", "-czf", join(scratch, file), "build/Release/better_sqlite3.node")
}

/** An empty project, in which npm and pnpm both choose the version of the driver that is prebuilt. */
export const newProject = (name: string) => {
  const project = join(scratch, name)
  const overrides = { "better-sqlite3": driverVersion }
  mkdirSync(project)
  writeFileSync(join(project, "package.json"), JSON.stringify({ name, private: true, type: "module", overrides }))
  writeFileSync(join(project, "pnpm-workspace.yaml"), `overrides:\n  better-sqlite3: ${driverVersion}\n`)
  return project
}

export const npm = (project: string, command: "install" | "uninstall", ...args: Array<string>) =>
  run(project, "npm", command, "--prefer-offline", "--no-audit", ...args)

/** The major version of each copy of a package in a project, in ascending order. Links are not copies. */
export const copiesOf = async (project: string, name: string) => {
  const folders = await run(project, "find", project, "-type", "d", "-path", `*/node_modules/${name}`, "-prune")
  return folders.split("\n").filter(Boolean).map((folder) => Number.parseInt(versionIn(folder))).toSorted()
}

/** Runs the project's own `datareplication serve` for as long as the job takes. */
export const withServer = async (project: string, flags: Array<string>, job: (url: string) => Promise<void>) => {
  const { child, url } = await listening(
    new Child(cliOf(project), ["serve", "--port", "0", ...flags], { cwd: project })
  )
  try {
    await job(url)
  } finally {
    await child.stop()
  }
}

// Installs that lack the optional dependencies, by choice or for want of a compiler.
import { deepStrictEqual, match } from "node:assert/strict"
import { copyFileSync, readdirSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { ROOT } from "../support/processes.js"
import { compile, PLAIN_PROGRAM } from "./mainJobs.js"
import { attempt, binOf, cliOf, newProject, npm, run, scratch, withServer } from "./projects.js"

const RUNTIMES = { node: [], bun: [], deno: ["run", "--allow-all"] }

const failureOf = async (project: string, program: string, ...args: Array<string>) =>
  (await attempt(project, program, ...args)).stderr

export const installWithoutCompiler = async (tarball: string) => {
  const project = newProject("no-compiler")
  await npm(project, "install", tarball, "--build-from-source", `--nodedir=${join(scratch, "nowhere")}`)
  match(await failureOf(project, cliOf(project), "serve", "--port", "0"), /npm install better-sqlite3/)
}

/** Uses both the entries for Effect 3 and `/plain` on each of the runtimes that `tools` has installed. */
export const useLean = async (tarball: string, tools: string) => {
  const project = newProject("lean")
  const cli = cliOf(project)
  await npm(project, "install", tarball, "--omit=optional")
  deepStrictEqual(
    [readdirSync(join(project, "node_modules/@effect")), readdirSync(join(project, "node_modules")).length < 15],
    [["platform"], true]
  )
  match(await failureOf(project, cli, "serve", "--store", "postgres://127.0.0.1/none"), /npm install pg/)
  const importSqlite = ["--input-type=module", "--eval", `import "effect-datareplication/sqlite"`]
  match(await failureOf(project, process.execPath, ...importSqlite), /Cannot find package '@effect\/sql-sqlite-node'/)

  copyFileSync(join(ROOT, "test/package/leanProgram.mjs"), join(project, "program.mjs"))
  writeFileSync(join(project, "records.jsonl"), Array.from({ length: 3000 }, (_, id) => `{"id":${id}}`).join("\n"))
  await withServer(project, ["--store", "memory", "--max-page-entities", "500"], async (url) => {
    await run(project, cli, "publish", `${url}/a/b`, "records.jsonl", "--key", "id")
    await run(project, cli, "compact", `${url}/a/b`)
    const plainProgram = await compile(project, url, [PLAIN_PROGRAM], "--noCheck")
    for (const [name, flags] of Object.entries(RUNTIMES)) {
      const runThere = (...args: Array<string>) => run(project, binOf(tools, name), ...flags, ...args)
      deepStrictEqual(await runThere("program.mjs", url), `${"3000,3000,3000,3000\n".repeat(2)}1\n`, name)
      deepStrictEqual(await runThere(...plainProgram), PLAIN_PROGRAM.prints, name)
    }
  })
}

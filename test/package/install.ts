// npm run test:package. It installs the committed package outside the checkout, both ways, and uses it there.
import { deepStrictEqual, match, ok } from "node:assert/strict"
import { execFileSync } from "node:child_process"
import { copyFileSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import { examplesIn } from "../docs/examples.js"
import { Child, listening, ROOT } from "../support/processes.js"

const scratch = mkdtempSync(join(tmpdir(), "datareplication-package-"))
const tool = (name: string) => join(ROOT, "node_modules/.bin", name)
const run = (cwd: string, program: string, ...args: Array<string>) =>
  execFileSync(program, args, {
    cwd,
    encoding: "utf8",
    env: {
      ...process.env,
      npm_config_loglevel: "error",
      DENO_NO_UPDATE_CHECK: "1",
      DO_NOT_TRACK: "1",
      npm_config_better_sqlite3_local_prebuilds: scratch
    }
  })

// Compiling the SQLite driver takes minutes, so its installer is offered the checkout's build as a prebuilt one.
const driver = join(ROOT, "node_modules/better-sqlite3")
const { version }: { version: string } = JSON.parse(readFileSync(join(driver, "package.json"), "utf8"))
const prebuilt =
  `better-sqlite3-v${version}-node-v${process.versions.modules}-${process.platform}-${process.arch}.tar.gz`
run(driver, "tar", "-czf", join(scratch, prebuilt), "build/Release/better_sqlite3.node")

const newProject = (name: string) => {
  const project = join(scratch, name)
  mkdirSync(project)
  writeFileSync(
    join(project, "package.json"),
    JSON.stringify({ name, private: true, type: "module", overrides: { "better-sqlite3": version } })
  )
  return project
}
const install = (project: string, ...args: Array<string>) =>
  run(project, "npm", "install", "--prefer-offline", ...args, "effect@3", "@effect/platform@0.97")
const cliOf = (project: string) => join(project, "node_modules/.bin/datareplication")

/** Runs the commands of the CLI's page, but for `serve`, and checks what the page says that they print. */
const walkThroughManual = (project: string, url: string) => {
  const blocks = readFileSync(join(ROOT, "docs/cli.md"), "utf8").matchAll(/^```sh\n([^]*?)^```$/gm)
  const script = Array.from(blocks, ([, text]) => text).slice(1).join("").replaceAll(
    "127.0.0.1:4437",
    new URL(url).host
  )
  let printed = run(project, "bash", "-euo", "pipefail", "-c", `PATH="$PWD/node_modules/.bin:$PATH"\n${script}`)
  for (const [, expected = ""] of script.matchAll(/^# => (.*)/gm)) {
    ok(printed.includes(expected), `${expected} is not in ${printed}`)
    printed = printed.slice(printed.indexOf(expected))
  }
}

const useInstalled = async (name: string, specifier: string) => {
  const project = newProject(name)
  install(project, specifier)
  const { child, url } = await listening(new Child(cliOf(project), ["serve", "--port", "0"], { cwd: project }))
  try {
    walkThroughManual(project, url)
    const files = examplesIn("README.md").map(({ code }, index) => {
      writeFileSync(join(project, `example${index}.ts`), code.replaceAll("http://127.0.0.1:4437", url))
      return `example${index}.ts`
    })
    const types = ["--typeRoots", join(ROOT, "node_modules/@types"), "--types", "node", "--skipLibCheck"]
    run(project, tool("tsc"), "--strict", "--module", "nodenext", "--target", "es2022", ...types, ...files)
    const printed = files.map((file) => run(project, process.execPath, file.replace(/ts$/, "js")))
    deepStrictEqual(printed, examplesIn("README.md").map(({ prints }) => prints))
    run(
      project,
      process.execPath,
      "--input-type=module",
      "--eval",
      ["sql", "postgres", "server", "testing"].map((entry) => `import "effect-datareplication/${entry}"`).join(";")
    )
  } finally {
    await child.stop()
  }
  console.log(`ok installed from ${name}`)
}

const failureOf = async (project: string, program: string, ...args: Array<string>) =>
  (await new Child(program, args, { cwd: project }).finished).stderr

const installWithoutCompiler = async (tarball: string) => {
  const project = newProject("no-compiler")
  install(project, tarball, "--build-from-source", `--nodedir=${join(scratch, "nowhere")}`)
  match(await failureOf(project, cliOf(project), "serve", "--port", "0"), /npm install better-sqlite3/)
  console.log("ok installed where the SQLite driver cannot be built")
}

const useLean = async (tarball: string) => {
  const project = newProject("lean")
  const runtimes = newProject("runtimes")
  install(project, tarball, "--omit=optional")
  deepStrictEqual(
    [readdirSync(join(project, "node_modules/@effect")), readdirSync(join(project, "node_modules")).length < 15],
    [["platform"], true]
  )
  match(await failureOf(project, cliOf(project), "serve", "--store", "postgres://127.0.0.1/none"), /npm install pg/)
  match(
    await failureOf(
      project,
      process.execPath,
      "--input-type=module",
      "--eval",
      `import "effect-datareplication/sqlite"`
    ),
    /Cannot find package '@effect\/sql-sqlite-node'/
  )

  run(runtimes, "npm", "install", "--prefer-offline", "node@24", "bun@1", "deno@2")
  copyFileSync(join(ROOT, "test/package/leanProgram.mjs"), join(project, "program.mjs"))
  writeFileSync(join(project, "records.jsonl"), Array.from({ length: 3000 }, (_, id) => `{"id":${id}}`).join("\n"))
  const { child, url } = await listening(
    new Child(cliOf(project), ["serve", "--port", "0", "--store", "memory", "--max-page-entities", "500"])
  )
  try {
    run(project, cliOf(project), "publish", `${url}/a/b`, "records.jsonl", "--key", "id")
    run(project, cliOf(project), "compact", `${url}/a/b`)
    for (const [runtime = "", ...args] of [["node"], ["bun"], ["deno", "run", "--allow-all"]]) {
      deepStrictEqual(
        run(project, join(runtimes, "node_modules/.bin", runtime), ...args, "program.mjs", url),
        `${"3000,3000,3000,3000\n".repeat(2)}1\n`
      )
      console.log(`ok lean on ${runtime}`)
    }
  } finally {
    await child.stop()
  }
}

try {
  run(ROOT, "npm", "pack", "--ignore-scripts", "--pack-destination", scratch)
  const tarball = join(scratch, readdirSync(scratch).find((file) => file.endsWith(".tgz"))!)
  run(ROOT, tool("publint"), "run", "--strict", tarball)
  run(ROOT, tool("attw"), "--profile", "esm-only", tarball)
  console.log("ok publint and attw")
  await useLean(tarball)
  await installWithoutCompiler(tarball)
  await useInstalled("tarball", tarball)
  await useInstalled("git", `git+${pathToFileURL(ROOT).href}`)
  console.log("package: 7 passed, 0 failed")
} finally {
  rmSync(scratch, { recursive: true, force: true })
}

// npm run test:package. It installs the committed package outside the checkout, both ways, and uses it there.
import { deepStrictEqual, match } from "node:assert/strict"
import { execFileSync } from "node:child_process"
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import { examplesIn } from "../docs/examples.js"
import { Child, listening, ROOT } from "../support/processes.js"

const scratch = mkdtempSync(join(tmpdir(), "datareplication-package-"))
const tool = (name: string) => join(ROOT, "node_modules/.bin", name)
const run = (cwd: string, program: string, ...args: Array<string>) =>
  // Building the SQLite driver takes minutes, so scripts are off and the checkout's build of it is copied in.
  execFileSync(program, args, { cwd, encoding: "utf8", env: { ...process.env, npm_config_ignore_scripts: "true" } })

const useInstalled = async (name: string, specifier: string) => {
  const project = join(scratch, name), driver = "node_modules/better-sqlite3"
  mkdirSync(project)
  writeFileSync(join(project, "package.json"), JSON.stringify({ name, private: true, type: "module" }))
  const versionOf = (root: string) => JSON.parse(readFileSync(join(root, driver, "package.json"), "utf8")).version
  run(
    project,
    "npm",
    "install",
    "--prefer-offline",
    specifier,
    "effect@3",
    "@effect/platform@0.97",
    `better-sqlite3@${versionOf(ROOT)}`
  )
  cpSync(
    join(ROOT, driver, "build/Release/better_sqlite3.node"),
    join(project, driver, "build/Release/better_sqlite3.node")
  )

  const cli = join(project, "node_modules/.bin/datareplication")
  const { child, url } = await listening(new Child(cli, ["serve", "--port", "0"], { cwd: project }))
  try {
    writeFileSync(join(project, "records.jsonl"), `{"id":1}\n`)
    run(project, cli, "publish", `${url}/a/b`, "records.jsonl")
    match(run(project, cli, "feed", `${url}/a/b/feed`), /"body":"\{\\"id\\":1\}"/)
    const files = examplesIn("README.md").map(({ code }, index) => {
      writeFileSync(join(project, `example${index}.ts`), code.replaceAll("http://127.0.0.1:4437", url))
      return `example${index}.ts`
    })
    const types = ["--typeRoots", join(ROOT, "node_modules/@types"), "--types", "node", "--skipLibCheck"]
    run(project, tool("tsc"), "--strict", "--module", "nodenext", "--target", "es2022", ...types, ...files)
    const printed = files.map((file) => run(project, process.execPath, file.replace(/ts$/, "js")))
    deepStrictEqual(printed, examplesIn("README.md").map(({ prints }) => prints))
  } finally {
    await child.stop()
  }

  // The consumer still runs with everything taken away that it should not load.
  for (const unused of [
    "better-sqlite3",
    "pg",
    "@effect/sql",
    "@effect/cli",
    "@effect/platform-node",
    "effect-datareplication/dist/cli"
  ]) {
    rmSync(join(project, "node_modules", unused), { recursive: true })
  }
  run(
    project,
    process.execPath,
    "--input-type=module",
    "--eval",
    `import { FeedConsumer } from "effect-datareplication"`
  )
  console.log(`ok installed from ${name}`)
}

try {
  run(ROOT, "npm", "pack", "--pack-destination", scratch)
  const tarball = join(scratch, readdirSync(scratch)[0]!)
  run(ROOT, tool("publint"), "run", "--strict", tarball)
  run(ROOT, tool("attw"), "--profile", "esm-only", tarball)
  console.log("ok publint and attw")
  await useInstalled("tarball", tarball)
  await useInstalled("git", `git+${pathToFileURL(ROOT).href}`)
  console.log("package: 3 passed, 0 failed")
} finally {
  rmSync(scratch, { recursive: true, force: true })
}

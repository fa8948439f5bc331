// npm run test:package. It installs the committed package outside the checkout, both ways, and uses it there.
import { deepStrictEqual, match } from "node:assert/strict"
import { execFileSync } from "node:child_process"
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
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
    env: { ...process.env, npm_config_loglevel: "error", npm_config_better_sqlite3_local_prebuilds: scratch }
  })

// Compiling the SQLite driver takes minutes, so its installer is offered the checkout's build as a prebuilt one.
const driver = join(ROOT, "node_modules/better-sqlite3")
const { version }: { version: string } = JSON.parse(readFileSync(join(driver, "package.json"), "utf8"))
const prebuilt =
  `better-sqlite3-v${version}-node-v${process.versions.modules}-${process.platform}-${process.arch}.tar.gz`
run(driver, "tar", "-czf", join(scratch, prebuilt), "build/Release/better_sqlite3.node")

const useInstalled = async (name: string, specifier: string) => {
  const project = join(scratch, name)
  mkdirSync(project)
  const manifest = { name, private: true, type: "module", overrides: { "better-sqlite3": version } }
  writeFileSync(join(project, "package.json"), JSON.stringify(manifest))
  run(project, "npm", "install", "--prefer-offline", specifier, "effect@3", "@effect/platform@0.97")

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
  run(ROOT, "npm", "pack", "--ignore-scripts", "--pack-destination", scratch)
  const tarball = join(scratch, readdirSync(scratch).find((file) => file.endsWith(".tgz"))!)
  run(ROOT, tool("publint"), "run", "--strict", tarball)
  run(ROOT, tool("attw"), "--profile", "esm-only", tarball)
  console.log("ok publint and attw")
  await useInstalled("tarball", tarball)
  await useInstalled("git", `git+${pathToFileURL(ROOT).href}`)
  console.log("package: 3 passed, 0 failed")
} finally {
  rmSync(scratch, { recursive: true, force: true })
}

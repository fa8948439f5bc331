// npm run test:package. It installs the package outside the checkout, from a tarball and from its last commit, in
// projects on Effect 3, on Effect 4 and on neither, and uses it there.
import { doesNotMatch, match } from "node:assert/strict"
import { rmSync } from "node:fs"
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import { ROOT } from "../support/processes.js"
import { installWithoutCompiler, useLean } from "./lean.js"
import { EFFECT_3, EFFECT_4, useWithEffect3, useWithEffect4, useWithoutEffect, walkThroughManual } from "./mainJobs.js"
import { attempt, binOf, cliOf, newProject, npm, offerPrebuiltDriver, run, scratch } from "./projects.js"

const KINDS = [
  { name: "effect-3", packages: EFFECT_3, use: useWithEffect3 },
  { name: "effect-4", packages: EFFECT_4, use: useWithEffect4 },
  { name: "no-effect", packages: [], use: useWithoutEffect }
]

let passed = 0
let failed = 0

/** Reports a failure and goes on, so that nothing is still running when the scratch folder is removed. */
const check = async (name: string, job: () => Promise<unknown>) => {
  try {
    await job()
    passed++
    console.log(`ok ${name}`)
  } catch (error) {
    failed++
    console.error(`FAILED ${name}`, error)
  }
}

/** Every install from git builds the package anew, for a minute or more. So one project changes its Effect twice. */
const fromGit = async () => {
  const project = newProject("git")
  await check("git, npm, effect-3", async () => {
    await npm(project, "install", `git+${pathToFileURL(ROOT).href}`, ...EFFECT_3)
    await useWithEffect3(project)
  })
  await check("git, npm, no-effect", async () => {
    await npm(project, "uninstall", "effect", "@effect/platform")
    await useWithoutEffect(project)
  })
  await check("git, npm, effect-4", async () => {
    // As docs/effect-4.md says, npm moves our Effect 3 aside only if it is asked for Effect 4 alone.
    await npm(project, "install", "effect@4")
    await npm(project, "install", ...EFFECT_4)
    await useWithEffect4(project)
  })
}

/** pnpm installs the package, fails for the build scripts that nobody has approved, and leaves the driver unbuilt. */
const installWithPnpm = async (pnpm: string, project: string, packages: Array<string>) => {
  const { stderr, stdout } = await attempt(project, pnpm, "add", ...packages)
  match(stdout + stderr, /ERR_PNPM_IGNORED_BUILDS/)
  doesNotMatch(stdout + stderr, /peer/i)
  match((await attempt(project, cliOf(project), "serve", "--port", "0")).stderr, /run: pnpm approve-builds/)
  await run(project, pnpm, "approve-builds", "better-sqlite3", "!@parcel/watcher", "!msgpackr-extract")
}

const fromTarball = async () => {
  const packed = await run(ROOT, "npm", "pack", "--ignore-scripts", "--pack-destination", scratch)
  const tarball = join(scratch, /\S+\.tgz/.exec(packed)![0])
  const tools = newProject("tools")
  await npm(tools, "install", "node@24", "bun@1", "deno@2", "pnpm@12")

  await check("publint and attw", async () => {
    await run(ROOT, binOf(ROOT, "publint"), "run", "--strict", tarball)
    await run(ROOT, binOf(ROOT, "attw"), "--profile", "esm-only", tarball)
  })
  await check("lean, on Node 24, Bun and Deno", () => useLean(tarball, tools))
  await check("where the SQLite driver cannot be built", () => installWithoutCompiler(tarball))
  for (const { name, packages, use } of KINDS) {
    await check(`tarball, npm, ${name}`, async () => {
      const project = newProject(`npm-${name}`)
      await npm(project, "install", tarball, ...packages)
      await use(project)
    })
    await check(`tarball, pnpm, ${name}`, async () => {
      const project = newProject(`pnpm-${name}`)
      await installWithPnpm(binOf(tools, "pnpm"), project, [tarball, ...packages])
      await use(project)
    })
  }
  await check("the CLI's page", () => walkThroughManual(join(scratch, "npm-no-effect")))
}

try {
  await offerPrebuiltDriver()
  const gitChecks = fromGit()
  await fromTarball().finally(() => gitChecks)
  console.log(`package: ${passed} passed, ${failed} failed`)
  if (failed > 0) process.exitCode = 1
} finally {
  rmSync(scratch, { recursive: true, force: true })
}

import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { basename, dirname, join } from "node:path"
import { afterAll, beforeAll, expect, inject, it } from "vitest"
import { Child, CLI, listening, ROOT, type Served } from "../support/processes.js"
import { examplesIn, tsdocExamples } from "./examples.js"

const PAGES = [
  "README.md",
  ...readdirSync(join(ROOT, "docs")).filter((name) => name.endsWith(".md")).map((name) => `docs/${name}`)
]
// Inside the package, so that its own name resolves to the build.
const WORK = join(ROOT, ".examples")
const EXAMPLES = PAGES.flatMap((page) =>
  examplesIn(page).map((example, index) => ({ ...example, name: `${basename(page, ".md")}-${index + 1}` }))
)
const PROGRAMS = readdirSync(join(ROOT, "docs/examples")).map((name) => join(ROOT, "docs/examples", name))

const run = (file: string, env: NodeJS.ProcessEnv = {}) =>
  new Child(process.execPath, ["--import", "tsx", file], { cwd: WORK, env }).finished

let server: Served
beforeAll(async () => {
  rmSync(WORK, { recursive: true, force: true })
  mkdirSync(WORK)
  server = await listening(new Child(process.execPath, [CLI, "serve", "--port", "0"], { cwd: WORK }))
  for (const { code, name } of EXAMPLES) {
    writeFileSync(join(WORK, `${name}.ts`), code.replaceAll("http://127.0.0.1:4437", server.url))
  }
})
afterAll(async () => {
  await server.child.stop()
  rmSync(WORK, { recursive: true })
})

it("every example compiles against the built package", async () => {
  const inTsdoc = tsdocExamples()
  expect(inTsdoc.length).toBeGreaterThan(15)
  inTsdoc.forEach((code, index) => writeFileSync(join(WORK, `tsdoc-${index}.ts`), code))
  const compilerOptions = {
    noEmit: true,
    declaration: false,
    rootDir: "..",
    paths: { "effect-datareplication": ["../dist/index.d.ts"], "effect-datareplication/*": ["../dist/*.d.ts"] }
  }
  writeFileSync(
    join(WORK, "check.json"),
    JSON.stringify({ extends: "../tsconfig.json", compilerOptions, include: [".", ...PROGRAMS] })
  )
  expect(await new Child(join(ROOT, "node_modules/.bin/tsc"), ["-p", join(WORK, "check.json")]).finished).toMatchObject(
    { stdout: "", code: 0 }
  )
})

// In order, against one server, as a reader would go through them.
it.for(EXAMPLES)("$name prints what it says", async ({ name, prints }) => {
  expect(await run(`${name}.ts`)).toEqual({ code: 0, stdout: prints, stderr: "" })
})

it("the quick start makes an equal copy", async () => {
  expect(await run(join(ROOT, "docs/examples/quickstart.ts"))).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/The copy equals the source/)
  })
})

it("the shop's two services run, and its test passes", async () => {
  const [shop, tested] = await Promise.all(
    ["main.ts", "checkout.test.ts"].map((name) => run(join(ROOT, "docs/examples/shop", name)))
  )
  expect(shop).toEqual({ code: 0, stdout: "Green tea: 400 cents\nCoffee: 650 cents\n", stderr: "" })
  expect(tested).toMatchObject({ code: 0, stdout: expect.stringMatching(/pass 1/) })
})

it.for(["SQLite", "PostgreSQL"])("the outbox example runs on %s", async (kind) => {
  const env = { DATABASE_URL: kind === "SQLite" ? "" : inject("databaseUrl") }
  expect(await run(join(ROOT, "docs/examples/outbox.ts"), env)).toEqual({
    code: 0,
    stdout: "Orders: first\nFeed: first\n",
    stderr: ""
  })
})

it("every source file that the manual names exists", () => {
  const named = Array.from(
    readFileSync(join(ROOT, "docs/architecture.md"), "utf8").matchAll(/`(\w+\/[\w/]+\.ts)`/g),
    ([, path = ""]) => path
  )
  expect([named.length > 10, named.filter((path) => !existsSync(join(ROOT, "src", path)))]).toEqual([true, []])
})

const proseOf = (path: string) => readFileSync(path, "utf8").replace(/^```[^]*?^```$/gm, "")

/** The anchors that GitHub gives a page's headings. */
const anchorsOf = (path: string) =>
  Array.from(
    proseOf(path).matchAll(/^#+ (.+)$/gm),
    ([, heading = ""]) => heading.toLowerCase().replace(/[^\p{L}\p{N}_ -]/gu, "").replaceAll(" ", "-")
  )

const leadsSomewhere = (page: string, link: string) => {
  const [file, anchor] = link.split("#")
  const path = file ? join(ROOT, dirname(page), file) : join(ROOT, page)
  return existsSync(path) && (anchor === undefined || anchorsOf(path).includes(anchor))
}

it("every link between pages leads to a file, and to the heading that it names", () => {
  const links = PAGES.flatMap((page) =>
    Array.from(proseOf(join(ROOT, page)).matchAll(/\]\((?!https?:)([^)]+)\)/g), ([, link = ""]) => ({ page, link }))
  )
  expect(links.filter(({ link }) => link.includes("#")).length).toBeGreaterThan(50)
  expect(links.filter(({ link, page }) => !leadsSomewhere(page, link))).toEqual([])
})

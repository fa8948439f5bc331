// What a project on Effect 3, on Effect 4 or on neither does with the installed package, however it was installed.
import { deepStrictEqual, ok } from "node:assert/strict"
import { copyFileSync, mkdtempSync, readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { type Example, examplesIn } from "../docs/examples.js"
import { ROOT } from "../support/processes.js"
import { binOf, copiesOf, run, withServer } from "./projects.js"

export const EFFECT_3 = ["effect@3", "@effect/platform@0.97"]
/** With the packages whose names our optional dependencies have too. */
export const EFFECT_4 = ["effect@4", "@effect/platform-node@4", "@effect/sql-pg@4", "@effect/sql-sqlite-node@4"]

const read = (path: string) => readFileSync(join(ROOT, path), "utf8")
const exampleOf = (code: string): Example => ({
  code,
  prints: Array.from(code.matchAll(/\/\/ => (.*\n)/g), ([, line]) => line).join("")
})

export const PLAIN_PROGRAM = exampleOf(read("test/package/plainProgram.ts"))

/** The blocks that are marked `ts effect-4`. The manual's own test has only Effect 3, and takes only those marked `ts`. */
const effect4Examples = () =>
  Array.from(read("docs/effect-4.md").matchAll(/^```ts effect-4\n([^]*?)^```$/gm), ([, code = ""]) => exampleOf(code))

/** Compiles examples against the project's packages, for the server at this URL, and gives the files to run. */
export const compile = async (project: string, url: string, examples: Array<Example>, ...flags: Array<string>) => {
  const files = examples.map(({ code }, index) => {
    writeFileSync(join(project, `example${index}.ts`), code.replaceAll("http://127.0.0.1:4437", url))
    return `example${index}.ts`
  })
  const target = ["--strict", "--module", "nodenext", "--target", "es2022", "--skipDefaultLibCheck"]
  const types = ["--typeRoots", join(ROOT, "node_modules/@types"), "--types", "node"]
  await run(project, binOf(ROOT, "tsc"), ...target, ...types, ...flags, ...files)
  return files.map((file) => file.replace(/ts$/, "js"))
}

const runExamples = async (project: string, url: string, examples: Array<Example>, ...flags: Array<string>) => {
  ok(examples.length > 0)
  for (const [index, file] of (await compile(project, url, examples, ...flags)).entries()) {
    deepStrictEqual(await run(project, process.execPath, file), examples[index]?.prints)
  }
}

/** A SQLite file of its own, so that a project's second job does not find the first one's streams. */
const newStore = (project: string) => ["--store", join(mkdtempSync(join(project, "store-")), "streams.db")]

/** Runs the commands of the CLI's page, but for `serve`, and checks what the page says that they print. */
export const walkThroughManual = (project: string) =>
  withServer(project, [], async (url) => {
    const blocks = Array.from(read("docs/cli.md").matchAll(/^```sh\n([^]*?)^```$/gm), ([, text]) => text)
    const script = blocks.slice(1).join("").replaceAll("127.0.0.1:4437", new URL(url).host)
    let printed = await run(project, "bash", "-euo", "pipefail", "-c", `PATH="$PWD/node_modules/.bin:$PATH"\n${script}`)
    for (const [, expected = ""] of script.matchAll(/^# => (.*)/gm)) {
      ok(printed.includes(expected), `${expected} is not in ${printed}`)
      printed = printed.slice(printed.indexOf(expected))
    }
  })

/** The README's program, which shares the server's default store, with one copy of Effect. */
export const useWithEffect3 = async (project: string) => {
  deepStrictEqual([await copiesOf(project, "effect"), await copiesOf(project, "@effect/platform")], [[3], [0]])
  await withServer(project, [], (url) => runExamples(project, url, examplesIn("README.md"), "--skipLibCheck"))
  const imports = ["sql", "postgres", "server", "testing"].map((entry) => `import "effect-datareplication/${entry}"`)
  await run(project, process.execPath, "--input-type=module", "--eval", imports.join(";"))
}

/** The recipe, and then the mistakes. */
export const useWithEffect4 = async (project: string) => {
  deepStrictEqual(await copiesOf(project, "effect"), [3, 4])
  await withServer(project, newStore(project), (url) => runExamples(project, url, effect4Examples(), "--skipLibCheck"))
  copyFileSync(join(ROOT, "test/package/effect4Mistakes.mjs"), join(project, "mistakes.mjs"))
  await run(project, process.execPath, "mistakes.mjs")
}

/** A program on `/plain`, whose declarations are checked too. */
export const useWithoutEffect = (project: string) =>
  withServer(project, newStore(project), (url) => runExamples(project, url, [PLAIN_PROGRAM]))

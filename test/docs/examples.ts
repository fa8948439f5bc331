import { readdirSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { ROOT } from "../support/processes.js"

export interface Example {
  readonly code: string
  /** What it must print: its comments that start with `=>`. */
  readonly prints: string
}

/** The TypeScript blocks of a page. Each is a whole program. */
export const examplesIn = (page: string): Array<Example> =>
  Array.from(readFileSync(join(ROOT, page), "utf8").matchAll(/^```ts\n([^]*?)^```$/gm), ([, code = ""]) => ({
    code,
    prints: Array.from(code.matchAll(/\/\/ => (.*\n)/g), ([, line]) => line).join("")
  }))

/** The `@example` blocks of the source's TSDoc. They are compiled, but not run. */
export const tsdocExamples = (): Array<string> =>
  readdirSync(join(ROOT, "src"), { recursive: true, encoding: "utf8" }).filter((name) => name.endsWith(".ts")).flatMap(
    (name) =>
      Array.from(
        readFileSync(join(ROOT, "src", name), "utf8").matchAll(/\* @example\n *\* ```ts\n([^]*?) *\* ```/g),
        ([, code = ""]) => code.replace(/^ *\* ?/gm, "")
      )
  )

import { readFileSync } from "node:fs"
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

import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { onTestFinished } from "vitest"
import { type Child, serve, type Served } from "./processes.js"

/** A path in a folder that goes when the test ends. */
export const scratchFile = (name: string): string => {
  const folder = mkdtempSync(join(tmpdir(), "datareplication-"))
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }))
  return join(folder, name)
}

/** A process that is killed when the test ends. */
export const owned = (child: Child): Child => {
  onTestFinished(async () => {
    await child.stop()
  })
  return child
}

/** A `serve` that is killed when the test ends. */
export const serveInTest = async (...args: Array<string>): Promise<Served> => {
  const served = await serve(...args)
  owned(served.child)
  return served
}

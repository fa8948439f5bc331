import { readdirSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { expect, it } from "vitest"
import { Child, ROOT } from "../support/processes.js"

it("the system command names all that is missing and how to get it, and runs nothing", async () => {
  const env = { PATH: join(ROOT, "no-such-folder"), CHROMIUM: "", JAVA_PEER_CLASSPATH: "" }
  const command = new Child(process.execPath, ["--import", "tsx", "test/system/main.ts"], { env })
  const { code, stderr, stdout } = await command.finished
  expect([code, stdout]).toEqual([1, ""])
  for (const remedy of ["install chromium", "install default-jdk-headless", "install maven", "fetch --unshallow"]) {
    expect(stderr).toContain(remedy)
  }
})

it("only system tests import the helpers that need more than Node", () => {
  const plainTests = readdirSync(join(ROOT, "test"), { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith(".test.ts") && !name.endsWith(".system.test.ts"))
  const needsMore = (name: string) =>
    /support\/(daemons|followers|programs|released)\.js"/.test(readFileSync(join(ROOT, "test", name), "utf8"))
  expect(plainTests.length).toBeGreaterThan(0)
  expect(plainTests.filter(needsMore)).toEqual([])
})

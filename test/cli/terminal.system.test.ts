import { writeFileSync } from "node:fs"
import { expect, it } from "vitest"
import { owned, scratchFile, serveInTest } from "../support/cleanup.js"
import { numbers } from "../support/data.js"
import { Child, CLI, runCli } from "../support/processes.js"

/** Runs a command on a terminal, and gives the lines that are then on the screen. */
const onTerminal = async (args: Array<string>, answer?: string) => {
  const child = new Child("script", [
    "-qec",
    [process.execPath, CLI, ...args].map((arg) => `'${arg}'`).join(" "),
    "/dev/null"
  ])
  if (answer) await child.printed(/\[y\/N\]/).then(() => child.process.stdin.write(answer))
  return (await child.finished).stdout.trimEnd().split("\r\n").map((line) => line.split("\r\u001b[K").at(-1)!)
}

it("a terminal gets tables, a clean result line, and a question before a deletion", async () => {
  const { url: base } = await serveInTest("--store", scratchFile("store.db"))
  const url = `${base}/shop/%E2%80%AEtea`
  const file = scratchFile("input.jsonl")
  writeFileSync(file, `{"id":1}\n{"id":2}`)
  expect(await onTerminal(["publish", url, file, "--key", "id"])).toEqual([
    `{"published":2,"nextOffset":"00000000000000000002"}`
  ])
  await runCli(["compact", url, "--trim"])
  const [list, info] = await Promise.all([onTerminal(["ls", base]), onTerminal(["info", url])])
  expect(list.map((line) => line.split(/ {2,}/))).toEqual([
    ["Stream", "Tail", "Retained", "Size", "Last write", "Snapshot", "Backlog"],
    ["shop/\\u202etea", "2", "2 to 2", expect.stringMatching(/^\d+ B$/), expect.stringMatching(/^20.*Z$/), "at 2", "0"]
  ])
  expect(info).toContain("Type        application/json")
  expect((await runCli(["delete", url])).stderr).toMatch(/needs --yes/)
  expect([(await onTerminal(["delete", url], "\n")).at(-1), (await onTerminal(["delete", url], "y\n")).at(-1)]).toEqual(
    ["InvalidInput: nothing was deleted", "Deleted."]
  )
  expect(await onTerminal(["ls", base])).toEqual(["There are no streams."])
})

it("a follower shows an outage on a terminal", async () => {
  const { child, url } = await serveInTest("--store", "memory")
  await fetch(`${url}/a/b`, { method: "PUT" })
  const command = `${process.execPath} ${CLI} replicate ${url}/a/b --into ${scratchFile("replica.db")} --follow`
  const terminal = owned(new Child("script", ["-qfec", command, "/dev/null"]))
  await terminal.printed(/up to date: .*lag 0 s/)
  await child.stop()
  expect(await terminal.printed(/disconnected: [^\r]*lag [1-9] s/)).toHaveLength(1)
})

it("a command in a pipe ends quietly when its reader has had enough", async () => {
  const url = `${(await serveInTest("--store", "memory")).url}/cli/head`
  await runCli(["publish", url], numbers(300).map((n) => `"${n.repeat(500)}"`).join("\n"))
  const script = `set -o pipefail; "$@" | head -c 1`
  expect(await new Child("bash", ["-c", script, "bash", process.execPath, CLI, "feed", `${url}/feed`]).finished)
    .toEqual({ code: 0, stdout: "{", stderr: "" })
})

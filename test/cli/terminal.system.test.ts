import { writeFileSync } from "node:fs"
import { expect, it } from "vitest"
import { owned, scratchFile, serveInTest } from "../support/cleanup.js"
import { numbers } from "../support/data.js"
import { Child, CLI, runCli } from "../support/processes.js"
import { onDatabase } from "../support/stores.js"

/** Runs a command on a terminal of 80 columns, and gives all that it has written. */
const writtenBy = async (args: Array<string>, answer?: string) => {
  const command = [process.execPath, CLI, ...args].map((arg) => `'${arg}'`).join(" ")
  const child = new Child("script", ["-qec", `stty cols 80; ${command}`, "/dev/null"])
  if (answer) await child.printed(/\[y\/N\]/).then(() => child.process.stdin.write(answer))
  return (await child.finished).stdout
}

/** The lines that are on the screen in the end. */
const screenOf = (written: string) => written.trimEnd().split("\r\n").map((line) => line.split("\r\u001b[K").at(-1)!)

const onTerminal = async (args: Array<string>, answer?: string) => screenOf(await writtenBy(args, answer))

const progressOf = (step: string) => new RegExp(`\\[K${step}, [\\d,.]+/s`)

it("ls fits 80 columns, and shows long and wide names whole", async () => {
  const { url } = await serveInTest("--store", "memory")
  const names = [`a/${"x".repeat(100)}`, `b/${"茶".repeat(50)}`, "c/茶🍵", "d/tea"]
  for (const name of names) await fetch(`${url}/${name}`, { method: "PUT" })
  const lines = await onTerminal(["ls", url])
  const inColumns = lines.map((line) => line.replace(/茶|🍵/gu, "##"))
  expect(Math.max(...inColumns.map(({ length }) => length))).toBe(80)
  for (const name of names) expect(lines.join("")).toContain(name)
  expect(inColumns.slice(-2).map((line) => line.indexOf("0"))).toEqual(Array(2).fill(lines[0]!.indexOf("Tail")))
})

it("capture says what it has done and what to type next", async () => {
  const source = scratchFile("app.db")
  await onDatabase(
    source,
    "CREATE TABLE docs (id INTEGER PRIMARY KEY, org INTEGER); INSERT INTO docs VALUES (1, 7), (2, 8)"
  )
  const capture = (...args: Array<string>) => writtenBy(["capture", source, ...args])
  const one = await capture("docs", "--retain", "7d")
  expect(one).toMatch(progressOf("2 rows read"))
  expect(screenOf(one)).toEqual([
    "Capturing the table docs into the stream main/docs.",
    "Read 2 rows into its snapshot.",
    "History is kept for 7d.",
    "Next, start a server, which carries the changes, and make a copy:",
    `  datareplication serve --store ${source}`,
    "  datareplication replicate 127.0.0.1:4437/main/docs --into copy.db"
  ])
  const checked = await capture("docs", "--check")
  expect(checked).toMatch(progressOf("2 rows compared"))
  expect(screenOf(checked)).toEqual(["The stream is equal to the table docs."])
  expect(await capture("docs", "--drop")).toContain("The capture has ended")
  expect(await capture("--tables", "*", "--stream", "app/all")).toContain("1 table (docs) into the stream app/all.")
  const tenants = await capture("docs", "--partition-by", "org", "--bucket", "orgs")
  expect(tenants).toMatch(progressOf("2 tenants seeded"))
  expect(tenants).toContain("replicate 127.0.0.1:4437/orgs/TENANT ")
})

it("loads and checks show a rate on a terminal, and nothing in a pipe", async () => {
  const url = `${(await serveInTest("--store", "memory")).url}/a/b`
  const [file, copy] = [scratchFile("input.jsonl"), scratchFile("copy.db")]
  writeFileSync(file, `{"id":1}\n{"id":2}`)
  expect(await writtenBy(["publish", url, file, "--key", "id"])).toMatch(progressOf("2 records published"))
  await Promise.all([runCli(["compact", url]), runCli(["replicate", url, "--into", copy])])
  const steps = {
    "2 records read": ["snapshot", url],
    "1 pages checked": ["verify", url],
    "2 rows compared": ["verify", url, "--replica", copy]
  }
  for (const [step, args] of Object.entries(steps)) {
    const [written, piped] = await Promise.all([writtenBy(args), runCli(args)])
    expect(written).toMatch(progressOf(step))
    expect([screenOf(written).join("\n").trimEnd(), piped.stderr]).toEqual([piped.stdout.trimEnd(), ""])
  }
})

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

import { expect, it } from "@effect/vitest"
import { Body, type Change, StreamClient } from "effect-datareplication"
import * as Effect from "effect/Effect"
import { spawn } from "node:child_process"
import { once } from "node:events"
import { existsSync, readFileSync, writeFileSync } from "node:fs"
import { request } from "node:http"
import { createInterface } from "node:readline"
import { onTestFinished } from "vitest"
import { behindHeader } from "../../src/wire/behind.js"
import { forTest } from "../plain/served.js"
import { fetchClients, scriptedServer } from "../support/app.js"
import { owned, scratchFile, serveInTest } from "../support/cleanup.js"
import { patch, put, remove } from "../support/data.js"
import { CLI, runCli, startCli, until } from "../support/processes.js"
import { onDatabase } from "../support/stores.js"

const RELOAD = `{"op":"reload"}`
const COMMIT = `{"op":"commit"}`
const UP_TO_DATE = `{"op":"up-to-date"}`

const run = <A, E>(effect: Effect.Effect<A, E, StreamClient>) =>
  Effect.runPromise(Effect.provide(effect, fetchClients()))

const publish = (url: string, changes: ReadonlyArray<Change>) =>
  run(Effect.zipRight(StreamClient.create(url), StreamClient.publish(url, changes)))

const newStream = async (changes: ReadonlyArray<Change>) => {
  const url = `${(await serveInTest("--store", "memory")).url}/a/b`
  await publish(url, changes)
  return url
}

const CHECKPOINT = /,"checkpoint":"([\w.-]+)"/g
const checkpointsIn = (stdout: string) => Array.from(stdout.matchAll(CHECKPOINT), (match) => match[1]!)
const linesIn = (stdout: string) => stdout.replace(CHECKPOINT, "").trimEnd().split("\n")

const watchOnce = async (url: string, ...flags: Array<string>) => {
  const { code, stderr, stdout } = await runCli(["watch", url, "--once", ...flags])
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" })
  return linesIn(stdout)
}

it("prints each kind of change and body, and patches after a resume", async () => {
  const url = await newStream([
    put("orders/1", `{ "big": 12345678901234567890,\n "price": 1.50, "odd": "a b\u2028\u009b" }`),
    { key: "geo", body: Body.fromUtf8("[1e3]", "application/geo+json") },
    { key: "text", body: Body.fromUtf8("12", "text/plain") },
    { key: "bytes", body: Body.fromBytes(new Uint8Array([255, 0]), "image/png") },
    { body: Body.fromUtf8("{", "application/json") }
  ])
  const file = scratchFile("place")
  expect(await watchOnce(url, "--checkpoint", file)).toEqual([
    RELOAD,
    String.raw`{"op":"put","key":"orders/1","value":{"big":12345678901234567890,"price":1.50,"odd":"a b\u2028\u009b"}}`,
    `{"op":"put","key":"geo","contentType":"application/geo+json","value":[1e3]}`,
    `{"op":"put","key":"text","contentType":"text/plain","text":"12"}`,
    `{"op":"put","key":"bytes","contentType":"image/png","base64":"/wA="}`,
    `{"op":"put","contentType":"application/json","text":"{"}`,
    COMMIT,
    UP_TO_DATE
  ])
  await publish(url, [
    patch("geo", `{"a": 1.0}`),
    patch("geo", `{"set": {"a": [ 2.0 ], "b": null}}`, "application/vnd.datareplication.update+json"),
    patch("text", "3", "text/x-append"),
    remove("bytes")
  ])
  expect(await watchOnce(url, "--checkpoint", file)).toEqual([
    `{"op":"merge","key":"geo","value":{"a":1.0}}`,
    `{"op":"update","key":"geo","set":{"a":[2.0],"b":null},"unset":[]}`,
    `{"op":"patch","key":"text","contentType":"text/x-append","text":"3"}`,
    `{"op":"delete","key":"bytes"}`,
    COMMIT,
    UP_TO_DATE
  ])
})

it.each([
  ["one table", ["docs", "--stream", "app/7"], `"key":"1"`],
  ["many tables", ["--tables", "*", "--stream", "app/7"], `"table":"docs","key":"1"`],
  ["a tenant", ["--tables", "*", "--partition-by", "org", "--bucket", "app"], `"table":"docs","key":"1"`]
])("names the rows of a capture of %s, also after a resume", async (_, flags, name) => {
  const [source, file] = [scratchFile("app.db"), scratchFile("place")]
  await onDatabase(source, "CREATE TABLE docs (id INTEGER PRIMARY KEY, org INTEGER); INSERT INTO docs VALUES (1, 7)")
  await runCli(["capture", source, ...flags])
  const url = `${(await serveInTest("--store", source)).url}/app/7`
  const row = `{"op":"put",${name},"value":{"id":1,"org":7}}`
  expect(await watchOnce(url, "--checkpoint", file)).toEqual([RELOAD, row, COMMIT, UP_TO_DATE])
  await onDatabase(source, "DELETE FROM docs")
  expect(await watchOnce(url, "--checkpoint", file)).toEqual([`{"op":"delete",${name}}`, COMMIT, UP_TO_DATE])
})

it("follows, resumes after any commit line, reloads if the history is gone, and ends on a closed pipe", async () => {
  const url = await newStream([put("a")])
  const child = owned(startCli(["watch", url, "--after", ""]))
  await child.printed(/up-to-date/)
  await publish(url, [put("b"), remove("a")])
  await child.printed(/"delete".*\n.*commit.*\n.*up-to-date/)
  // Nothing more is published, so only the repeated line can show that the pipe is closed.
  child.process.stdout.destroy()

  const [afterFirst = ""] = checkpointsIn(child.stdout)
  const second = `{"op":"put","key":"b","value":"b"}`
  expect(await watchOnce(url, "--after", afterFirst)).toEqual([second, `{"op":"delete","key":"a"}`, COMMIT, UP_TO_DATE])
  expect(await child.finished).toMatchObject({ code: 0, stderr: "" })

  await run(StreamClient.delete(url))
  await publish(url, [put("b")])
  expect(await watchOnce(url, "--after", afterFirst)).toEqual([RELOAD, second, COMMIT, UP_TO_DATE])
})

it.each(["is behind", "grows faster than it is read"])("commits a reload of a stream that %s", async (kind) => {
  const server = (await serveInTest("--store", "memory", "--max-page-entities", "1")).url
  const url = `${server}/a/b`
  await publish(url, [put("a"), put("b")])
  const isBehind = kind === "is behind"
  const grow = () => publish(url, [..."cd"].map((key) => put(key, `"${"x".repeat(300_000)}"`)))
  const proxy = await forTest(scriptedServer(async (incoming, response) => {
    const { headers, method, url: path } = incoming
    // The server may be gone by the time that the last requests arrive.
    if (!isBehind) await grow().catch(() => {})
    request(server + path, { method, headers }, (answer) => {
      const added = behindHeader(isBehind ? "it is being compared" : undefined)
      answer.pipe(response.writeHead(answer.statusCode!, { ...answer.headers, ...added }))
    }).on("error", () => response.destroy()).end()
  }))
  const child = owned(startCli(["watch", `${proxy.url}/a/b`]))
  await until(() => child.stdout.includes(`"commit"`))
  await child.stop()
  const lines = linesIn(child.stdout).map((line) => line.slice(0, 40))
  expect(lines.slice(0, 3)).toEqual([RELOAD, ...[..."ab"].map((key) => `{"op":"put","key":"${key}","value":"${key}"}`)])
  expect(lines).not.toContain(UP_TO_DATE)
})

it.each(["snapshot", "transaction"])("keeps no checkpoint inside a %s, so a kill loses nothing", async (kind) => {
  const keys = Array.from({ length: 12 }, (_, index) => `k${index}`)
  const url = await newStream(keys.map((key) => put(key, `"${"x".repeat(1024 * 1024)}"`)))
  if (kind === "snapshot") await run(StreamClient.compact(url))
  const file = scratchFile("place")
  const child = spawn(process.execPath, [CLI, "watch", url, "--checkpoint", file])
  onTestFinished(() => {
    child.kill()
  })
  // The first batch has been read, and the pipe cannot take all of the rest.
  let puts = 0
  for await (const line of createInterface(child.stdout)) {
    if (line.startsWith(`{"op":"put"`) && ++puts === 10) break
  }
  child.stdout.pause()
  child.kill("SIGKILL")
  await once(child, "exit")
  child.stdout.destroy()

  expect(existsSync(file)).toBe(false)
  const lines = (await watchOnce(url, "--checkpoint", file)).filter((line) => line !== RELOAD)
  expect(lines.slice(0, -2).map((line) => /"key":"(\w+)"/.exec(line)?.[1]).toSorted()).toEqual(keys.toSorted())
  expect(lines.slice(-2)).toEqual([COMMIT, UP_TO_DATE])
})

it("leaves the files beside its checkpoint alone, but for the draft of a run that was killed", async () => {
  const url = await newStream([put("a")])
  const file = scratchFile("place")
  const [users, draft] = [`${file}.tmp`, `${file}.datareplication-draft`]
  for (const path of [users, draft]) writeFileSync(path, "text")
  await watchOnce(url, "--checkpoint", file)
  expect([readFileSync(users, "utf8"), existsSync(draft), existsSync(file)]).toEqual(["text", false, true])
})

it("refuses a checkpoint that it cannot use before it prints anything, and leaves the file alone", async () => {
  const url = await newStream([put("a")])
  await publish(`${url}2`, [put("a")])
  const [file, damaged] = [scratchFile("place"), scratchFile("damaged")]
  const child = owned(startCli(["watch", url, "--checkpoint", file]))
  await until(() => child.stdout.includes("up-to-date"))
  await child.stop()
  const text = readFileSync(file, "utf8")
  expect(text).toBe(`${checkpointsIn(child.stdout).at(-1)}\n`)
  writeFileSync(damaged, text.slice(0, -2))

  const cases = [
    [[`${url}2`, "--checkpoint", file], `is of "a/b", not of "a/b2"`],
    [[url, "--checkpoint", damaged], "is damaged"],
    [[url, "--checkpoint", `${file}-folder/place`], "cannot keep a checkpoint"],
    [[url, "--checkpoint", file, "--after", text], "exclude each other"]
  ] as const
  expect(await Promise.all(cases.map(([args]) => runCli(["watch", ...args]))))
    .toEqual(cases.map(([, message]) => ({ code: 1, stdout: "", stderr: expect.stringContaining(message) })))
  expect([readFileSync(file, "utf8"), readFileSync(damaged, "utf8")]).toEqual([text, text.slice(0, -2)])
})

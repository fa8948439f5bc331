import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import { expect, it, vi } from "vitest"
import { installedSummary, repairAdvice } from "../../src/cli/internal/captureSummary.js"
import { withHint } from "../../src/cli/internal/hints.js"
import { textLogger } from "../../src/cli/internal/logging.js"
import { makeProgressMeter } from "../../src/cli/internal/progressLine.js"
import { HttpError } from "../../src/model/errors.js"
import { scratchFile, serveInTest } from "../support/cleanup.js"
import { runCli } from "../support/processes.js"

it("every client command names --token after a 401", async () => {
  const { url: server } = await serveInTest("--store", "memory", "--read-token", "reader", "--write-token", "writer")
  const url = `${server}/a/b`
  const commands = [
    ["ls", server],
    ["replicate", url, "--into", scratchFile("copy.db")],
    ["delete", url, "--yes"],
    ...["publish", "info", "feed", "snapshot", "compact", "watch", "verify", "schema"].map((name) => [name, url])
  ]
  const results = await Promise.all(commands.map((args) => runCli(args, "{}")))
  expect(results.map(({ stderr }) => stderr)).toEqual(commands.map(() => expect.stringMatching(/status 401.*--token/)))
})

it("a follower's warning names --token after a 401, and after no other status", () => {
  const write = vi.spyOn(process.stderr, "write").mockReturnValue(true)
  for (const status of [401, 503]) {
    const { message } = new HttpError({ reason: "Status", url: "http://127.0.0.1/a/b", detail: `status ${status}` })
    const warning = Effect.logWarning(`Still retrying ${message}`)
    Effect.runSync(Effect.provide(warning, Logger.replace(Logger.defaultLogger, textLogger)))
  }
  const hasHints = write.mock.calls.map(([line]) => String(line).includes("--token"))
  write.mockRestore()
  expect(hasHints).toEqual([true, false])
})

it("only a certificate that the client does not trust gets the hint for that", () => {
  const hasHint = (detail: string) => withHint(`https://127.0.0.1/a/b: ${detail}`).includes("NODE_EXTRA_CA_CERTS")
  const untrusted = [
    "self-signed certificate",
    "self-signed certificate in certificate chain",
    "unable to verify the first certificate",
    "unable to get local issuer certificate"
  ]
  expect(untrusted.filter(hasHint)).toEqual(untrusted)
  expect(["certificate has expired", "status 502: self-signed certificate"].filter(hasHint)).toEqual([])
})

it("each step has a count and a rate of its own", () => {
  const meter = makeProgressMeter(0)
  expect([meter("rows read", 1000, 500), meter("rows read", 3000, 1000), meter("tenants seeded", 3, 3000)]).toEqual([
    "1,000 rows read, 2,000/s",
    "4,000 rows read, 4,000/s",
    "3 tenants seeded, 1.5/s"
  ])
})

it("a suggested command has no password, and is quoted for a shell", () => {
  const named = { store: "postgres://me:secret@db/shop", table: "it's $x", stream: undefined, bucket: undefined }
  expect(installedSummary(named, { stream: "public/a b" })).toMatch(/--store DATABASE_URL\n.*\/public\/a%20b /)
  expect(repairAdvice({ ...named, store: "env:DB" })).toContain(
    String.raw`capture env:DB 'it'\''s $x' --check --repair`
  )
})

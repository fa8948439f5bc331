// Types the commands of the guide into one shell, against a PostgreSQL that demands TLS.
import { mkdirSync, readFileSync, symlinkSync } from "node:fs"
import { join } from "node:path"
import { expect, it, onTestFinished } from "vitest"
import { findPostgresTools, query } from "../support/postgres.js"
import { PASSWORD, startTlsCluster } from "../support/postgresTls.js"
import { Child, CLI, freePort, ROOT, runCli, until } from "../support/processes.js"

const GUIDE = readFileSync(join(ROOT, "docs/getting-started.md"), "utf8")
const END = "end of block"

it("the guide copies the sample over TLS with a token, shows its lag, and repairs it", async () => {
  const { cluster, destroy, folder } = await startTlsCluster()
  onTestFinished(destroy)
  for (const name of ["shop", "shop_copy"]) await query(cluster.url, `CREATE DATABASE ${name}`)
  mkdirSync(join(folder, "node_modules/.bin"), { recursive: true })
  symlinkSync(ROOT, join(folder, "node_modules/effect-datareplication"))
  symlinkSync(CLI, join(folder, "node_modules/.bin/datareplication"))
  const guide = GUIDE.replace(/^npm install .*\n/m, "")
    .replaceAll("password@db.example", `${PASSWORD}@127.0.0.1:${cluster.port}`)
    .replaceAll("4437", String(await freePort()))
    .replaceAll("9464", String(await freePort()))
  const env = { PATH: `${process.env["PATH"]}:${findPostgresTools()}`, no_proxy: "127.0.0.1" }
  const shell = new Child("bash", [], { cwd: folder, env })
  shell.process.stdin.write("trap 'kill $(jobs -p) 2> /dev/null' EXIT\n")
  onTestFinished(() => shell.stop("SIGTERM").then(() => undefined))

  for (const [, block = ""] of guide.matchAll(/^```sh\n([^]*?)^```$/gm)) {
    const from = shell.stdout.length
    const expected = Array.from(block.matchAll(/^# => (.*)/gm), ([, text = ""]) => text)
    const hasPrinted = () => expected.every((text) => shell.stdout.includes(text, from))
    const type = async () => {
      const before = shell.stdout.length
      shell.process.stdin.write(`${block}echo ${END}\n`)
      await until(() => shell.stdout.includes(END, before))
    }
    await type()
    // We type faster than a reader, so the commands in the background may not have got that far.
    const isRepeatable = !block.includes("&\n")
    await until(async () => hasPrinted() || (isRepeatable && await type()), 30).catch(() => undefined)
    expect(hasPrinted(), `${block}printed ${shell.stdout.slice(from)}${shell.stderr}`).toBe(true)
  }
  const triggers = await query(cluster.url.replace(/\w+$/, "shop"), "SELECT FROM pg_trigger WHERE NOT tgisinternal")
  expect(triggers).toEqual([])
})

it("serve says what is wrong with its certificate", async () => {
  const page = join(ROOT, "README.md")
  const refusals = await Promise.all(
    [["--tls-cert", page], ["--tls-cert", page, "--tls-key", page], ["--tls-cert", "missing.pem", "--tls-key", page]]
      .map((flags) => runCli(["serve", "--store", "memory", "--port", "0", ...flags]))
  )
  expect(refusals).toMatchObject([/go together/, /take the PEM files/, /missing\.pem/].map((message) => (
    { code: 1, stderr: expect.stringMatching(message) }
  )))
})

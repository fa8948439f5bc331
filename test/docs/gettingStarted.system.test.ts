// Types the commands of the guide into one shell, against a PostgreSQL that demands TLS and against SQLite files.
import { execFileSync } from "node:child_process"
import { mkdirSync, readFileSync, symlinkSync } from "node:fs"
import { dirname, join } from "node:path"
import { expect, it, onTestFinished } from "vitest"
import { scratchFile } from "../support/cleanup.js"
import { findPostgresTools, query } from "../support/postgres.js"
import { PASSWORD, startTlsCluster } from "../support/postgresTls.js"
import { Child, CLI, freePort, ROOT, runCli, startCli, until } from "../support/processes.js"

const GUIDE = readFileSync(join(ROOT, "docs/getting-started.md"), "utf8")
const END = "end of block"

const follow = async (page: string, folder: string) => {
  mkdirSync(join(folder, "node_modules/.bin"), { recursive: true })
  symlinkSync(ROOT, join(folder, "node_modules/effect-datareplication"))
  symlinkSync(CLI, join(folder, "node_modules/.bin/datareplication"))
  const guide = page.replace(/^npm install .*\n/m, "")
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
}

it("the guide copies the sample over TLS with a token, shows its lag, and repairs it", async () => {
  const { cluster, destroy, folder } = await startTlsCluster()
  onTestFinished(destroy)
  for (const name of ["shop", "shop_copy"]) await query(cluster.url, `CREATE DATABASE ${name}`)
  await follow(GUIDE.replaceAll("password@db.example", `${PASSWORD}@127.0.0.1:${cluster.port}`), folder)
  const triggers = await query(cluster.url.replace(/\w+$/, "shop"), "SELECT FROM pg_trigger WHERE NOT tgisinternal")
  expect(triggers).toEqual([])
})

it("the guide works on SQLite files with the changes that it lists", async () => {
  const changes = Array.from(GUIDE.matchAll(/^\| `(.+?)` +\| (?:`(.+)`|Nothing) +\|$/gm))
  const page = changes.reduce((text, [, from = "", to = ""]) => text.replaceAll(from, to), GUIDE)
  await follow(page.replace(/'postgres:.*\/(\w+)\?.*'/g, "$1.db"), dirname(scratchFile("shop.db")))
})

it("a client says how to trust the server's certificate", async () => {
  const [key, cert] = [scratchFile("key.pem"), scratchFile("cert.pem")]
  const request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost".split(" ")
  execFileSync("openssl", [...request, "-keyout", key, "-out", cert], { stdio: "ignore" })
  const port = String(await freePort())
  const server = startCli(["serve", "--store", "memory", "--port", port, "--tls-cert", cert, "--tls-key", key])
  onTestFinished(() => server.stop("SIGTERM").then(() => undefined))
  await until(() => server.stdout.includes("listening"))
  const { stderr } = await runCli(["ls", `https://127.0.0.1:${port}`])
  expect(stderr).toMatch(/self.signed certificate.*NODE_EXTRA_CA_CERTS/)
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

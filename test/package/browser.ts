// npm run test:browser. It needs Chromium: on the PATH, or named by CHROMIUM.
import { build } from "esbuild"
import { deepStrictEqual } from "node:assert/strict"
import { once } from "node:events"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { chromium } from "playwright-core"
import { ROOT, runCli, serve, until } from "../support/processes.js"
import { findChromium } from "../support/programs.js"
import { checkManyReplicas } from "./manyReplicas.js"
import { checkCapturedPages, checkRootPage } from "./rootPage.js"
import { checkTenantsExample } from "./tenantsExample.js"

const executablePath = findChromium()
if (executablePath === undefined) throw new Error("Chromium is missing: put it on the PATH, or name it in CHROMIUM")

// Bundling for a browser fails on any Node module.
const { metafile, outputFiles } = await build({
  entryPoints: [`${ROOT}test/package/browserPage.ts`],
  tsconfigRaw: {},
  bundle: true,
  platform: "browser",
  metafile: true,
  write: false
})
deepStrictEqual(
  Object.keys(metafile.inputs).filter((path) => /sqlite|\/pg|@effect\/(sql|cli)|dist\/(cli|server)/.test(path)),
  []
)

const site = createServer((_, response) =>
  response.setHeader("content-type", "text/html").end("<title>consumer</title>")
)
await once(site.listen(0, "127.0.0.1"), "listening")
const server = await serve(
  "--store",
  "memory",
  "--max-page-entities",
  "2",
  "--read-token",
  "read",
  "--write-token",
  "write"
)
const browser = await chromium.launch({
  executablePath,
  args: ["--disable-background-networking", "--disable-component-update"]
})
try {
  const url = `${server.url}/browser/stream`
  const records = [1, 2, 3, 4, 5, 6].map((id) => `{"id":${id},"name":"ü"}`)
  const write = (args: Array<string>, input?: string) => runCli([...args, "--token", "write"], input)
  await write(["publish", url, "--key", "id"], records.slice(0, 5).join("\n"))
  await write(["compact", url])

  const page = await browser.newPage()
  const logged: Array<string> = []
  page.on("console", (message) => logged.push(message.text()))
  await page.goto(`http://127.0.0.1:${(site.address() as AddressInfo).port}`)
  await page.addScriptTag({ content: outputFiles[0]!.text })
  const result = page.evaluate(`readStream(${JSON.stringify(url)})`)
  const collection = page.evaluate(`followCollection(${JSON.stringify(server.url)})`)
  await Promise.race([
    result,
    collection,
    until(() => logged.includes(`saw ${records[4]}`) && logged.includes("changes"))
  ])
  await write(["publish", url, "--key", "id"], records[5])
  await fetch(url, { method: "POST", headers: { authorization: "Bearer write", "stream-closed": "true" } })
  deepStrictEqual(await result, { followed: records, keys: [..."123456"] })
  deepStrictEqual(await collection, { sizes: [5, 1], last: { id: 6, name: "ü" } })
  await checkRootPage(browser)
  await checkCapturedPages(browser)
  await checkTenantsExample(browser)
  await checkManyReplicas(browser)
  console.log("browser: 5 passed, 0 failed")
} finally {
  await Promise.all([browser.close(), server.child.stop(), site.close()])
}

// More followers of one server than a browser has connections for. The server holds a poll for 25 seconds, so a request
// that waited for a connection would show as more held polls than are allowed, or as a wait that is given up.
import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import { StreamClient } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { build } from "esbuild"
import { deepStrictEqual, equal } from "node:assert/strict"
import { execFileSync } from "node:child_process"
import { once } from "node:events"
import { createServer, type IncomingMessage, request as forward, type ServerResponse } from "node:http"
import { createSecureServer, type Http2ServerRequest, type Http2ServerResponse } from "node:http2"
import * as Https from "node:https"
import type { AddressInfo, Server } from "node:net"
import { pipeline } from "node:stream"
import type { Browser, Page } from "playwright-core"
import { put } from "../support/data.js"
import { ROOT, serve, until } from "../support/processes.js"

const WAIT_SECONDS = 15
const PATHS = Array.from({ length: 12 }, (_, index) => `/many/s${index}`)

const listen = async (server: Server, scheme: string) => {
  await once(server.listen(0, "127.0.0.1").unref(), "listening")
  return `${scheme}://127.0.0.1:${(server.address() as AddressInfo).port}`
}

const publish = (url: string, text: string) =>
  StreamClient.create(url, { contentType: "application/json" }).pipe(
    Effect.zipRight(StreamClient.publish(url, [put("a", text)])),
    Effect.provide(Layer.provide(StreamClient.layer(), FetchHttpClient.layer)),
    Effect.runPromise
  )

/** A key and its certificate, in one text. */
const selfSigned = () => {
  const args = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout - -subj /CN=127.0.0.1"
  const pem = execFileSync("openssl", args.split(" "), { stdio: "pipe" })
  return { key: pem, cert: pem }
}

/** A request handler that passes all on to `target`, and counts the live reads. */
const countingProxy = (target: string) => {
  const held = { now: 0, most: 0 }
  const handle = (request: IncomingMessage | Http2ServerRequest, response: ServerResponse | Http2ServerResponse) => {
    const { method, url = "" } = request
    const { ":authority": authority, host = authority, ...rest } = request.headers
    const headers = Object.fromEntries(Object.entries({ ...rest, host }).filter(([name]) => !name.startsWith(":")))
    const upstream = forward(target + url, { method, headers }, (answer) => {
      const { connection: _, "keep-alive": __, "transfer-encoding": ___, ...endToEnd } = answer.headers
      response.statusCode = answer.statusCode!
      for (const [name, value] of Object.entries(endToEnd)) response.setHeader(name, value!)
      pipeline(answer, response, () => {})
    })
    upstream.on("error", () => response.destroy()).end()
    response.once("close", () => upstream.destroy())
    if (!url.includes("live=")) return
    held.most = Math.max(held.most, ++held.now)
    response.once("close", () => held.now--)
  }
  return { held, handle }
}

export const checkManyReplicas = async (browser: Browser) => {
  const { outputFiles } = await build({
    entryPoints: [`${ROOT}test/package/manyReplicasPage.ts`],
    tsconfigRaw: {},
    bundle: true,
    platform: "browser",
    write: false
  })
  const newSite = () =>
    listen(createServer((_, response) => response.setHeader("content-type", "text/html").end()), "http")
  const site = await newSite()
  const server = await serve("--store", "memory")
  const context = await browser.newContext({ ignoreHTTPSErrors: true })
  const tls = selfSigned()

  let round = 0
  const publishToAll = async () => {
    round++
    await Promise.all(PATHS.map((path) => publish(server.url + path, `{"round":${round}}`)))
  }
  const openTab = async ({ at = site, hasLocks = true } = {}) => {
    const page = await context.newPage()
    const warnings: Array<string> = []
    const stalls: Array<string> = []
    page.on("console", (message) => {
      const text = message.text()
      if (text.includes("HTTP/2")) (text.includes("has had no answer") ? stalls : warnings).push(text)
    })
    await page.goto(at)
    if (!hasLocks) await page.evaluate("delete Navigator.prototype.locks")
    await page.addScriptTag({ content: outputFiles[0]!.text })
    return { page, stalls, warnings }
  }
  const follow = (page: Page, how: "openReplicas" | "readEvents", origin: string, paths = PATHS) =>
    page.evaluate(`${how}(${JSON.stringify(paths.map((path) => origin + path))})`)
  const seesRound = (page: Page, followers: number) =>
    until(async () => {
      const seen = await page.evaluate<Array<string>>("seen()")
      return seen.filter((text) => text === `{"round":${round}}`).length === followers
    }, WAIT_SECONDS)

  try {
    await publishToAll()

    // Two tabs share the two slots, and event streams take them as long polls do.
    const plain = countingProxy(server.url)
    const origin = await listen(createServer(plain.handle), "http")
    const [first, second] = [await openTab(), await openTab()]
    await follow(first.page, "openReplicas", origin)
    await follow(second.page, "readEvents", origin, PATHS.slice(0, 7))
    await seesRound(second.page, 7)
    await publishToAll()
    await Promise.all([seesRound(first.page, 12), seesRound(second.page, 7)])
    deepStrictEqual(await first.page.evaluate("states()"), PATHS.map(() => "live"))
    equal(await first.page.evaluate(`fetch("${origin}${PATHS[0]}").then(({ status }) => status)`), 200)
    await until(() => first.warnings.length > 0, WAIT_SECONDS)
    deepStrictEqual([plain.held.most, first.warnings.length], [2, 1])

    // Closed replicas and tabs give their slots back.
    await Promise.all([first.page.evaluate("closeReplicas()"), second.page.close()])
    await until(() => plain.held.now === 0, WAIT_SECONDS)
    await follow(first.page, "openReplicas", origin, PATHS.slice(0, 2))
    await until(() => plain.held.now === 2, WAIT_SECONDS)
    await first.page.close()

    // The origins of a site share connections but no locks. Two leave some free, and after a third, a page says so.
    const shared = countingProxy(server.url)
    const busy = await listen(createServer(shared.handle), "http")
    const tabs = [await openTab({ at: await newSite() }), await openTab({ at: await newSite() })]
    for (const [place, { page }] of tabs.entries()) {
      await follow(page, "openReplicas", busy, PATHS.slice(3 * place, 3 * place + 3))
    }
    await until(() => shared.held.now === 4, WAIT_SECONDS)
    equal(await tabs[0]!.page.evaluate(`fetch("${busy}${PATHS[0]}").then(({ status }) => status)`), 200)
    equal(shared.held.most, 4)
    const third = await openTab({ at: await newSite() })
    await follow(third.page, "readEvents", busy, PATHS.slice(6, 9))
    await until(() => shared.held.now === 6 && third.stalls.length === 1, WAIT_SECONDS)
    await Promise.all([...tabs, third].map(({ page }) => page.close()))

    const cases = [
      { name: "no Web Locks", scheme: "http", hasLocks: false, allowed: 1 },
      { name: "HTTP/1.1 with TLS", scheme: "https", hasLocks: true, allowed: 2 },
      { name: "HTTP/2", scheme: "https", hasLocks: true, allowed: 12 }
    ]
    for (const { allowed, hasLocks, name, scheme } of cases) {
      const { handle, held } = countingProxy(server.url)
      const http1 = scheme === "http" ? createServer(handle) : Https.createServer(tls, handle)
      const isHttp2 = name === "HTTP/2"
      const { page, warnings } = await openTab({ hasLocks })
      await follow(page, "openReplicas", await listen(isHttp2 ? createSecureServer(tls, handle) : http1, scheme))
      await until(() => held.now === allowed && (isHttp2 || warnings.length > 0), WAIT_SECONDS)
      await publishToAll()
      await seesRound(page, 12)
      deepStrictEqual([name, held.most, warnings.length], [name, allowed, isHttp2 ? 0 : 1])
      await page.close()
    }
  } finally {
    await Promise.all([context.close(), server.child.stop()])
  }
}

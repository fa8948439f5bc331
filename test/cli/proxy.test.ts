import * as Either from "effect/Either"
import { expect, it } from "vitest"
import { proxyFor } from "../../src/cli/proxy/proxySettings.js"
import { owned, serveInTest } from "../support/cleanup.js"
import { freePort, runCli, startCli, until } from "../support/processes.js"
import { startProxy } from "../support/proxy.js"

const chosen = (env: Record<string, string>, url: string) => {
  const found = proxyFor(env, new URL(url))
  return found && Either.merge(Either.map(found, ({ host, port }) => `${host}:${port}`))
}

it.each([
  ["", "http://localhost:1", false],
  ["", "http://127.1.2.3", false],
  ["", "http://[::1]", false],
  ["", "http://127.a.test", true],
  ["*", "http://a.test", false],
  ["b.test, A.test", "http://x.a.test.", false],
  [".a.test", "http://a.test", false],
  ["*.a.test", "http://x.a.test", false],
  ["a.test", "http://ba.test", true],
  ["a.test:80", "http://a.test", false],
  ["a.test:81", "http://a.test", true],
  ["192.0.2.0/24", "http://192.0.2.7", false],
  ["192.0.2.0/99,2.7,192.0.2.0/", "http://192.0.2.7", true],
  ["[2001:db8::1]:80", "http://[2001:db8::1]", false],
  ["2001:db8::/32", "http://[2001:db8::1]", false]
])("with NO_PROXY=%j, whether %s goes through the proxy is %s", (exceptions, url, isProxied) => {
  expect(chosen({ HTTP_PROXY: "p:1", NO_PROXY: exceptions }, url)).toBe(isProxied ? "p:1" : undefined)
})

it("each scheme has its variable, and lower case wins", () => {
  const env = { HTTP_PROXY: "a:1", http_proxy: "b:2", HTTPS_PROXY: "https://c" }
  expect([chosen(env, "http://a.test"), chosen(env, "https://a.test")]).toEqual(["b:2", "c:443"])
  expect(chosen({ HTTP_PROXY: "a:1" }, "https://a.test")).toBeUndefined()
})

it.each(["socks5://me:hunter2@p:1", "http://me:12/hunter2@p", "http://"])(
  "%s is refused without being quoted",
  (value) => {
    expect(chosen({ HTTP_PROXY: value }, "http://a.test")).toMatch(/^HTTP_PROXY is not an http:.*percent-encoded$/)
  }
)

it("commands go through the proxy with its credentials, except to loopback", async () => {
  const { url } = await serveInTest("--store", "memory", "--read-token", "t", "--write-token", "t2")
  const proxy = await startProxy(Number(new URL(url).port), "me:p@ss")
  const env = { HTTP_PROXY: `http://me:p%40ss@${proxy.address}` }
  const published = await runCli(["publish", "http://feeds.test/a/b", "--token", "t2"], '{"n":7}\n', env)
  expect(published, published.stderr).toMatchObject({ code: 0 })
  expect(proxy.requests[0]).toMatchObject({
    url: expect.stringMatching(/^http:\/\/feeds.test\/a\/b/),
    headers: { host: "feeds.test" }
  })
  const count = proxy.requests.length
  expect((await runCli(["feed", `${url}/a/b`, "--token", "t"], "", env)).stdout).toContain("contentId")
  expect(proxy.requests).toHaveLength(count)
})

it.each([
  ["http", "", "wants a user and password"],
  ["https", "me:hunter2@", "refused the user and password"]
])("a 407 for an %s URL is explained, and not retried", async (scheme, login, problem) => {
  const { address, requests } = await startProxy(await freePort(), "me:other")
  const name = `${scheme}_proxy`
  const { code, stderr } = await runCli(["ls", `${scheme}://feeds.test`], "", {
    [name]: `http://${login}${address}`
  })
  expect(stderr).toContain(`the proxy http://${address} (${name}) ${problem}`)
  expect(stderr).not.toContain("hunter2")
  expect([code, requests.length]).toEqual([1, 1])
})

it("a proxy that is down is named at once", async () => {
  const address = `127.0.0.1:${await freePort()}`
  const child = owned(startCli(["feed", "https://feeds.test/a/b"], { HTTPS_PROXY: `http://me:hunter2@${address}` }))
  await until(() => child.stderr.includes("\n"))
  expect(child.stderr).toContain(`the proxy http://${address} (HTTPS_PROXY) cannot be reached: connect ECONNREFUSED`)
  expect(child.stderr).not.toContain("hunter2")
})

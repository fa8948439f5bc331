import { exportJWK, generateKeyPair, SignJWT } from "jose"
import { execFileSync } from "node:child_process"
import { writeFileSync } from "node:fs"
import type { RequestListener } from "node:http"
import { createServer } from "node:https"
import { expect, it } from "vitest"
import { owned, scratchFile } from "../support/cleanup.js"
import { listening, runCli, startCli } from "../support/processes.js"
import { listenInTest, startProxy } from "../support/proxy.js"
import { bearer } from "../support/tokens.js"

/** A server with a certificate for feeds.test, a proxy that leads to it, and the variables to use them with. */
const behindProxy = async (answer: RequestListener) => {
  const args = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout - -subj /CN=feeds.test"
  const pem = execFileSync("openssl", args.split(" "), { stdio: "pipe" })
  const authority = scratchFile("ca.pem")
  writeFileSync(authority, pem)
  const proxy = await startProxy(await listenInTest(createServer({ key: pem, cert: pem }, answer)), "me:pw")
  return { proxy, env: { HTTPS_PROXY: `http://me:pw@${proxy.address}`, NODE_EXTRA_CA_CERTS: authority } }
}

it("an https URL goes through one tunnel, which hides the token and checks the server's name", async () => {
  const seen: Array<unknown> = []
  const { env, proxy } = await behindProxy(({ headers }, response) => {
    seen.push([headers.authorization, headers["proxy-authorization"]])
    response.writeHead(seen.length === 1 ? 503 : 418).end()
  })
  const { stderr } = await runCli(["ls", "https://feeds.test", "--token", "hunter2"], "", env)
  expect(stderr).toContain("status 418")
  expect(seen).toEqual([["Bearer hunter2", undefined], ["Bearer hunter2", undefined]])
  expect(proxy.requests.map(({ method, url }) => `${method} ${url}`)).toEqual(["CONNECT feeds.test:443"])
  expect(`${proxy.requests[0]!.rawHeaders}${Buffer.concat(proxy.tunnelled)}`).not.toContain("hunter2")

  const misnamed = await runCli(["ls", "https://other.test"], "", env)
  expect(misnamed.stderr).toContain("does not match certificate")
  expect(seen).toHaveLength(2)
})

it("serve fetches --jwks-url through the proxy", async () => {
  const { privateKey, publicKey } = await generateKeyPair("ES256")
  const keys = JSON.stringify({ keys: [await exportJWK(publicKey)] })
  const { env, proxy } = await behindProxy((_, response) => response.end(keys))
  const args = ["serve", "--port", "0", "--store", "memory", "--jwks-url", "https://feeds.test/keys"]
  const { url } = await listening(owned(startCli(args, env)))
  const token = await new SignJWT({ streams: ["a/b"] }).setProtectedHeader({ alg: "ES256" }).setExpirationTime("1h")
    .sign(privateKey)
  expect((await fetch(`${url}/a/b`, { headers: bearer(token) })).status).toBe(404)
  expect(proxy.requests).toHaveLength(1)
})

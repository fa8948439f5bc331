import { get } from "node:http"
import { expect, it, onTestFinished } from "vitest"
import { serveInTest } from "../support/cleanup.js"
import { listening, runCli, startCli, until } from "../support/processes.js"
import { bearer, JWT_SECRET, signToken } from "../support/tokens.js"

const origin = "https://app.example"

const statusOf = async (method: string, url: string, token?: string) =>
  (await fetch(url, { method, headers: token === undefined ? {} : bearer(token) })).status

it("serve takes JWTs beside the operators' tokens", async () => {
  const tokens = ["--jwt-secret", JWT_SECRET, "--read-token", "r", "--write-token", "w"]
  const { child, url } = await serveInTest("--store", "memory", ...tokens, "--cors-origin", origin, "--cache-live")
  const tenant = await signToken({ streams: ["docs/1"] })
  for (const name of ["docs/1", "docs/2"]) expect(await statusOf("PUT", `${url}/${name}`, "w")).toBe(201)
  const statuses = (method: string, path: string) =>
    Promise.all([undefined, "wrong", tenant, "r", "w"].map((token) => statusOf(method, url + path, token)))
  expect(await statuses("GET", "/docs/1")).toEqual([401, 401, 200, 200, 200])
  expect(await statuses("GET", "/docs/2")).toEqual([401, 401, 403, 200, 200])
  expect(await statuses("PUT", "/docs/1")).toEqual([401, 401, 403, 403, 200])
  expect(await statuses("GET", "/metrics")).toEqual([401, 401, 403, 200, 200])
  expect(await statuses("GET", "/streams")).toEqual([401, 401, 200, 200, 200])
  expect(await statuses("GET", "/")).toEqual([200, 200, 200, 200, 200])
  expect(await (await fetch(`${url}/streams`, { headers: bearer(tenant) })).json())
    .toMatchObject({ streams: [{ name: "docs/1" }] })

  const poll = await fetch(`${url}/docs/1?offset=-1&live=long-poll&cursor=1&timeout=0`, {
    headers: { ...bearer(tenant), origin }
  })
  expect(Object.fromEntries(poll.headers)).toMatchObject({
    "access-control-allow-origin": origin,
    "cache-control": "private, no-store",
    vary: "origin, authorization"
  })
  const behindProxy = await new Promise((done) =>
    get(`${url}/docs/1`, { headers: { ...bearer(tenant), host: "proxy.example" } }, (response) => {
      done(response.resume().statusCode)
    })
  )
  expect(behindProxy).toBe(200)
  await until(() => child.stderr.includes("--cache-live does nothing"))
  expect(child.stderr).toContain("Reads: a JWT that names the stream, or the read token, or the write token.")
  expect(child.stderr).not.toContain(tenant)
})

it("serve reads the JWT settings from the environment, and then takes no write without a token", async () => {
  const child = startCli(["serve", "--port", "0", "--store", "memory"], {
    DATAREPLICATION_JWT_SECRET: JWT_SECRET,
    DATAREPLICATION_JWT_ISSUER: "login",
    DATAREPLICATION_JWT_AUDIENCE: "docs"
  })
  onTestFinished(async () => {
    await child.stop("SIGTERM")
  })
  const { url } = await listening(child)
  const read = async (claims: object) =>
    statusOf("GET", `${url}/docs/1`, await signToken({ streams: ["*"], ...claims }))
  expect(await Promise.all([{ iss: "login", aud: "docs" }, { iss: "login" }, { aud: "docs" }].map(read)))
    .toEqual([404, 401, 401])
  expect(await statusOf("PUT", `${url}/docs/1`)).toBe(403)
  await until(() => child.stderr.includes("Nobody can read /metrics"))
  expect(child.stderr).toContain("Writes: nobody, until --write-token is set.")
})

it.each([
  [["--jwt-issuer", "login"], {}, "need --jwks-url or --jwt-secret"],
  [["--jwt-secret", JWT_SECRET], { DATAREPLICATION_JWKS_URL: "https://login.example/keys" }, "give one of them"],
  [[], { DATAREPLICATION_JWT_SECRET: "" }, "at least 32 bytes"]
])("serve does not start with %j and %j", async (flags, env, cause) => {
  const { code, stderr } = await runCli(["serve", "--port", "0", "--store", "memory", ...flags], "", env)
  expect(stderr).toContain(cause)
  expect(code).not.toBe(0)
})

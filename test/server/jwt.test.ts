import { expect, it } from "@effect/vitest"
import { FeedProducer, MemoryStore } from "effect-datareplication"
import { jwtAuthorize, type JwtOptions } from "effect-datareplication/server"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import * as TestClock from "effect/TestClock"
import { exportJWK, generateKeyPair, UnsecuredJWT } from "jose"
import { request, scriptedServer, startServer, statusOf } from "../support/app.js"
import { numbers } from "../support/data.js"
import { until } from "../support/processes.js"
import { bearer, JWT_SECRET, signToken } from "../support/tokens.js"

const secret = Redacted.make(JWT_SECRET)
const streams = ["docs/1"]
const sign = (...args: Parameters<typeof signToken>) => Effect.promise(() => signToken(...args))

/** Serves `docs/1`, and gives the function that tells how a token's read of it ends. */
const reader = Effect.fnUntraced(function*(options: JwtOptions) {
  yield* FeedProducer.make({ stream: "docs/1" })
  const url = `${yield* startServer({ authorize: yield* jwtAuthorize(options) })}/docs/1`
  return (token: string) =>
    Effect.map(
      request("GET", url, bearer(token)),
      ({ status, text }) => status === 200 ? "ok" : `${status} ${text.trim()}`
    )
})

const makeKey = (kid: string | undefined, alg = "ES256") =>
  Effect.promise(async () => {
    const { privateKey, publicKey } = await generateKeyPair(alg)
    const name = kid === undefined ? {} : { kid }
    return {
      jwk: { ...await exportJWK(publicKey), ...name },
      token: await signToken({ streams }, privateKey, { alg, ...name })
    }
  })

type Key = Effect.Effect.Success<ReturnType<typeof makeKey>>

const keyServer = Effect.fnUntraced(function*(...keys: Array<Key>) {
  const state = { keys, status: 200 }
  const { requests, url } = yield* scriptedServer((_, response) =>
    response.writeHead(state.status).end(JSON.stringify({ keys: state.keys.map(({ jwk }) => jwk) }))
  )
  return { state, requests, read: yield* reader({ jwksUrl: url }) }
})

const NO_KEY = "401 the key set has no key for this token"
const NO_KEYS = "503 the keys that verify tokens cannot be fetched"

it.scoped("a bad token is refused with its cause", () =>
  Effect.gen(function*() {
    yield* TestClock.setTime(1_000_000)
    const read = yield* reader({ secret, issuer: "login", audience: "docs" })
    const good = { streams, iss: "login", aud: ["docs", "mail"], exp: 1001 }
    const malformed = `401 the token's claim "streams" must be an array`
    const cases: Array<[object, string]> = [
      [{}, "ok"],
      [{ nbf: 1010 }, "ok"],
      [{ nbf: 1100, exp: 1200 }, "401 the token is not valid yet"],
      [{ exp: undefined }, `401 the token has no claim "exp"`],
      [{ exp: "never" }, `401 the token's claim "exp" is malformed`],
      [{ exp: 1000 }, "401 the token has expired"],
      [{ exp: 1 }, "401 the token has expired"],
      [{ iss: "other" }, "401 the token is from another issuer"],
      [{ aud: "mail" }, "401 the token is for another audience"],
      [{ aud: undefined }, `401 the token has no claim "aud"`],
      [{ streams: undefined }, `401 the token has no claim "streams"`],
      [{ streams: "docs/1" }, malformed],
      [{ streams: ["docs/1", 2] }, malformed],
      [{ streams: ["docs"] }, malformed],
      [{ streams: [] }, `403 the token's claim "streams" does not have this stream`]
    ]
    for (const [claims, outcome] of cases) expect(yield* read(yield* sign({ ...good, ...claims }))).toContain(outcome)
    expect(yield* read(new UnsecuredJWT(good).encode())).toBe("401 the token's algorithm is not HS256")
    expect(yield* read(yield* sign(good, undefined, { alg: "HS512" }))).toBe("401 the token's algorithm is not HS256")
    expect(yield* read(yield* sign(good, new Uint8Array(32)))).toBe("401 the token's signature is wrong")
    expect(yield* read("a.b")).toBe("401 the bearer token is not a signed JWT")
    // Having been verified does not keep a token alive.
    yield* TestClock.adjust("1 second")
    expect(yield* read(yield* sign(good))).toBe("401 the token has expired")
  }).pipe(Effect.provide(MemoryStore.layer)))

it.scoped("the claim grants whole names, and prefixes that end in a star", () =>
  Effect.gen(function*() {
    const base = yield* startServer({ authorize: yield* jwtAuthorize({ secret }) })
    const names = ["docs/1", "docs/10", "docs/2", "docs2/1", "Docs/1"]
    for (const stream of names) yield* FeedProducer.make({ stream })
    const readable = Effect.fnUntraced(function*(...claim: Array<string>) {
      const headers = bearer(yield* sign({ streams: claim }))
      return yield* Effect.filter(
        names,
        (name) => Effect.map(statusOf("GET", `${base}/${name}`, headers), (status) => status === 200)
      )
    })
    expect(yield* readable("docs/1", "docs/2")).toEqual(["docs/1", "docs/2"])
    expect(yield* readable("docs/1*")).toEqual(["docs/1", "docs/10"])
    expect(yield* readable("docs/*")).toEqual(["docs/1", "docs/10", "docs/2"])
    expect(yield* readable("*/1", "docs/.")).toEqual([])
    expect(yield* readable("*")).toEqual(names)
    const all = bearer(yield* sign({ streams: ["*"] }))
    expect([yield* statusOf("DELETE", `${base}/docs/1`, all), yield* statusOf("GET", `${base}/metrics`, all)])
      .toEqual([403, 403])
  }).pipe(Effect.provide(MemoryStore.layer)))

it.effect.each<[JwtOptions, string]>([
  [{}, "give one of them"],
  [{ secret, jwksUrl: "https://login.example" }, "give one of them"],
  [{ secret: Redacted.make("x".repeat(31)) }, "at least 32 bytes"],
  [{ jwksUrl: "http://login.example" }, "must be https"],
  [{ jwksUrl: "https://user:password@login.example" }, "without credentials"],
  [{ jwksUrl: "keys.json" }, "an absolute https URL"],
  [{ secret, issuer: "" }, "must not be empty"],
  [{ secret, audience: "" }, "must not be empty"]
])("the options %j are refused", ([options, cause]) =>
  Effect.map(Effect.flip(jwtAuthorize(options)), (error) => {
    expect(error).toMatchObject({ _tag: "InvalidInput", detail: expect.stringContaining(cause) })
  }))

it.scoped("a key set takes signatures by public keys only, named or not", () =>
  Effect.gen(function*() {
    const keys = yield* Effect.all([
      makeKey("r", "RS256"),
      makeKey("e", "EdDSA"),
      makeKey(undefined),
      makeKey(undefined)
    ])
    const { read } = yield* keyServer(...keys)
    for (const { token } of keys) expect(yield* read(token)).toBe("ok")
    expect(yield* read((yield* makeKey(undefined)).token)).toBe("401 the token's signature is wrong")
    const publicKey = new TextEncoder().encode(JSON.stringify(keys[0].jwk))
    const byHmac = yield* sign({ streams }, publicKey, { alg: "HS256", kid: "r" })
    for (const token of [byHmac, new UnsecuredJWT({ streams, exp: 1000 }).encode()]) {
      expect(yield* read(token)).toContain("401 the token's algorithm is not one of RS256,")
    }
  }).pipe(Effect.provide(MemoryStore.layer)))

it.scoped("a new key works at once, a withdrawn one ends within a minute, and unknown ones cost few fetches", () =>
  Effect.gen(function*() {
    const [old, next, last] = yield* Effect.all([makeKey("old"), makeKey("next"), makeKey("last")])
    const { read, requests, state } = yield* keyServer(old)
    const readOften = (token: string) =>
      Effect.map(Effect.forEach(numbers(20), () => read(token), { concurrency: 10 }), (all) => [...new Set(all)])
    expect([yield* readOften(old.token), requests.length]).toEqual([["ok"], 1])
    state.keys = [old, next]
    expect([yield* readOften(next.token), requests.length]).toEqual([["ok"], 2])
    expect([yield* readOften(last.token), requests.length]).toEqual([[NO_KEY], 2])
    state.keys = [old, next, last]
    yield* TestClock.adjust("5 seconds")
    expect([yield* read(last.token), yield* read(old.token), requests.length]).toEqual(["ok", "ok", 3])
    state.keys = [last]
    yield* TestClock.adjust("1 minute")
    expect([yield* read(old.token), yield* read(last.token)]).toEqual([NO_KEY, "ok"])
    expect(requests.filter(({ headers }) => headers.authorization !== undefined)).toEqual([])
  }).pipe(Effect.provide(MemoryStore.layer)))

it.scoped("while the key server is down, known keys serve for ten minutes, and the rest is a 503", () =>
  Effect.gen(function*() {
    const [known, unknown] = yield* Effect.all([makeKey("known"), makeKey("unknown")])
    const { read, requests, state } = yield* keyServer(known)
    state.status = 500
    expect([yield* read(known.token), yield* read(known.token), requests.length]).toEqual([NO_KEYS, NO_KEYS, 1])
    state.status = 200
    yield* TestClock.adjust("5 seconds")
    expect(yield* read(known.token)).toBe("ok")
    state.status = 500
    yield* TestClock.adjust("9 minutes")
    expect([yield* read(known.token), yield* read(unknown.token), requests.length]).toEqual(["ok", NO_KEYS, 3])
    yield* TestClock.adjust("1 minute")
    expect(yield* read(known.token)).toBe(NO_KEYS)
  }).pipe(Effect.provide(MemoryStore.layer)))

it.scoped("a key server that stalls, redirects or sends something else gives a 503", () =>
  Effect.gen(function*() {
    const { jwk, token } = yield* makeKey("k")
    const { requests, url } = yield* scriptedServer(({ url: path }, response) => {
      if (path === "/html") response.end("<html>")
      if (path === "/moved") response.writeHead(302, { location: "/keys" }).end()
      if (path === "/keys") response.end(JSON.stringify({ keys: [jwk] }))
      if (path === "/huge") response.end(JSON.stringify({ keys: [jwk] }) + " ".repeat(1024 * 1024))
    })
    const readWith = (path: string) => Effect.flatMap(reader({ jwksUrl: url + path }), (read) => read(token))
    expect(yield* Effect.forEach(["/keys", "/html", "/moved", "/huge"], readWith))
      .toEqual(["ok", NO_KEYS, NO_KEYS, NO_KEYS])
    const stalled = yield* Effect.fork(readWith("/silent"))
    yield* Effect.promise(() => until(() => requests.at(-1)?.url === "/silent"))
    yield* TestClock.adjust("5 seconds")
    expect(yield* stalled).toBe(NO_KEYS)
  }).pipe(Effect.provide(MemoryStore.layer)))
